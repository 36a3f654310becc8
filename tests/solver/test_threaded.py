"""Fits that are large enough for their sweeps, factorings and products to be divided among threads."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from problems import correlated
from referee import response, some_fits, violations

import sparsekit as sk
from sparsekit._core import openmp, threads

pytestmark = pytest.mark.skipif(not openmp.AVAILABLE, reason="needs OpenMP")

CASES = {
    "dense": ("gaussian", 3, lambda rng: correlated(rng, 500, 1800, share=0)),
    "common factor": ("binomial", 2, lambda rng: correlated(rng, 600, 1500, share=0.9)),
    "wide groups": ("gaussian", 100, lambda rng: correlated(rng, 300, 3000)),
    "cox": ("cox", 3, lambda rng: correlated(rng, 700, 600)),
    "sparse": ("poisson", 4, lambda rng: sp.csc_array(sp.random(1000, 3000, 0.05, random_state=0))),
    "sparse classes": ("multinomial", 3, lambda rng: sp.csc_array(sp.random(600, 1500, 0.1, random_state=0))),
    "genotypes": ("binomial", 2, lambda rng: rng.binomial(2, 0.3, size=(1000, 1000))),
}


def fit(case, n_threads):
    rng, (family, size, make) = np.random.default_rng(0), CASES[case]
    X = make(rng)
    y = response(rng, X[:, :4].toarray() if sp.issparse(X) else X, family)
    matrix = sk.matrix.Genotypes(X) if case == "genotypes" else X
    return X, y, sk.grpnet(matrix, y, family, groups=size, n_lambdas=12, min_ratio=0.03, n_threads=n_threads)


@pytest.mark.parametrize("n_threads", [2, 5])
@pytest.mark.parametrize("case", CASES)
def test_a_divided_fit_is_certified_and_repeatable(monkeypatch, case, n_threads):
    monkeypatch.setattr(threads, "cores", lambda: n_threads)
    X, y, path = fit(case, n_threads)
    assert path.converged.all()
    assert violations(some_fits(path, [6, -1]), X, y, CASES[case][0], groups=CASES[case][1]).max() <= 1.01e-4
    assert np.array_equal(path.coef, fit(case, n_threads)[2].coef)
    assert not np.array_equal(path.coef, fit(case, 1)[2].coef)  # or it was not divided


def test_the_result_does_not_depend_on_how_many_threads_run_the_parts():
    script = """if True:
        import sys, zlib
        sys.path += sys.argv[1:]
        import test_threaded as tests
        tests.threads.cores = lambda: 3
        print([zlib.crc32(tests.fit(case, 3)[2].coef.tobytes()) for case in tests.CASES])
    """
    command = [sys.executable, "-c", script, *map(str, Path(__file__).parents[:2])]
    on_one, on_three = (
        subprocess.check_output(command, env=os.environ | {"OMP_THREAD_LIMIT": limit}, timeout=300) for limit in "13"
    )
    assert on_one == on_three
