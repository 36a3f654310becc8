"""Timing of calls that are to be compared."""

import timeit
from pathlib import Path

import numpy as np


def least_seconds(calls, rounds):
    """The least time of each call. They take turns, so that a busy spell does not fall on one alone."""
    return np.min([[timeit.timeit(call, number=1) for call in calls] for _ in range(rounds)], axis=0)


def resident(field):
    """Megabytes, from Linux's account of this process."""
    return next(int(line.split()[1]) for line in Path("/proc/self/status").open() if line.startswith(field)) / 1000


def restart_peak():
    """Forget the peak memory so far, and return the present."""
    Path("/proc/self/clear_refs").write_text("5")
    return resident("VmRSS")
