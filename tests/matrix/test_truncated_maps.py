"""Reading past the end of a mapped file kills the process, so a file that was cut short must be refused first."""

import os
import pickle
import sys

import numpy as np
import pytest
import scipy.sparse as sp
from bed_reader import to_bed

import sparsekit as sk
from sparsekit.matrix import ConvexReLU, Dense, Genotypes, OneHot, PhasedAncestry, Sparse

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="Windows lets nobody truncate a mapped file")
N, P = 40, 6
Y = np.arange(N) % 5.0
USES = {
    "fit": lambda X: sk.grpnet(X, Y, n_lambdas=3),
    "least squares": lambda X: sk.nnls(X, np.column_stack([Y, Y])),
    "one least squares": lambda X: sk.nnls(X, Y),
    "cross-validation": lambda X: sk.cv_grpnet(X, Y, n_lambdas=3),
    "product": lambda X: X @ np.ones(X.shape[1]),
    "transposed product": lambda X: X.rmatmul(Y),
    "columns": lambda X: X.toarray(),
}


def mapped(array, file):
    array.tofile(file)
    return np.memmap(file, array.dtype, "r", shape=array.shape)


def mapped_sparse(form, part, file, rng):
    """Return a SciPy matrix of that format, one of whose arrays maps the file."""
    matrix = sp.csc_array(rng.normal(size=(N, P))).asformat(form)
    setattr(matrix, part, mapped(getattr(matrix, part), file))
    return matrix


def open_matrix(kind, file, rng):
    if kind == "ancestry":
        alleles = rng.integers(2, size=(N, P, 2))
        return PhasedAncestry.from_chunks([(alleles, alleles)], 2, file=file)
    if kind in ("data", "indices", "indptr"):
        return Sparse(mapped_sparse("csc", kind, file, rng))
    if kind == "dense":
        rng.normal(size=(N, P)).tofile(file)
        return Dense(np.memmap(file, float, "r", shape=(N, P))[:, 1:])
    to_bed(file, rng.integers(3, size=(N, P)).astype(float))
    if kind == "chunks":
        return Genotypes.from_bed(file, chunks=(-1, 3))
    if kind == "subset":
        return Genotypes.from_bed(file).subset(samples=np.arange(N)[::-1])
    if kind == "several":
        first = file.with_name("first.bed")
        to_bed(first, rng.integers(3, size=(N, P)).astype(float))
        return Genotypes.from_bed([first, file])
    return Genotypes.from_bed(file)


@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize(
    "kind", ["bed", "several", "subset", "chunks", "ancestry", "dense", "data", "indices", "indptr"]
)
def test_a_file_that_was_cut_short_is_refused(rng, tmp_path, kind, use):
    file = tmp_path / "cohort.bed"
    matrix = open_matrix(kind, file, rng)
    USES[use](matrix)
    os.truncate(file, file.stat().st_size - 1)
    with pytest.raises(ValueError, match=r"cohort\.bed (was|is) truncated"):
        USES[use](matrix)


@pytest.mark.parametrize("kind", ["bed", "ancestry"])
def test_it_cannot_be_copied_either(rng, tmp_path, kind):
    file = tmp_path / "cohort.bed"
    matrix = open_matrix(kind, file, rng)
    os.truncate(file, 0)
    with pytest.raises(ValueError, match="was truncated"):
        pickle.dumps(matrix)
    with pytest.raises(ValueError, match="was truncated"):
        matrix.copy() if kind == "bed" else matrix.save(tmp_path / "other")


@pytest.mark.parametrize("kind", ["dense", "data"])
def test_a_users_map_cannot_be_pickled_either(rng, tmp_path, kind):
    file = tmp_path / "cohort.bed"
    matrix = open_matrix(kind, file, rng)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(matrix)).toarray(), matrix.toarray())
    os.truncate(file, 0)
    with pytest.raises(ValueError, match="was truncated"):
        pickle.dumps(matrix)


@pytest.mark.parametrize(
    ("form", "part"), [("csc", "indices"), ("csr", "data"), ("csr", "indptr"), ("coo", "row"), ("dia", "offsets")]
)
def test_a_sparse_matrix_is_refused_before_it_is_converted(rng, tmp_path, form, part):
    file = tmp_path / "part"
    matrix = mapped_sparse(form, part, file, rng)
    os.truncate(file, file.stat().st_size - 1)
    with pytest.raises(ValueError, match="part was truncated"):
        sk.grpnet(matrix, Y)


@pytest.mark.parametrize(
    "copy",
    [
        Dense,
        Genotypes,
        OneHot,
        lambda X: sk.grpnet(X, Y),
        lambda X: sk.nnls(X, Y),
        lambda X: ConvexReLU(X, np.ones((P, 2))),
        lambda X: PhasedAncestry(X.reshape(N, -1, 2), np.zeros((N, P // 2, 2)), 1),
        lambda X: Dense(np.ones((N, 2))).rmatmul(X),
    ],
)
def test_an_array_is_refused_before_it_is_copied(rng, tmp_path, copy):
    file = tmp_path / "counts"
    counts = mapped(rng.integers(2, size=(N, P)), file)
    os.truncate(file, file.stat().st_size - 1)
    with pytest.raises(ValueError, match="counts was truncated"):
        copy(counts)


def test_a_file_that_was_replaced_or_removed_still_serves(rng, tmp_path):
    file = tmp_path / "cohort.bed"
    matrix = open_matrix("bed", file, rng)
    entries = matrix.toarray()
    file.unlink()
    file.write_bytes(b"")
    np.testing.assert_array_equal(matrix.toarray(), entries)
