"""Times sparsekit beside its peers, one thread each, and judges every answer independently.

Start it with a Python that has sparsekit installed. The peers install themselves on first use.
"""

import argparse
import importlib
import json
import os
import shutil
import signal
import statistics
import subprocess
import sys
from pathlib import Path

from boards import data

BOARDS = ["paths", "correlated", "everyday", "nnls", "constrained", "shapes", "genotypes", "penalties"]
CACHE = Path.home() / ".cache" / "sparsekit-peers"
ONE_THREAD = dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], "1")
INSTALLS = {
    "adelie": ["numpy<2", "adelie==1.1.52"],
    "glum": ["glum"],
    "skglm": ["skglm"],
    "others": ["scipy", "celer", "clarabel"],
}


def python_for(solver):
    """adelie needs NumPy 1, so the peers live in environments of their own."""
    if solver == "sparsekit":
        return sys.executable
    name = solver if solver in INSTALLS else "others"
    python, ready = CACHE / name / "bin" / "python", CACHE / f"{name}.ready"
    if not ready.exists():
        subprocess.run([sys.executable, "-m", "venv", CACHE / name], check=True)
        subprocess.run([python, "-m", "pip", "-q", "install", *INSTALLS[name]], check=True)
        ready.touch()
    return python


def measure_here(board, workload, solver, tol):
    board = importlib.import_module(f"boards.{board}")
    try:
        problem, times = board.WORKLOADS[workload](), []
    except data.MissingData as missing:
        return print(json.dumps({"failed": f"skipped: {missing}", "skipped": True}))
    while len(times) < 5 and sum(times) < 2:
        result = board.ours(problem) if solver == "sparsekit" else board.PEERS[solver][0](problem, float(tol))
        if result is None:
            return print("null")
        times.append(result[0])
    print(json.dumps({"seconds": statistics.median_low(times), "error": float(board.error(problem, result[1]))}))


def measure(board, workload, solver, tol, cap):
    command = [python_for(solver), __file__, "--here", board, workload, solver, str(tol)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    child = subprocess.Popen(command, env=os.environ | ONE_THREAD, start_new_session=True, **pipes)
    try:
        out, err = child.communicate(timeout=cap)
    except subprocess.TimeoutExpired:
        os.killpg(child.pid, signal.SIGKILL)
        child.wait()
        return {"failed": f"over {cap:.0f} s"}
    if child.returncode:
        return {"failed": (err.strip().splitlines() or [f"exit {child.returncode}"])[-1][:120]}
    return json.loads(out.splitlines()[-1])


def peer_runs(args, board, workload, peer):
    """The default run, then tighter ones until the target error is met or time runs out."""
    tolerances, runs = board.PEERS[peer][1], []
    for tol in tolerances[: 1 if args.peers == "default" else None]:
        run = measure(args.board, workload, peer, tol, args.cap)
        if run is None or ("failed" in run and runs):
            break
        runs.append(run)
        if "failed" in run or run["error"] <= board.TARGET or run["seconds"] > args.cap / 2:
            break
    return {"default": runs[0], "tightest": runs[-1]} if runs else None


def describe(run, ours, target):
    if "failed" in run:
        return run["failed"]
    text = f"{run['seconds']:8.3f} s  error {run['error']:.0e}{' ' if run['error'] <= target else '!'}"
    return text + (f" {run['seconds'] / ours['seconds']:6.1f}x" if run is not ours and "seconds" in ours else "")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("board", choices=BOARDS)
    parser.add_argument("workloads", nargs="*")
    parser.add_argument("--peers", choices=["default", "matched", "none"], default="default")
    parser.add_argument("--only", help="time this peer alone")
    parser.add_argument("--cap", type=float, default=120, help="seconds allowed to one measurement")
    parser.add_argument("--json", type=Path)
    parser.add_argument("--data", type=Path, help="folder of the public data sets; without it they are skipped")
    args = parser.parse_args()
    if args.data:
        os.environ[data.VARIABLE] = str(args.data.resolve())
    board, results = importlib.import_module(f"boards.{args.board}"), {}
    if unknown := set(args.workloads) - set(board.WORKLOADS):
        parser.error(f"no workload {', '.join(unknown)}; this board has {', '.join(board.WORKLOADS)}")
    peers = [p for p in board.PEERS if args.peers != "none" and args.only in (None, p)]
    if "glmnet" in peers and not shutil.which("Rscript"):
        print("glmnet left out: apt-get install r-cran-glmnet")
        peers.remove("glmnet")
    print(f"'!' misses the target error {board.TARGET:.0e}; 'x' is the peer's time over sparsekit's")
    for workload in args.workloads or board.WORKLOADS:
        ours = measure(args.board, workload, "sparsekit", 0, args.cap)
        results[workload] = {"sparsekit": ours}
        print(f"{workload:19s} sparsekit {describe(ours, ours, board.TARGET)}", flush=True)
        for peer in [] if "skipped" in ours else peers:
            if runs := peer_runs(args, board, workload, peer):
                results[workload][peer] = runs
                line = f"{'':19s} {peer:9s} {describe(runs['default'], ours, board.TARGET)}"
                if runs["tightest"] is not runs["default"]:
                    line += f"   tightened {describe(runs['tightest'], ours, board.TARGET)}"
                print(line, flush=True)
        if args.json:
            args.json.write_text(json.dumps(results, indent=1))


if __name__ == "__main__":
    measure_here(*sys.argv[2:]) if sys.argv[1:2] == ["--here"] else main()
