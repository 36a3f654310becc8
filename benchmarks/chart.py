"""Draws the path board, and prints it as a table, from the file that ``run.py paths --peers matched --json`` wrote."""

import argparse
import json
from pathlib import Path
from statistics import geometric_mean

import matplotlib.pyplot as plt
from boards.paths import TARGET


def fastest(runs, setting):
    """The quickest peer's name and run. When tightened, one that reached the target beats one that did not."""
    finished = [(peer, run[setting]) for peer, run in runs.items() if peer != "sparsekit" and "seconds" in run[setting]]
    return min(finished, key=lambda item: (setting == "tightest" and item[1]["error"] > TARGET, item[1]["seconds"]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("results", type=Path)
    parser.add_argument("picture", type=Path)
    arguments = parser.parse_args()
    board = {name: runs for name, runs in json.loads(arguments.results.read_text()).items() if len(runs) > 1}
    ratios = {"default": [], "tightest": []}
    for name, runs in board.items():
        ours = runs["sparsekit"]
        cells = [name, f"{ours['seconds']:.3f}", f"{ours['error']:.0e}"]
        for setting, found in ratios.items():
            peer, run = fastest(runs, setting)
            found.append(run["seconds"] / ours["seconds"])
            bound = "over " if setting == "tightest" and run["error"] > TARGET else ""
            cells += [f"{peer} {run['seconds']:.2f}", f"{run['error']:.0e}", f"{bound}{found[-1]:.1f}x"]
        print("|", " | ".join(cells), "|")
    print("geometric means:", *(f"{setting} {geometric_mean(found):.1f}x" for setting, found in ratios.items()))

    figure, ax = plt.subplots(figsize=(7, 5), layout="constrained")
    ax.plot(ratios["default"], list(board), "o", label="fastest peer at its default tolerance")
    tighter = [tight if tight != loose else float("nan") for loose, tight in zip(*ratios.values(), strict=True)]
    ax.plot(tighter, list(board), "s", label="fastest peer tightened towards 1e-4")
    ax.axvline(1, color="black", linewidth=1)
    ax.set(xscale="log", xlabel="peer's time over sparsekit's, one thread")
    ax.xaxis.set_major_formatter("{x:g}x")
    ax.invert_yaxis()
    ax.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    figure.savefig(arguments.picture, dpi=110)
