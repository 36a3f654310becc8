import io
import json
import zipfile

import numpy as np
import pytest
import scipy.sparse as sp

from sparsekit._core import archives

DENSE = np.arange(6.0).reshape(2, 3)
SPARSE = sp.csr_array(np.array([[0, 2.0, 0], [1, 0, 3]]))


@pytest.fixture
def file(tmp_path):
    arrays = {"dense": DENSE.T, "sparse": SPARSE, "names": np.array(["a", "bc"], dtype=object), "absent": None}
    archives.write(tmp_path / "fit.saved", "Thing", arrays, {"gap": np.float32(0.5), "note": None})
    return tmp_path / "fit.saved"


def read_all(file):
    with archives.read(file) as archive:
        return archive.floats("dense", (3, None)), archive.sparse("sparse", (2, 3)), archive.value("gap", float)


def replace(file, name, content):
    if isinstance(content, np.ndarray):
        np.save(stream := io.BytesIO(), content)
        content = stream.getvalue()
    with zipfile.ZipFile(file) as bundle:
        members = {member: bundle.read(member) for member in bundle.namelist()} | {f"{name}.npy": content}
    with zipfile.ZipFile(file, "w") as bundle:
        for member, data in members.items():
            if data is not None:
                bundle.writestr(member, data)


def header(**fields):
    return np.frombuffer(json.dumps({"kind": "Thing", "version": 1, "metadata": {}} | fields).encode(), np.uint8)


def huge_header():
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": (3, 10**15)})
    return stream.getvalue()


def test_round_trip(file):
    dense, sparse, gap = read_all(str(file))
    assert (dense == DENSE.T).all() and (sparse != SPARSE).nnz == 0 and gap == 0.5
    with archives.read(file) as archive:
        assert (archive.kind, archive.version) == ("Thing", 1)
        assert archive.array("names", "U", (2,)).tolist() == ["a", "bc"]
        assert "sparse" in archive and "absent" not in archive and archive.optional_value("note", str) is None
    assert list(file.parent.iterdir()) == [file]
    with np.load(file, allow_pickle=False) as plain:
        assert (plain["dense"] == DENSE.T).all()


def test_failed_write_keeps_the_old_file(file, monkeypatch):
    def disk_full(*arguments, **options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", disk_full)
    with pytest.raises(OSError, match=r"No space.*fit\.saved"):
        archives.write(file, "Thing", {})
    assert read_all(file)[2] == 0.5 and list(file.parent.iterdir()) == [file]


def test_mixed_labels_are_refused(file):
    with pytest.raises(TypeError, match="labels cannot be saved"):
        archives.write(file, "Thing", {"labels": np.array([1, "a"], dtype=object)})


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("sparsekit", None, "not saved by sparsekit"),
        ("sparsekit", header(version=2), "format version 2"),
        ("sparsekit", header(kind=3), "header is damaged"),
        ("sparsekit", header(), "'gap' is missing"),
        ("sparsekit", header(metadata={"gap": "wide"}), "must be of type float"),
        ("dense", None, "'dense' is missing"),
        ("dense", DENSE, r"must have shape \(3, any\)"),
        ("dense", np.full((3, 2), np.nan), "NaN"),
        ("dense", np.full((3, 2), "a"), "cannot be of type"),
        ("dense", np.full((3, 2), None), "plain values"),
        ("dense", huge_header(), "does not match its size"),
        ("sparse.indices", np.array([1, 0, 3]), "out of range"),
        ("sparse.indices", np.array([1, 0, -1]), "out of range"),
        ("sparse.indptr", np.array([0, 4, 3]), "out of order"),
        ("sparse.shape", np.array([2, 10**15]), "must have shape"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_fields_name_the_file(file, name, content, cause):
    replace(file, name, content)
    with pytest.raises(ValueError, match=rf"fit\.saved.*{cause}"):
        read_all(file)


def test_damage_is_reported_or_harmless(file):
    content = file.read_bytes()
    for at in range(0, len(content), 3):
        file.write_bytes(content[:at])
        with pytest.raises(ValueError, match=r"fit\.saved"):
            read_all(file)
        file.write_bytes(content[:at] + bytes([content[at] ^ 0xFF]) + content[at + 1 :])
        try:
            dense, sparse, gap = read_all(file)
        except ValueError as error:
            assert "fit.saved" in str(error)
        else:
            assert (dense == DENSE.T).all() and (sparse != SPARSE).nnz == 0 and gap == 0.5
