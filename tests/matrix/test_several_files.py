"""Cohorts in several files and in .pgen files, against NumPy and against PLINK 2's own."""

import pickle
import tracemalloc
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from bed_reader import to_bed
from hypothesis import given
from hypothesis import strategies as st
from plink_tools import needs_plink2, plink2, plink_sums
from test_matrices import assert_same_fit, impute, random_calls

import sparsekit as sk
from sparsekit.matrix import Dosages, Genotypes, check_matrix


def write_bed(prefix, calls, first=0, **names):
    variants = range(first, first + calls.shape[1])
    names |= {"sid": [f"v{j}" for j in variants], "bp_position": [j + 1 for j in variants]}
    to_bed(f"{prefix}.bed", np.where(calls < 0, np.nan, calls), names | {"chromosome": ["1"] * len(variants)})
    return prefix


def write_pgen(prefix, values, first=0):
    pgenlib = pytest.importorskip("pgenlib")
    (n, p), lines = values.shape, np.ascontiguousarray(np.where(values < 0, -9, values).T)
    with pgenlib.PgenWriter(f"{prefix}.pgen".encode(), n, p, dosage_present=values.dtype.kind == "f") as writer:
        if values.dtype.kind == "f":
            writer.append_dosages_batch(lines)
        else:
            writer.append_biallelic_batch(lines.astype(np.int8))
    rows = "".join(f"1\t{j + 1}\tv{j}\tA\tG\tAC=1;note=a b\n" for j in range(first, first + p))
    Path(f"{prefix}.pvar").write_text("##fileformat=VCFv4.2\n#CHROM\tPOS\tID\tREF\tALT\tINFO\n" + rows)
    Path(f"{prefix}.psam").write_text("#IID\tSEX\n" + "".join(f"{i:03}\tNA\n" for i in range(n)))
    return prefix


def random_dosages(rng, n, p):
    return np.where(random_calls(rng, n, p) < 0, -9, rng.integers(2**15 + 1, size=(n, p)) / 2**14)


def in_files(write, folder, values):
    return [write(folder / f"chr{start}", values[:, start:stop], start) for start, stop in [(0, 9), (9, 10), (10, 30)]]


@pytest.mark.parametrize("kind", ["bed", "dask", "pgen", "dosages"])
def test_several_files_are_one_matrix(kind, tmp_path, rng):
    values = (random_dosages if kind == "dosages" else random_calls)(rng, 67, 30)
    if kind in ("bed", "dask"):
        G = Genotypes.from_bed(in_files(write_bed, tmp_path, values), chunks=(40, 15) if kind == "dask" else None)
    else:
        G = (Dosages if kind == "dosages" else Genotypes).from_pgen(in_files(write_pgen, tmp_path, values))
        assert G.samples["id"][7] == "007" and set(G.variants["counted"]) == {"G"}
    assert G.feature_names.tolist() == [f"v{j}" for j in range(30)]
    A = impute(values)
    assert_same_fit(G, A, A[:, 5:15].sum(axis=1) + rng.normal(size=67))
    if kind != "dask":
        check_matrix(pickle.loads(pickle.dumps(G)), A)
        rows, columns = np.array([60, 3, 3, 9, 41, 20, 0]), [29, 2, 9, 9, 4, 11]
        view = G.subset(samples=rows, variants=columns, count=G.variants["other"][columns]).subset(samples=slice(1, 7))
        chosen = values[np.ix_(rows[1:], columns)]
        check_matrix(view, impute(np.where(chosen < 0, -1, 2 - chosen)))


def test_each_file_is_mapped_not_copied(tmp_path):
    G = Genotypes.from_bed(in_files(write_bed, tmp_path, np.zeros((4, 30))))
    with open(tmp_path / "chr9.bed", "r+b") as file:
        file.seek(3)
        file.write(b"\x00")
    assert G.toarray().sum(axis=0).tolist() == [0] * 9 + [8] + [0] * 20


@pytest.mark.parametrize(
    ("ids", "message"), [("abdc", "3 is '0 c' in the first and '0 d'"), ("abc", "4 is '0 d' in the first and absent")]
)
def test_samples_that_differ_name_both_files(ids, message, tmp_path):
    first = write_bed(tmp_path / "chr1", np.zeros((4, 2)), iid=list("abcd"))
    second = write_bed(tmp_path / "chr2", np.zeros((len(ids), 2)), iid=list(ids))
    with pytest.raises(ValueError, match=rf"chr1\.fam and .*chr2\.fam must list the same .* sample {message}"):
        Genotypes.from_bed([first, second])


def test_bad_lists_of_files(tmp_path):
    first = write_bed(tmp_path / "chr1", np.zeros((4, 2)))
    for paths, message in [([], "at least one"), ([first, f"{first}.bed"], "more than once"), ({first}, "a list")]:
        with pytest.raises((TypeError, ValueError), match=message):
            Genotypes.from_bed(paths)


@given(st.integers(1, 140), st.integers(0, 99))
def test_hard_calls_of_any_length(tmp_path_factory, n, seed):
    calls = random_calls(np.random.default_rng(seed), n, 6)
    prefix = write_pgen(tmp_path_factory.getbasetemp() / "any", calls)
    for kind in (Genotypes, Dosages):
        np.testing.assert_allclose(kind.from_pgen(prefix).toarray(), impute(calls))


def test_dosages_are_never_held_whole(tmp_path, rng, monkeypatch):
    monkeypatch.setattr(sk.matrix._genotypes.dosages, "_CHUNK_ENTRIES", 1)
    values = rng.integers(2**15, size=(1000, 4000)).astype(np.float32) / 2**14
    D, y = Dosages.from_pgen(write_pgen(tmp_path / "a", values)), values[:, :3].sum(axis=1)
    tracemalloc.start()
    path = sk.grpnet(D, y, n_lambdas=3, min_ratio=0.5)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert path.active_groups(path.lambdas[-1]).tolist() == [0, 1, 2] and peak < values.nbytes / 3


def test_threads_can_share_a_reader(tmp_path, rng):
    calls = random_calls(rng, 500, 400)
    G = Genotypes.from_pgen(write_pgen(tmp_path / "a", calls))
    with ThreadPoolExecutor(4) as pool:
        for copy in pool.map(lambda _: G.copy(), range(12)):
            np.testing.assert_array_equal(copy.toarray(), impute(calls))


@pytest.mark.parametrize("kind", [Genotypes, Dosages])
@pytest.mark.parametrize(
    ("suffix", "change"),
    [
        (".pgen", lambda data: data[:-20]),
        (".pgen", lambda data: b"not a pgen" + data),
        (".pgen", lambda data: b""),
        (".psam", lambda data: data + b"extra\tNA\n"),
        (".pvar", lambda data: data + b"1\t99\textra\tA\tG\t.\n"),
    ],
)
def test_a_bad_pgen_is_named(kind, suffix, change, tmp_path, rng):
    file = Path(f"{write_pgen(tmp_path / 'a', rng.integers(3, size=(200, 6)))}{suffix}")
    file.write_bytes(change(file.read_bytes()))
    with pytest.raises(ValueError, match=r"a\.pgen is (not a \.pgen|truncated)"):
        kind.from_pgen(tmp_path / "a.pgen")


def write_vcf(file, field, alts, entries):
    lines = ["##fileformat=VCFv4.2", '##FORMAT=<ID=GT,Number=1,Type=String,Description="">']
    lines += ['##FORMAT=<ID=DS,Number=A,Type=Float,Description="">']
    lines += ["#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT " + " ".join(f"s{i}" for i in range(len(entries[0])))]
    lines += [f"1 {j + 1} v{j} A {alts[j]} . . . {field} " + " ".join(row) for j, row in enumerate(entries)]
    file.write_text("\n".join(lines).replace(" ", "\t") + "\n")
    return file


@needs_plink2
@pytest.mark.parametrize("options", [[], ["vzs"]])
def test_plinks_own_hard_calls(options, tmp_path, rng):
    calls = random_calls(rng, 61, 30)
    calls[:, 20:] = np.where(rng.random((61, 10)) < 0.05, 1, calls[:, 19:20])  # stored as differences
    bed = write_bed(tmp_path / "a", calls, allele_1=["C"] * 30, allele_2=["T"] * 30)
    plink2("--bfile", bed, "--make-pgen", *options, "--out", tmp_path / "b")
    G, expected = Genotypes.from_pgen(tmp_path / "b"), Genotypes.from_bed(bed)
    np.testing.assert_equal([G.variants, G.samples], [expected.variants, expected.samples])
    check_matrix(G, impute(calls))


@needs_plink2
def test_plinks_own_dosages_and_sums(tmp_path, rng):
    values = random_dosages(rng, 61, 12)[:, 3:]
    vcf = write_vcf(tmp_path / "a.vcf", "DS", "G" * 9, np.where(values < 0, ".", values.astype(str)).T)
    plink2("--vcf", vcf, "dosage=DS", "--make-pgen", "--out", tmp_path / "a")
    D, coef = Dosages.from_pgen(tmp_path / "a"), rng.normal(size=9)
    check_matrix(D, impute(values))
    D.write_scores(tmp_path / "w", coef)
    np.testing.assert_allclose(plink_sums(tmp_path / "w", "--pfile", tmp_path / "a"), D @ coef, atol=1e-4)


@needs_plink2
@pytest.mark.parametrize("options", [[], ["vzs"]])
def test_multiallelic_variants_are_named_or_skipped(options, tmp_path):
    entries = [["0|1", "1|1", "0|0"], ["0/2", "1/2", "0/1"], ["1/1", "./.", "0/0"]]
    vcf = write_vcf(tmp_path / "a.vcf", "GT", ["G", "G,T", "C"], entries)
    plink2("--vcf", vcf, "--make-pgen", *options, "--out", tmp_path / "a")
    for kind in (Genotypes, Dosages):
        with pytest.raises(ValueError, match=r"1 multiallelic variants \(v1\)"):
            kind.from_pgen(tmp_path / "a")
        G = kind.from_pgen(tmp_path / "a", multiallelic="skip")
        assert G.feature_names.tolist() == ["v0", "v2"] and G.toarray().T.tolist() == [[1, 2, 0], [2, 1, 0]]
