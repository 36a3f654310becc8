"""What both PLINKs read is read, and PLINK's sums agree with ours unless writing the weights warns."""

import gzip

import numpy as np
import pytest
from bed_reader import to_bed
from plink_tools import needs_plink2, plink_sums
from test_genotypes import CALLS, FILES, write

from sparsekit.matrix import Genotypes

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "changed",
    [
        {"fam": FILES["fam"].replace(b"-9", b"0.2 NA 1 NA")},
        {"fam": FILES["fam"].replace(b" -9", b"")},
        {"fam": b"# a note\n#FID IID PAT MAT SEX PHENO\n" + FILES["fam"], "bim": b"##a\n# b\n" + FILES["bim"]},
        {"fam": b"# IID is the second column\n" + FILES["fam"]},
        {"bim": b"#CHROM ID CM POS ALT REF\n" + FILES["bim"]},
        {"bim": b"#chr snp cm bp a1 a2\n" + FILES["bim"]},
        {"bim": b"#CHROM POS ID REF ALT\n1 100 rs1 A G\nX 100000 rs2 C CT\n"},
        {"bim": FILES["bim"].replace(b"\n", b"\t0.98\n")},
        {"bim": FILES["bim"].replace(b"\tC\n", b"\tC\tan indel\n")},
        {"bim": gzip.compress(FILES["bim"], mtime=0)},
    ],
)
def test_comments_headers_and_further_columns(changed, tmp_path, tmp_path_factory):
    expected = Genotypes.from_bed(write(tmp_path_factory.mktemp("plain")))
    G = Genotypes.from_bed(write(tmp_path, **changed))
    np.testing.assert_equal([G.variants, G.samples], [expected.variants, expected.samples])


@pytest.mark.parametrize("encoding", ["utf-8", "latin-1"])
@pytest.mark.parametrize("name", ["Zoë", 'o"x', '"q"', "O'Neil", "a\N{NO-BREAK SPACE}b"])
def test_odd_ids_are_read_and_written_as_they_came(name, encoding, tmp_path):
    raw = name.encode(encoding)
    G = Genotypes.from_bed(write(tmp_path, fam=FILES["fam"].replace(b"s2", raw), bim=FILES["bim"].replace(b"rs1", raw)))
    assert G.samples["id"][2] == G.variants["id"][0] == name
    G.subset(variants=[name]).copy().write_scores(tmp_path / "w", [1])
    assert (tmp_path / "w").read_bytes() == b"ID\tALLELE\tWEIGHT\n" + raw + b"\tG\t1.0\n"


@pytest.mark.parametrize("dtype", ["S", object])
def test_bytes_are_text(dtype, tmp_path):
    fields = {"id": [b"rs1", b"10"], "counted": [b"A", b"C"], "other": [b"G", b"T"]}
    G = Genotypes(CALLS, variants={field: np.array(values, dtype) for field, values in fields.items()})
    assert G.feature_names.tolist() == ["rs1", "10"]
    G.subset(variants=np.array([b"10", b"rs1"], dtype), count=[b"T", b"A"]).write_scores(tmp_path / "w", [1, 2])
    assert (tmp_path / "w").read_text() == "ID\tALLELE\tWEIGHT\n10\tT\t1.0\nrs1\tA\t2.0\n"


def one_variant(calls, counted, other):
    return Genotypes(np.c_[calls], variants={"id": ["v"], "counted": [counted], "other": [other]})


@pytest.mark.parametrize("code", ["0", "."])
def test_the_unknown_allele_matches_any_but_the_other(code, tmp_path):
    fixed = one_variant([0, 0, -1], code, "G")
    for allele, copies in [("A", 0), ("G", 2), ("0", 0), (".", 0)]:
        for matrix in (fixed, fixed.subset(count=["G"])):
            assert matrix.subset(count=[allele]).toarray()[:2, 0].tolist() == [copies] * 2
    assert fixed.subset(count=["A"]).variants["counted"].tolist() == ["A"]
    for varied in (one_variant([0, 1, 2], "A", "G"), one_variant([2, 1, 0], "G", "A")):
        assert varied.subset(count=fixed.variants).toarray()[:, 0].tolist() == [0, 1, 2]
        assert varied.subset(count=fixed.variants["counted"]).shape == (3, 1)
    with pytest.raises(ValueError, match="agree with each variant's two alleles"):
        one_variant([0], "A", "C").subset(count=fixed.variants)
    fixed.write_scores(tmp_path / "w", [0.5])
    assert (tmp_path / "w").read_text() == "ID\tALLELE\tWEIGHT\n"
    with pytest.raises(ValueError, match="a known allele"):
        one_variant([0, 1], code, "G").write_scores(tmp_path / "w", [0.5])


@needs_plink2
@pytest.mark.parametrize(
    ("chromosome", "position", "warning"),
    [
        *[(name, 9, None) for name in ("2", "X", "XY", "0")],
        *[(name, 9, "haploid") for name in ("Y", "24", "MT", "chrM", "26")],
        ("2", -9, r"1 weighted variants with a negative position \(sid2\)"),
    ],
)
def test_plink_agrees_or_writing_warns(chromosome, position, warning, tmp_path, rng):
    names = {"chromosome": ["1", chromosome], "bp_position": [1, position], "sex": rng.integers(1, 3, 60)}
    to_bed(tmp_path / "a.bed", rng.integers(3, size=(60, 2), dtype=np.int8), names)
    G, file = Genotypes.from_bed(tmp_path / "a"), tmp_path / "w"
    G.write_scores(file, [1, 0])
    if warning:
        with pytest.warns(UserWarning, match=warning):
            G.write_scores(file, [1, 2])
    else:
        G.write_scores(file, [1, 2])
    assert np.allclose(plink_sums(file, "--bfile", tmp_path / "a"), G @ [1, 2]) == (warning is None)


@needs_plink2
def test_the_manuals_options_for_few_samples_and_for_families(tmp_path):
    prefix = write(tmp_path, bim=FILES["bim"].replace(b"X", b"2"), fam=FILES["fam"].replace(b"s0 0 0", b"s0 s1 0"))
    G = Genotypes.from_bed(prefix)
    G.write_scores(tmp_path / "w", [1, 2])
    sums = plink_sums(tmp_path / "w", "--bfile", prefix, "--bad-freqs", "--nonfounders")
    np.testing.assert_allclose(sums, G @ [1, 2], rtol=1e-5)
