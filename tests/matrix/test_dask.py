"""Dask arrays and packed chunks, on the default scheduler and on a cluster of processes on the loopback interface."""

import os
import signal
import subprocess
import sys

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse as sp
from bed_reader import to_bed
from distributed import Client, LocalCluster, wait
from test_matrices import assert_same_fit, impute, random_calls

import sparsekit as sk
from sparsekit.matrix import Genotypes, check_matrix
from sparsekit.matrix._dask import DaskArray


@pytest.fixture
def cluster():
    """A new one for each test, since a worker that a test kills does not always come back."""
    # Even without a dashboard the scheduler serves HTTP, by default on every interface.
    quiet = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": quiet}
    with LocalCluster(n_workers=2, threads_per_worker=1, processes=True, **options) as local:
        yield local


@pytest.fixture
def client(cluster):
    with Client(cluster) as connected:
        yield connected


def regression(rng, A):
    return A[:, -20:] @ rng.normal(size=20) + rng.normal(size=len(A))


@pytest.mark.parametrize("chunks", [(3, -1), (-1, 2), ((0, 30, 0), (4, 0, 1))])
def test_any_chunks_and_types(chunks, rng):
    A = rng.integers(-3, 3, size=(30, 5))
    check_matrix(da.from_array(A, chunks), A)


def test_sparse_chunks(rng):
    A = rng.normal(size=(40, 30)) * (rng.random((40, 30)) < 0.2)
    X = da.from_array(A, (20, 15)).map_blocks(sp.csr_matrix)
    assert_same_fit(X, A, regression(rng, A))


def test_bad_arrays_are_named():
    X = da.ones((8, 2), chunks=4)
    for bad, message in [(X[X[:, 0] > 0], "compute_chunk_sizes"), (X[0], "two dimensions"), (1j * X, "real numbers")]:
        with pytest.raises((TypeError, ValueError), match=message):
            sk.grpnet(bad, np.arange(8))
    with pytest.raises(ValueError, match=r"calls\[5, 0\] is 3"):
        Genotypes(da.from_array(3 * np.eye(8, 2, -5), 4)).subset(variants=[0]).toarray()


def test_chunks_that_differ_from_what_they_declare():
    for cut in (np.s_[:1], np.s_[:, :1]):
        packed = da.zeros((4, 2), dtype=np.uint8).map_blocks(lambda chunk, cut=cut: chunk[cut], dtype=np.uint8)
        with pytest.raises(ValueError, match="a chunk of packed"):
            Genotypes.from_packed(packed, 8).rmatmul(np.ones(8))
        with pytest.raises(ValueError, match="a chunk of X"):
            sk.grpnet(packed, np.arange(4))


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, float])
def test_masked_calls_are_missing(dtype, rng):
    calls = random_calls(rng, 30, 7)
    masked = np.ma.masked_array(np.where(calls < 0, 7, calls).astype(dtype), calls < 0)
    for given in (masked, da.from_array(masked, (7, 3))):
        check_matrix(Genotypes(given), impute(calls))
    with pytest.raises(ValueError, match="X must have no masked entries"):
        sk.grpnet(da.from_array(masked, (7, 3)), np.arange(30))
    with pytest.raises(ValueError, match="packed must have no masked entries"):
        Genotypes.from_packed(da.from_array(masked.astype(np.uint8), (7, 3)), 28).toarray()


WITH_QUERY_PLANNING = """
import sys, bed_reader, dask.array as da, numpy as np, sparsekit as sk
A = np.random.default_rng(0).integers(3, size=(30, 7))
X, G = da.from_array(A, (7, 3)), sk.matrix.Genotypes
bed_reader.to_bed(sys.argv[1] + ".bed", A.astype(np.int8))
mapped = G.from_bed(sys.argv[1], chunks=(8, 3))
for matrix in (X, (X + 1)[::-1][::-1].persist() - 1, G(X), G(X).persist(), mapped, mapped.persist()):
    assert np.allclose(sk.grpnet(matrix, A[:, 0], n_lambdas=3).coef, sk.grpnet(A, A[:, 0], n_lambdas=3).coef)
"""


@pytest.mark.skipif(dask.__version__ < "2025", reason="query planning is a separate package there")
def test_query_planning(tmp_path):
    # Dask reads this setting once, when dask.array is imported.
    environment = os.environ | {"DASK_ARRAY__QUERY_PLANNING": "True"}
    subprocess.run([sys.executable, "-c", WITH_QUERY_PLANNING, tmp_path / "a"], env=environment, check=True)


def test_few_passes_and_few_columns_travel(rng, monkeypatch, tmp_path):
    A, fetched, take = rng.normal(size=(300, 4000)), [], DaskArray._take
    y = regression(rng, A)
    monkeypatch.setattr(DaskArray, "_take", lambda self, indices: fetched.extend(indices) or take(self, indices))
    np.save(tmp_path / "A.npy", A)
    for X in (da.from_array(A, (150, 2000)), np.load(tmp_path / "A.npy", mmap_mode="r")):
        path = sk.grpnet(X, y, min_ratio=0.05)
        assert len(path.lambdas) == 100 and path.n_passes <= 14  # one more finds the moments
    assert len(set(fetched)) == len(fetched) < 1000


@pytest.mark.parametrize("chunks", [(60, -1), (-1, 100)])
def test_cluster(chunks, client, rng, tmp_path):
    calls = random_calls(rng, 150, 300)
    A = impute(calls)
    to_bed(tmp_path / "a.bed", np.where(calls < 0, np.nan, calls))
    y = regression(rng, A)
    assert_same_fit(da.from_array(A, chunks).persist(), A, y)
    assert_same_fit(Genotypes.from_bed(tmp_path / "a.bed", chunks=chunks).persist(), A, y > np.median(y), "binomial")


@pytest.mark.filterwarnings("error:Sending large graph")
def test_long_residuals_travel_outside_the_graph(client, rng):
    calls, V = rng.integers(3, size=(500_000, 4), dtype=np.int8), rng.normal(size=(500_000, 4))
    G = Genotypes(da.from_array(calls, (250_000, 2)))
    np.testing.assert_allclose(G.rmatmul(V), calls.T @ V)


@pytest.mark.parametrize("packed", [False, True])
def test_losing_a_worker_changes_nothing(packed, client, rng, monkeypatch):
    client.wait_for_workers(2, timeout=120)
    A = rng.integers(3, size=(120, 400))
    y, chunks = regression(rng, A), da.from_array(A, (60, 200)).persist()
    wait(chunks)
    X = Genotypes(chunks) if packed else chunks
    expected = sk.grpnet(X, y, n_lambdas=40, min_ratio=0.2)
    holder = next(worker for worker, keys in client.has_what().items() if keys)
    victim, calls, run = client.run(os.getpid, workers=[holder])[holder], [], sk.matrix._grid.Grid.run

    def run_and_lose_a_worker(self, *arguments, **options):
        calls.append(None)
        if len(calls) == 5:
            os.kill(victim, signal.SIGKILL)
        return run(self, *arguments, **options)

    monkeypatch.setattr(sk.matrix._grid.Grid, "run", run_and_lose_a_worker)
    path = sk.grpnet(X, y, n_lambdas=40, min_ratio=0.2)
    assert len(calls) > 5 and holder not in client.has_what()
    np.testing.assert_array_equal(path.coef, expected.coef)


def test_residuals_that_are_lost_with_a_worker_are_sent_again(client, rng, monkeypatch):
    client.wait_for_workers(2, timeout=120)
    A, V, scatter, sent = rng.integers(3, size=(20_000, 6)), rng.normal(size=(20_000, 4)), client.scatter, []
    pids = client.run(os.getpid)

    def scatter_and_lose(*arguments, **options):
        sent.append(scatter(*arguments, **options))
        if len(sent) == 1:
            os.kill(pids[client.who_has(sent[0][:1])[sent[0][0].key][0]], signal.SIGKILL)
        return sent[-1]

    monkeypatch.setattr(client, "scatter", scatter_and_lose)
    np.testing.assert_allclose(Genotypes(da.from_array(A, (-1, 2))).rmatmul(V), A.T @ V)
    assert len(sent) == 2
