"""OpenMP's binding of threads, as many clusters ask for it, must leave every core in use."""

import os
import subprocess
import sys

import pytest

from sparsekit._core import openmp

CORES = sorted(os.sched_getaffinity(0))[:2] if sys.platform == "linux" else []
pytestmark = pytest.mark.skipif(not openmp.AVAILABLE or len(CORES) < 2, reason="needs Linux, OpenMP and two cores")

SCRIPT = """
import os, sys
os.sched_setaffinity(0, {cores})
{first}
import numpy as np
import sparsekit as sk
from sparsekit._core import openmp, threads
from sparsekit._core.threads.pool import run_all, run_blocks

team = set()
openmp.call_in_team(lambda: team.update(os.sched_getaffinity(0)), threads.count())
widths = []

def work(task):
    sk.grpnet(np.eye(30), np.arange(30.0), n_lambdas=2)
    widths.append(len(os.sched_getaffinity(0)))

run_all(work, [0, 1], 2, lambda *outcome: None)
run_blocks(lambda block: widths.append(len(os.sched_getaffinity(0))), 2, 1)
print(threads.count(), len(team), min(widths))
"""


def usage(binding, cores=CORES, first=""):
    """Return the number of threads, the cores of their team, and the fewest cores that any Python worker may use."""
    environment = {name: value for name, value in os.environ.items() if "OMP_" not in name}
    command = [sys.executable, "-P", "-c", SCRIPT.format(cores=cores, first=first)]
    printed = subprocess.check_output(command, env=environment | binding, text=True, timeout=120)
    return [int(word) for word in printed.split()]


@pytest.mark.parametrize(
    "binding", [{"OMP_PROC_BIND": "true"}, {"OMP_PLACES": "threads"}, {"GOMP_CPU_AFFINITY": " ".join(map(str, CORES))}]
)
def test_every_allowed_core_is_used(binding):
    assert usage(binding) == [2, 2, 2]


def test_another_runtime_may_have_bound_the_main_thread_first():
    assert usage({"OMP_PROC_BIND": "spread"}, first="import sklearn.utils._openmp_helpers") == [2, 2, 2]


def test_no_other_core_is_used():
    assert usage({"OMP_PROC_BIND": "true"}, cores=CORES[1:]) == [1, 1, 1]
