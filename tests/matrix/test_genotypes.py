"""PLINK files against the format and bed-reader, score files, and files of phased ancestry."""

import os
import tempfile
from pathlib import Path

import numpy as np
import pytest
from bed_reader import open_bed, to_bed
from hypothesis import given
from hypothesis import strategies as st
from test_matrices import ancestry_counts, impute, random_calls

import sparsekit as sk
from sparsekit.matrix import Genotypes, PhasedAncestry, check_matrix

# Six samples at two variants. A byte holds its first call in its lowest bits: 00 is A1/A1, 01 missing, 10 A1/A2.
FILES = {
    "bed": bytes([0x6C, 0x1B, 0x01, 0b11_01_11_00, 0b11_11, 0b11_10_01_11, 0b10_11]),
    "bim": b"1\trs1\t0\t100\tG\tA\nX\trs2\t0.5\t100000\tCT\tC\n",
    "fam": b"".join(b"f%d s%d 0 0 1 -9\n" % (i // 3, i) for i in range(6)),
}
CALLS = np.array([[2, 0, -1, 0, 0, 0], [0, -1, 1, 0, 0, 1]]).T


def write(folder, **changed):
    for suffix, content in (FILES | changed).items():
        Path(folder, f"tiny.v1.{suffix}").write_bytes(content)
    return Path(folder, "tiny.v1")


def test_the_format_bit_by_bit(tmp_path):
    G = Genotypes.from_bed(write(tmp_path))
    np.testing.assert_array_equal(G.toarray(), impute(CALLS))
    assert {field: values.tolist() for field, values in G.variants.items()} == {
        "chromosome": ["1", "X"],
        "id": ["rs1", "rs2"],
        "position": [100, 100000],
        "counted": ["G", "CT"],
        "other": ["A", "C"],
    }
    assert G.samples["id"][4] == "s4" and G.samples["family"][4] == "f1"
    assert sk.grpnet(G, np.arange(6)).feature_names.tolist() == ["rs1", "rs2"]


@pytest.mark.parametrize("n", [1, 64, 65, 66, 67])
@pytest.mark.parametrize("count", ["A1", "A2"])
@pytest.mark.parametrize("chunks", [None, (50, -1)])
def test_agrees_with_bed_reader(n, count, chunks, tmp_path, rng):
    calls = random_calls(rng, n, 11)
    to_bed(tmp_path / "a.bed", np.where(calls < 0, np.nan, calls))
    G = Genotypes.from_bed(tmp_path / "a.bed", count=count, chunks=chunks)
    with open_bed(tmp_path / "a.bed", count_A1=count == "A1") as bed:
        expected = impute(bed.read(dtype="int8").astype(int))
        assert G.variants["counted"].tolist() == (bed.allele_1 if count == "A1" else bed.allele_2).tolist()
        assert (G.samples["id"].tolist(), G.feature_names.tolist()) == (bed.iid.tolist(), bed.sid.tolist())
    np.testing.assert_allclose(G.toarray(), expected)
    np.testing.assert_allclose(G.rmatmul(np.ones(n)), expected.sum(axis=0), atol=1e-12)


def test_the_file_is_mapped_not_copied(tmp_path):
    G = Genotypes.from_bed(write(tmp_path))
    with open(tmp_path / "tiny.v1.bed", "r+b") as file:
        file.seek(4)
        file.write(b"\x00")
    assert G.toarray()[4:, 0].tolist() == [2, 2]


def test_a_file_too_large_to_cache_gets_fewer_passes(tmp_path, rng, monkeypatch):
    calls = rng.integers(3, size=(200, 2000), dtype=np.int8)
    to_bed(tmp_path / "a.bed", calls)
    y = calls[:, :5].sum(axis=1) + rng.normal(size=200)
    cached = sk.grpnet(Genotypes.from_bed(tmp_path / "a"), y, min_ratio=0.2)
    monkeypatch.setattr(sk._core.checks, "memory_limit", lambda: calls.size / 4)
    assert sk.grpnet(Genotypes.from_bed(tmp_path / "a"), y, min_ratio=0.2).n_passes < min(cached.n_passes, 15)


def test_padding_is_never_counted(tmp_path):
    padded = bytes(byte | 0b0101_0000 * (at in (4, 6)) for at, byte in enumerate(FILES["bed"]))
    check_matrix(Genotypes.from_bed(write(tmp_path, bed=padded)), impute(CALLS))


@pytest.mark.parametrize(
    "rewrite",
    [
        lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r").encode("utf-16"),
        lambda text: ("\n" + text.replace("\t", "  ") + " \n").encode(),
        lambda text: text.replace("100000", "1e+05").strip().encode(),
        lambda text: text.replace("\t0\t", "\t").replace("\t0.5\t", "\t").encode(),
    ],
)
def test_text_as_other_programs_save_it(rewrite, tmp_path):
    G = Genotypes.from_bed(write(tmp_path, **{suffix: rewrite(FILES[suffix].decode()) for suffix in ("bim", "fam")}))
    assert G.variants["chromosome"].tolist() == ["1", "X"] and G.variants["position"].tolist() == [100, 100000]
    assert G.variants["other"].tolist() == ["A", "C"] and G.samples["family"].tolist() == ["f0"] * 3 + ["f1"] * 3


@pytest.mark.parametrize(
    ("suffix", "content", "message"),
    [
        ("bed", b"", "bed is truncated"),
        ("bed", FILES["bed"][:-1], "bed is truncated.*take 7 bytes, but it has 6"),
        ("bed", FILES["bed"] + b"\0", "bed does not match"),
        ("bed", b"\x6c\x1b\x00" + FILES["bed"][3:], "bed is sample-major"),
        ("bed", b"\x6c\x1b\x10" + FILES["bed"][3:], "bed is not a PLINK 1"),
        ("bed", b"chr1\t100\t200\n", "bed is not a PLINK 1"),
        ("fam", FILES["fam"].partition(b"\n")[2], "bed does not match its .fam: .* more than 5 samples"),
        ("fam", b"FID IID PAT MAT SEX PHENO\n" + FILES["fam"], "fam, line 1: .*no headers"),
        ("fam", b"Family Person Father Mother Sex Trait\n" + FILES["fam"], "fam, line 1: .*sex"),
        ("fam", FILES["fam"].replace(b"s2", b"s 2"), "fam, line 3: expected family"),
        ("fam", FILES["fam"].replace(b"f0 s2", b"#f0 s2"), "fam, line 3: comments must come before"),
        ("fam", FILES["fam"].decode().encode("utf-16-le"), "fam holds zero bytes"),
        ("bim", FILES["bim"].replace(b"rs1", b"rs 1"), "bim, line 1: expected two alleles"),
        ("bim", b"\n", "bim is empty"),
        ("bim", FILES["bim"].replace(b"100000", b"1.5"), "bim, line 2: the position"),
        ("bim", FILES["bim"][:-3], "bim, line 2: expected chromosome"),
    ],
)
def test_a_bad_file_is_named(suffix, content, message, tmp_path):
    with pytest.raises(ValueError, match=rf"tiny\.v1\.{message}"):
        Genotypes.from_bed(write(tmp_path, **{suffix: content}))


def damage(draw, content):
    start = draw(st.integers(0, len(content)))
    inserted = draw(st.binary(max_size=4) | st.sampled_from([b"\n", b" ", b"nan", b"1e999", b"\xff\xfe", b"\xff"]))
    return content[:start] + inserted + content[start + draw(st.integers(0, 4)) :]


@given(st.sampled_from(sorted(FILES)), st.data())
def test_damaged_plink_files_are_read_or_named(suffix, data):
    with tempfile.TemporaryDirectory() as folder:
        try:
            G = Genotypes.from_bed(write(folder, **{suffix: damage(data.draw, FILES[suffix])}))
        except ValueError as error:
            assert "tiny.v1." in str(error)
        else:
            check_matrix(G)


def test_subsets_by_name_and_counted_alleles(tmp_path):
    G = Genotypes.from_bed(write(tmp_path), count=["A", "CT"])
    part = G.subset(samples=["s5", "s2", "s0", "s1"], variants=["rs2", "rs1"]).subset(samples=slice(1, None))
    assert part.samples["id"].tolist() == ["s2", "s0", "s1"] and part.variants["counted"].tolist() == ["CT", "A"]
    for matrix in (part, part.copy()):
        assert matrix.toarray().tolist() == [[1, 1], [0, 0], [0.5, 2]]
    assert part.subset(count=["C", "A"]).toarray()[:, 0].tolist() == [1, 2, 1.5]
    assert part.variants["counted"].tolist() == ["CT", "A"]
    for arguments, message in [
        ({"samples": ["s9"]}, r"samples\[0\] is s9"),
        ({"variants": [2]}, "indices below 2"),
        ({"count": ["A", "T"]}, r"count\[1\] is T"),
    ]:
        with pytest.raises(ValueError, match=message):
            G.subset(**arguments)


def test_score_file(tmp_path):
    G, file = Genotypes.from_bed(write(tmp_path), count="A2"), tmp_path / "weights.tsv"
    G.write_scores(file, [0, 1 / 3])
    assert file.read_text() == "ID\tALLELE\tWEIGHT\nrs2\tC\t0.3333333333333333\n"
    G.write_scores(file, [[0, -1e-20], [2, 0]])
    assert file.read_text() == "ID\tALLELE\tWEIGHT1\tWEIGHT2\nrs1\tA\t0.0\t-1e-20\nrs2\tC\t2.0\t0.0\n"
    with pytest.raises(ValueError, match="unique ID"):
        G.subset(variants=[0, 0]).write_scores(file, [1, 0])
    with pytest.raises(ValueError, match=r"coef must have shape \(2,\)"):
        G.write_scores(file, [1, 2, 3])
    with pytest.raises(ValueError, match="needs names"):
        Genotypes(CALLS).write_scores(file, [1, 2])


def test_calls_of_any_type():
    for calls in (CALLS.astype(">i2"), np.where(CALLS < 0, np.nan, CALLS).astype("f4"), np.where(CALLS < 0, -9, CALLS)):
        np.testing.assert_array_equal(Genotypes(calls).toarray(), impute(CALLS))
    assert Genotypes([[True, False]]).toarray().tolist() == [[1, 0]]
    for bad in (3, 0.5, np.inf):
        with pytest.raises(ValueError, match=rf"calls\[1, 0\] is {bad}"):
            Genotypes([[0, 1], [bad, 2]])


@pytest.mark.parametrize("shape", [(0, 3), (3, 0)])
def test_empty_matrices(shape):
    check_matrix(Genotypes(np.zeros(shape)), np.zeros(shape))
    check_matrix(PhasedAncestry(np.zeros((*shape, 2)), np.zeros((*shape, 2)), 1), np.zeros(shape))


def test_one_ancestry_gives_the_genotypes(rng):
    haplotypes = rng.integers(2, size=(9, 4, 2))
    check_matrix(PhasedAncestry(haplotypes, 0 * haplotypes, 1), haplotypes.sum(axis=2))


@pytest.mark.parametrize(("count", "bits"), [(3, 2), (7, 3), (255, 8)])
def test_ancestry_in_chunks_files_and_subsets(count, bits, tmp_path, rng):
    haplotypes, ancestries = rng.integers(2, size=(20, 7, 2)), rng.integers(count, size=(20, 7, 2))
    chunks, file = [(haplotypes[:, j : j + 3], ancestries[:, j : j + 3]) for j in (0, 3, 6)], tmp_path / "a"
    for X in (PhasedAncestry.from_chunks(chunks, count), PhasedAncestry.from_chunks(iter(chunks), count, file=file)):
        np.testing.assert_array_equal(X.toarray(), ancestry_counts(haplotypes, ancestries, count))
        np.testing.assert_array_equal(X.groups, np.arange(7).repeat(count))
    assert file.stat().st_size == 64 + haplotypes.size * bits // 8
    part, chosen = X.subset(samples=[9, 2, 2], variants=[5, 1]), np.ix_([9, 2, 2], [5, 1])
    if os.name == "nt":  # which lets nobody replace a mapped file
        with pytest.raises(PermissionError):
            part.save(file)
        assert list(tmp_path.iterdir()) == [file]
        file = tmp_path / "b"
    part.save(file)  # elsewhere, over the file that it maps
    for X in (part, PhasedAncestry.from_file(file)):
        check_matrix(X, ancestry_counts(haplotypes[chosen], ancestries[chosen], count))


def test_bad_ancestry_is_named_and_leaves_no_file(tmp_path):
    good = np.ones((2, 3, 2))
    for second, message in [
        ((2 * good, good), r"haplotypes\[0, 3, 0\] is 2"),
        ((good, -good), r"ancestries\[0, 3, 0\] is -1"),
        ((good, np.nan * good), r"ancestries\[0, 3, 0\] is nan"),
        ((good, 257 * good), "from 0 to 1"),
        ((good[:1], good[:1]), r"must have shape \(2, variants, 2\)"),
        ((good, good[:1]), "the shape of haplotypes"),
    ]:
        with pytest.raises(ValueError, match=message):
            PhasedAncestry.from_chunks([(good, good), second], 2, file=tmp_path / "a")
    assert not list(tmp_path.iterdir())


@given(st.data())
def test_damaged_ancestry_files_are_read_or_named(data):
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder, "local.anc")
        PhasedAncestry(np.ones((9, 3, 2)), np.ones((9, 3, 2)), 2).save(file)
        file.write_bytes(damage(data.draw, file.read_bytes()))
        try:
            X = PhasedAncestry.from_file(file)
        except ValueError as error:
            assert "local.anc" in str(error)
        else:
            check_matrix(X)
