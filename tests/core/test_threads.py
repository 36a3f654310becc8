"""Which threads a fit runs on, and what it leaves behind."""

import os
import subprocess
import sys
import textwrap
import threading

import numpy as np
import pytest
import threadpoolctl
from problems import PlainMatrix

import sparsekit as sk
from sparsekit._core import openmp, threads

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and affinity")


def blas_counts():
    """Leave out a BLAS without threads, such as the one that CVXPY's solvers load in other tests."""
    pools = [pool for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]
    return {pool["num_threads"] for pool in pools if pool.get("threading_layer") != "disabled"}


@pytest.fixture
def two_blas_threads():
    with threadpoolctl.threadpool_limits(2, "blas"):
        if blas_counts() != {2}:
            pytest.skip("this BLAS cannot be given two threads")
        yield


def run(script):
    environment = os.environ | {"OMP_NUM_THREADS": "2", "OPENBLAS_NUM_THREADS": "2"}
    command = [sys.executable, "-P", "-c", textwrap.dedent(script)]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120, check=True).stdout


@pytest.mark.parametrize("fit", [sk.grpnet, sk.nnls, sk.cv_grpnet])
def test_one_thread_means_every_blas_too(rng, two_blas_threads, fit):
    seen = set()

    class Spy(PlainMatrix):
        def rmatmul(self, V):
            if not seen:
                seen.update(blas_counts())
            return super().rmatmul(V)

    fit(Spy(rng.normal(size=(30, 8))), rng.normal(size=30), n_threads=1)
    assert seen == {1} and blas_counts() == {2}


def test_the_last_to_leave_restores_blas(two_blas_threads):
    entered, may_leave, seen = threading.Event(), threading.Event(), []

    def hold():
        with threads.solving(None):
            entered.set()
            may_leave.wait()
            seen.append(blas_counts())

    other = threading.Thread(target=hold)
    with threads.solving(None):
        other.start()
        entered.wait()
    may_leave.set()
    other.join()
    assert seen == [{1}] and blas_counts() == {2}


@linux_only
def test_a_fork_during_another_threads_fit_restores_blas():
    script = """
        import os, threading, threadpoolctl
        from sparsekit._core import threads
        counts = lambda: [pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]
        before, entered, may_leave = counts(), threading.Event(), threading.Event()
        def hold():
            with threads.solving(None):
                entered.set()
                may_leave.wait()
        threading.Thread(target=hold).start()
        entered.wait()
        if os.fork() == 0:
            os._exit(counts() != before)
        may_leave.set()
        print(os.wait()[1])
    """
    assert run(script) == "0\n"


@linux_only
def test_a_child_that_imports_after_the_fork_uses_one_thread():
    script = """
        import os
        if os.fork() == 0:
            from sparsekit._core import threads
            os._exit(threads.count())
        print(os.waitstatus_to_exitcode(os.wait()[1]))
    """
    assert run(script) == "1\n"


@linux_only
@pytest.mark.skipif(not openmp.AVAILABLE or threads.cores() < 2, reason="needs OpenMP and two cores")
def test_affinity_is_respected():
    script = """
        import os
        from sparsekit._core import threads
        with threads.limit(2):
            before = threads.count()
            os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
            print(before, threads.count())
        print(threads.count())
    """
    assert np.array(run(script).split(), int).tolist() == [2, 1, 1]
