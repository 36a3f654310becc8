"""Board: 100 lambdas on 5,000 samples by 50,000 variants and 12 covariates. Error is the worst relative KKT violation.

The time to put the calls in each solver's own format is left out.
"""

import tempfile
import time

import numpy as np

from . import cohort
from .cohort import COVARIATES

TARGET = 1e-4
SAMPLES, VARIANTS = 5000, 50_000


def with_grid(problem, rank):
    problem.grid = problem.lambdas(rank)
    return problem


def unphased():
    return with_grid(cohort.unphased(cohort.bed_lines(np.random.default_rng(0), SAMPLES, VARIANTS), SAMPLES), 5500)


# The paths end with about 1000 variants, and with about 400 variants of four columns.
WORKLOADS = {"unphased": unphased, "ancestry": lambda: with_grid(cohort.admixed(SAMPLES, VARIANTS, 4), 4000)}


def error(problem, answer):
    return problem.violation(problem.grid, *answer) if len(answer[0]) == 100 else np.inf


def ours(problem):
    import sparsekit as sk

    if problem.width == 1:
        matrix = sk.matrix.Genotypes.from_packed(problem.data, problem.n)
    else:
        matrix = sk.matrix.PhasedAncestry(*problem.data, problem.width)
    start = time.perf_counter()
    X = sk.matrix.hstack([problem.covariates, matrix])
    path = sk.grpnet(X, problem.y, penalty=problem.penalty, lambdas=problem.grid)
    return time.perf_counter() - start, (path.coef, path.intercept)


def adelie(problem, tol):
    import adelie as ad

    with tempfile.TemporaryDirectory() as folder:
        if problem.width == 1:
            file = ad.io.snp_unphased(f"{folder}/calls")
            file.write(np.asfortranarray(cohort.calls_of(problem.data, problem.n).T))
            matrix = ad.matrix.snp_unphased(file)
        else:
            file = ad.io.snp_phased_ancestry(f"{folder}/calls")
            lines = (part.transpose(1, 2, 0).reshape(-1, problem.n) for part in problem.data)
            file.write(*(np.asfortranarray(part.T) for part in lines), problem.width)
            matrix = ad.matrix.snp_phased_ancestry(file)
        start = time.perf_counter()
        state = ad.grpnet(
            ad.matrix.concatenate([ad.matrix.dense(problem.covariates), matrix], axis=1),
            ad.glm.gaussian(problem.y),
            groups=np.append(np.arange(COVARIATES), COVARIATES + problem.width * np.arange(problem.variants)),
            penalty=problem.penalty,
            lmda_path=problem.grid,
            tol=tol,
            early_exit=False,
            progress_bar=False,
        )
        seconds = time.perf_counter() - start
    return seconds, (state.betas.toarray(), state.intercepts)


PEERS = {"adelie": (adelie, [1e-7, 1e-11, 1e-13, 1e-15])}
