"""Nothing crashes or hangs: bad indices, faulty user code, threads, forks, Ctrl-C, huge sizes, files."""

import _thread
import contextlib
import io
import itertools
import json
import os
import subprocess
import sys
import textwrap
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import threadpoolctl
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from own_families import CorrelatedWithProduct
from problems import PlainMatrix
from referee import FAMILIES, response

import sparsekit as sk

linux_only = pytest.mark.skipif(sys.platform != "linux", reason="needs fork and a cap on the address space")


def damage(part, at, value):
    def apply(X):
        getattr(X, part)[at] = value

    return apply


def replace(part, change):
    return lambda X: setattr(X, part, change(getattr(X, part)))


COMPRESSED_FAULTS = [
    damage("indices", 3, 6),
    damage("indices", 3, -1),
    damage("indices", -1, 2**31 - 1),
    damage("indptr", 0, -5),
    damage("indptr", 2, 10**9),
    damage("indptr", -1, 10**9),
    replace("indptr", lambda values: values[:-1]),
    replace("indices", lambda values: values[:2]),
    replace("indices", lambda values: values + 0.5),
    replace("data", lambda values: values[:2]),
]


@pytest.mark.parametrize(
    ("kind", "fault"),
    [
        *itertools.product(
            [sp.csc_array, sp.csr_matrix, lambda X: sp.bsr_array(X, blocksize=(2, 2))], COMPRESSED_FAULTS
        ),
        (sp.coo_array, damage("row", 3, 6)),
        (sp.coo_array, damage("col", 3, -1)),
        (sp.coo_array, replace("data", lambda values: values[:2])),
        (sp.lil_array, damage("rows", 1, [0, 1, 2, 3, 4, 10**6])),
    ],
)
def test_malformed_sparse_indices(kind, fault):
    dense, y = np.eye(6) + 1, np.arange(6.0)
    X, cox = kind(dense), sk.grpnet(dense, sk.Surv(y, y < 9), "cox", lambdas=0.1)
    fault(X)
    for call in (sk.grpnet, sk.grpnet_gram, sk.cv_grpnet, sk.nnls, lambda X, y: cox.survival(X, y, 0.1)):
        with pytest.raises(ValueError, match="malformed sparse matrix"):
            call(X, y)
    with pytest.raises(ValueError, match="malformed sparse matrix"):
        cox.predict(X)


class Failure(Exception):
    pass


def fail(result):
    raise Failure


FAULTS = {
    "raises": fail,
    "short": lambda result: np.atleast_1d(result)[:-1],
    "extra axis": lambda result: np.stack([result, result], axis=-1),
    "nan": lambda result: result * np.nan,
    "none": lambda result: None,
    "text": lambda result: "text",
    "complex": lambda result: result * 1j,
}


def faulty(base, method, fault, good_calls):
    """A subclass whose method goes wrong after some calls."""
    calls = itertools.count()

    def wrapper(self, *arguments):
        result = getattr(base, method)(self, *arguments)
        return result if next(calls) < good_calls else FAULTS[fault](result)

    return type("Faulty", (base,), {method: wrapper})


def raises_for(fault, method):
    if fault == "raises":
        return pytest.raises(Failure)
    return pytest.raises(
        (TypeError, ValueError), match=rf"Faulty\.{method}\(|X must be finite|loss is not finite at the start"
    )


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("good_calls", [0, 1, 2])
@pytest.mark.parametrize("method", ["rmatmul", "columns"])
def test_a_faulty_matrix(rng, method, good_calls, fault):
    X = rng.normal(size=(40, 600))
    with raises_for(fault, method):
        sk.grpnet(faulty(PlainMatrix, method, fault, good_calls)(X), X[:, :9].sum(axis=1))


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(
    ("method", "good_calls"),
    [("start", 0), *itertools.product(["loss", "gradient", "hessian", "hessian_product"], [0, 3])],
)
def test_a_faulty_family(rng, method, good_calls, fault):
    X, family = rng.normal(size=(40, 30)), faulty(CorrelatedWithProduct, method, fault, good_calls)()
    with raises_for(fault, method):
        sk.grpnet(X, response(rng, X, "multigaussian"), family, n_lambdas=3)


def test_a_family_that_is_incomplete_or_inconsistent(rng):
    class Uphill(CorrelatedWithProduct):
        def loss(self, y, eta, weights):
            return -super().loss(y, eta, weights)

    class Concave(CorrelatedWithProduct):
        def hessian(self, y, eta, weights):
            return -super().hessian(y, eta, weights)

    X = rng.normal(size=(40, 5))
    with pytest.raises(TypeError, match="must define loss, gradient and hessian"):
        sk.grpnet(X, X[:, :3], sk.families.Family())
    with pytest.raises(ValueError, match=r"Concave.hessian\(\) must not be negative"):
        sk.grpnet(X, X[:, :3], Concave())
    with pytest.warns(sk.ConvergenceWarning, match="Uphill.*gradient"):
        sk.grpnet(X, X[:, :3], Uphill(), n_lambdas=3)


def test_user_code_that_overwrites_its_arguments(rng):
    class Careless(PlainMatrix):
        def rmatmul(self, V):
            product, V[:] = super().rmatmul(V), 0
            return product

    class InPlace(CorrelatedWithProduct):
        def gradient(self, y, eta, weights):
            eta -= y
            return weights[:, None] * eta @ self.PRECISION

    class Rescaling(CorrelatedWithProduct):
        def hessian(self, y, eta, weights):
            weights *= 2
            return super().hessian(y, eta, weights)

    X = rng.normal(size=(40, 5))
    expected = sk.grpnet(X, X[:, :3], CorrelatedWithProduct(), n_lambdas=5, tol=1e-9)
    assert_allclose(sk.grpnet(Careless(X), X[:, :3], InPlace(), n_lambdas=5, tol=1e-9).coef, expected.coef, atol=1e-7)
    with pytest.raises(ValueError, match="read-only"):
        sk.grpnet(X, X[:, :3], Rescaling())


def test_arrays_at_odd_addresses(rng):
    """Processors allow this, so only a sanitised build can fail here."""

    def odd(array):
        return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)

    X, y = rng.normal(size=(40, 9)), rng.normal(size=40)
    sparse = sp.csc_array(X)
    sparse.data, sparse.indices = odd(sparse.data), odd(sparse.indices)
    for matrix in (sk.matrix.Dense(odd(X.T).T), sk.matrix.Sparse(sparse)):
        assert_allclose(matrix.rmatmul(odd(y)), X.T @ y)
        assert_allclose(sk.grpnet(matrix, odd(y), tol=1e-9).coef, sk.grpnet(X, y, tol=1e-9).coef, atol=1e-7)


def test_fits_from_several_threads(rng):
    X = np.asfortranarray(rng.normal(size=(200, 1500)))
    shared = [sk.matrix.Dense(X), sk.matrix.Sparse(sp.csc_array(X * (X > 1)))]
    jobs = [(matrix, response(rng, X, family), family) for family in FAMILIES for matrix in shared]

    def fit(job):
        path = sk.grpnet(*job, groups=3, n_lambdas=12, min_ratio=0.2, n_threads=2)
        return path.coef, path.predict(job[0])

    with ThreadPoolExecutor(4) as pool:
        for together, alone in zip(list(pool.map(fit, jobs)), map(fit, jobs), strict=True):
            assert_array_equal(together[0], alone[0])
            # While another thread fits, BLAS has one thread, and may then sum a prediction in another order.
            assert_allclose(together[1], alone[1], rtol=1e-12, atol=1e-13)


def test_blas_threads_are_restored(rng):
    def counts():
        return [pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"]

    X = rng.normal(size=(40, 600))
    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(3) as pool:
        before = counts()
        list(pool.map(lambda y: sk.grpnet(X, y, n_lambdas=10, n_threads=2), X.T[:6]))
        assert counts() == before
        with pytest.raises(Failure):
            sk.grpnet(faulty(PlainMatrix, "rmatmul", "raises", 1)(X), X[:, 0], n_threads=2)
        assert counts() == before


def run_script(script, threads):
    start = "import os, resource, signal, numpy as np, scipy.sparse as sp, sparsekit as sk\n"
    environment = os.environ | {"OMP_NUM_THREADS": str(threads), "OPENBLAS_NUM_THREADS": str(threads)}
    command = [sys.executable, "-P", "-c", start + textwrap.dedent(script)]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)
    assert result.returncode == 0, result.stderr
    return result.stdout


@linux_only
def test_fits_after_a_fork():
    script = """
        X = np.random.default_rng(0).normal(size=(1000, 2000)).T
        def fit():
            return sk.grpnet(X, X[:, :5].sum(axis=1) > 0, "binomial", n_lambdas=5, min_ratio=0.1, n_threads=2).coef
        parent = fit()
        if os.fork() == 0:
            signal.alarm(60)
            os._exit(not np.allclose(fit(), parent, atol=1e-3))
        print(os.wait()[1], np.array_equal(fit(), parent))
    """
    assert run_script(script, 2).split() == ["0", "True"]


@linux_only
@pytest.mark.skipif("asan" in os.environ.get("LD_PRELOAD", ""), reason="the sanitiser reserves terabytes")
def test_huge_sizes_under_a_memory_cap():
    script = """
        resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))
        y = np.arange(20_000.0)
        wide, tall = sp.eye(5, 400_000, format="csc"), sp.eye(20_000, 2, format="csc")
        cox = sk.grpnet(tall, sk.Surv(y, y >= 0), "cox", lambdas=1)
        for call in [
            lambda: sk.grpnet(wide, y[:5], lambdas=np.linspace(9, 10, 1000)).coef,
            lambda: sk.grpnet(tall, y, n_lambdas=10**10),
            lambda: sk.grpnet(tall, y % 6000, "multinomial"),
            lambda: sk.grpnet(np.broadcast_to(np.int8(1), (20_000, 10**6)), y),
            lambda: sk.grpnet(sp.csc_array(np.ones((5, 200_000))), y[:5], groups=200_000),
            lambda: sk.grpnet_gram(sp.eye(200_000), np.ones(200_000), groups=200_000),
            lambda: sk.grpnet(wide, np.ones((5, 10**5)), "multigaussian"),
            lambda: sk.grpnet(tall, sk.Surv(y, y >= 0), "cox", lambdas=np.linspace(9, 10, 10**5)),
            lambda: sk.grpnet(sp.coo_array((5, 10**11)), y[:5]),
            lambda: cox.predict(tall, np.ones(10**5)),
            lambda: cox.survival(tall, y, 1),
        ]:
            try:
                print("no error:", call())
            except MemoryError as error:
                print(error)
        print(sk.grpnet(tall, y).converged.all())
    """
    *messages, last = run_script(script, 1).splitlines()
    assert [message for message in messages if "the limit is 2 GB" not in message] == []
    assert len(messages) == 11 and last == "True"


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_more_than_2_to_the_31_entries(rng, family):
    n, p = 70_000, 70_000
    rows, columns = rng.integers(n, size=p + 3 * 20_000), np.r_[np.arange(p), np.arange(p - 3, p).repeat(20_000)]
    X = sp.csc_array((rng.normal(size=len(rows)), (rows.astype(np.int32), columns.astype(np.int32))), (n, p))
    y = response(rng, X[:, -3:].toarray(), family)
    path = sk.grpnet(X, y, family, n_lambdas=4, min_ratio=0.05, tol=1e-8)
    narrow = sk.grpnet(X[:, -3:], y, family, n_lambdas=4, min_ratio=0.05, tol=1e-8)
    assert_allclose(path.coef[:, -3:], narrow.coef, atol=1e-7)
    assert_allclose(path.predict(X), narrow.predict(X[:, -3:]), atol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "multinomial", "cox", "gram"])
def test_ctrl_c(rng, family):
    X = rng.normal(size=(300, 1500)) + 3 * rng.normal(size=(300, 1))
    data = (
        (X.T @ X / 300, X.T @ rng.normal(size=300) / 300) if family == "gram" else (X, response(rng, X, family), family)
    )
    fit = sk.grpnet_gram if family == "gram" else sk.grpnet
    timer, start = threading.Timer(0.2, _thread.interrupt_main), time.monotonic()
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            fit(*data, lambdas=np.geomspace(1e-2, 1e-5, 20_000), tol=1e-7, screen=None)
    finally:
        timer.cancel()
    assert time.monotonic() - start < 5
    assert fit(*data, n_lambdas=3, min_ratio=0.5).converged.all()


FRAME = pd.DataFrame({"dose": np.sin(np.arange(30)), "site": list("abc") * 10})
STRATA = np.arange(30) % 2


@pytest.fixture(scope="module", params=["cox path", "multinomial cv"])
def saved(request, tmp_path_factory):
    rng, (family, kind) = np.random.default_rng(0), request.param.split()
    y, file = response(rng, FRAME[["dose"]], family), tmp_path_factory.mktemp("saved") / "fit.npz"
    y = sk.Surv(y.time, y.event, strata=STRATA) if family == "cox" else y
    fit = sk.grpnet if kind == "path" else sk.cv_grpnet
    fit(FRAME, y, family, n_lambdas=4, constraints={"dose": sk.constraints.Box(-0.1, 0.1)}).save(file)
    return file, file.read_bytes()


def load_and_use(file):
    """A file is refused by name, or gives a result whose methods work or refuse their arguments."""
    try:
        result = sk.load(file)
    except ValueError as error:
        assert file.name in str(error)
        return None
    path = getattr(result, "path", result)
    with np.errstate(all="ignore"):
        assert repr(result) and result.summary() and len(path.coef) == len(path.lambdas)
    calls = [lambda kind=kind: result.predict(FRAME, kind=kind) for kind in ("response", "class")]
    calls.append(lambda: path.survival(FRAME, [1, 9], path.lambdas[-1], strata=STRATA))
    if result is not path:
        calls.append(lambda: result.out_of_fold("1se"))
    for call in calls:
        with contextlib.suppress(TypeError, ValueError), np.errstate(all="ignore"):
            call()
    return path


@given(st.data())
def test_damaged_bytes_are_refused_or_harmless(saved, data):
    file, content = saved
    file.write_bytes(content)
    expected, at = sk.load(file), data.draw(st.integers(0, len(content) - 1))
    file.write_bytes(content[:at] + data.draw(st.binary(max_size=8)) + content[at + data.draw(st.integers(0, 8)) :])
    if (path := load_and_use(file)) is not None:
        assert_array_equal(path.coef, getattr(expected, "path", expected).coef)


def edits(values):
    """Arrays of the wrong shape, type or content to stand in for a member of a file."""
    yield from (values[None], values.ravel()[:0], values.ravel()[::-1], np.append(values, values), values.astype(str))
    yield np.zeros_like(values)
    if values.dtype.kind in "if":
        yield from (-values, np.full(values.shape, 2**62), np.full(values.shape, np.nan), np.full(values.shape, 1e308))


def test_each_member_replaced_or_missing(saved):
    file, content = saved
    with np.load(io.BytesIO(content)) as archive:
        members = dict(archive)
    for name, values in members.items():
        others = {other: array for other, array in members.items() if other != name}
        for changed in [{}, *({name: edit} for edit in edits(values))]:
            np.savez(file, **others, **changed)
            load_and_use(file)


def test_each_entry_of_the_header_replaced(saved):
    file, content = saved
    with np.load(io.BytesIO(content)) as archive:
        members = dict(archive)

    def variants(node):
        yield from (None, -1, 1e400, "cox", "binomial", "multinomial", "Path", "auc", [], {}, {"ties": []})
        for key in node if isinstance(node, dict) else ():
            yield from (node | {key: variant} for variant in variants(node[key]))

    for header in variants(json.loads(members["sparsekit"].tobytes())):
        np.savez(file, **members | {"sparsekit": np.frombuffer(json.dumps(header).encode(), np.uint8)})
        load_and_use(file)
