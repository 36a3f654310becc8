"""Compares `deconvolve_traces` with OASIS (pip install oasis-deconv), in accuracy and in time on one thread.

Accuracy is the correlation of the activity with the true spikes, both smoothed by a Gaussian of two frames.
"""

import argparse
import itertools
import os
from pathlib import Path

import numpy as np
from boards import data
from oasis.functions import deconvolve
from oasis.oasis_methods import oasisAR1
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter
from threadpoolctl import threadpool_limits
from timing import least_seconds

import sparsekit as sk

RATE = 30.0


def factor(seconds):
    return np.exp(-1 / (RATE * seconds)) if seconds else 0.0


def simulate(rng, frames, decay, firing, noise, baseline=0.0, rise=0.0, bursts=False):
    """Times are in seconds, and `firing` in spikes a second. Bursts pack the same spikes into a tenth of the time."""
    intensity = 10 * np.repeat(rng.random(frames // 10) < 0.1, 10) if bursts else np.ones(frames)
    spikes, d, r = rng.poisson(intensity * firing / RATE).astype(float), factor(decay), factor(rise)
    return baseline + lfilter([1], [1, -d - r, d * r], spikes) + noise * rng.standard_normal(frames), spikes


def recording():
    file = data.load("calcium")
    t = file["t"]
    frames = np.searchsorted(t, file["spikes"]).clip(0, len(t) - 1)
    return file["y"].astype(float), np.bincount(frames, minlength=len(t)).astype(float), 1 / np.median(np.diff(t))


def correlations(y, spikes, rate=RATE):
    found = sk.deconvolve_traces(y, rate).activity, deconvolve(y)[1]
    truth = gaussian_filter1d(spikes, 2)
    return [np.corrcoef(gaussian_filter1d(activity, 2), truth)[0, 1] if activity.any() else 0 for activity in found]


def accuracy(rng):
    try:
        print("recording: {:.3f}, OASIS {:.3f}".format(*correlations(*recording())))
    except data.MissingData as missing:
        print(f"recording skipped: {missing}")
    settings = list(itertools.product([0.15, 0.5, 1.5], [0.1, 0.5, 2, 5], [0.1, 0.3, 0.6, 1], [-1, 0, 2]))
    for name, bursts in (("steady firing", False), ("bursts", True)):
        scores = np.array([correlations(*simulate(rng, 10_000, *setting, bursts=bursts)) for setting in settings])
        lead = scores[:, 0] - scores[:, 1]
        print(
            f"{name}, {len(lead)} simulations: {scores[:, 0].mean():.3f}, OASIS {scores[:, 1].mean():.3f}; "
            f"ahead in {np.sum(lead > 0)}, behind by over 0.01 in {np.sum(lead < -0.01)}; the worst is "
            f"{lead.min():+.3f} at (decay, firing, noise, baseline) = {settings[lead.argmin()]}"
        )
    noise = rng.standard_normal((20, 10_000))
    for name, found in (
        ("sparsekit", sk.deconvolve_traces(noise, RATE).activity),
        ("OASIS", [deconvolve(y)[1] for y in noise]),
    ):
        active, mean = np.mean(np.greater(found, 1e-9)), np.mean(found)
        print(f"unit noise, {name}: {active:.2%} of frames active, mean activity {mean:.1e}")


def speed(rng, frames):
    y, risen = (simulate(rng, frames, 0.65, 0.6, 0.3, rise=rise)[0] for rise in (0, 0.1))
    cells = np.array([np.roll(y, 97 * cell) for cell in range(10)])
    pairs = {
        "plain, ten cells": (
            lambda: sk.deconvolve_traces(cells, RATE, decay=0.65, baseline=0, sparsity=0, n_threads=1),
            lambda: [oasisAR1(cell, factor(0.65)) for cell in cells],
        ),
        "plain": (
            lambda: sk.deconvolve_traces(y, RATE, decay=0.65, baseline=0, sparsity=0),
            lambda: oasisAR1(y, factor(0.65)),
        ),
        "all estimated": (lambda: sk.deconvolve_traces(y, RATE), lambda: deconvolve(y)),
        "given rise and decay": (
            lambda: sk.deconvolve_traces(risen, RATE, decay=0.65, rise=0.1),
            lambda: deconvolve(risen, tau_d=0.65, tau_r=0.1, framerate=RATE),
        ),
    }
    for name, calls in pairs.items():
        ours, theirs = 1e3 * least_seconds(calls, 25 if name == "plain" else 3)
        print(
            f"{frames:7d} frames, {name:20s} {ours:7.2f} ms, OASIS {theirs:8.2f} ms, {theirs / ours:5.1f}x, "
            f"KKT {np.max(calls[0]().kkt):.0e}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["accuracy", "speed"])
    parser.add_argument("--data", type=Path, help="folder of the public data sets; without it the recording is skipped")
    args = parser.parse_args()
    if args.data:
        os.environ[data.VARIABLE] = str(args.data)
    rng = np.random.default_rng(0)
    with threadpool_limits(1):
        if args.part == "accuracy":
            return accuracy(rng)
        for frames in (3000, 30_000, 300_000):
            speed(rng, frames)


if __name__ == "__main__":
    main()
