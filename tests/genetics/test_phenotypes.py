"""Phenotype files and frames give the same study however they were saved, or an error that names the cause."""

import gzip

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sparsekit._genetics.study import assemble
from sparsekit.families import Binomial, Cox, Gaussian

SAMPLES = {"family": np.array(list("ffgghh"), object), "id": np.array(["007", "7", "Zoë", "d", "e", "k"], object)}
TEXT = "FID IID y ill site\ng Zoë 3e0 1 b\nf 7 -2.5 2 b\nf 007 1 2 a\ng d NA 0 a\nh e -9 -9 b\nh k 6 1 NA\n"


def read(table, trait="y", family=None, samples=SAMPLES, covariates=("site",)):
    return assemble(samples, table, trait, covariates, family or Gaussian(), {})


def saved(folder, content):
    (folder / "a.pheno").write_bytes(content if isinstance(content, bytes) else content.encode())
    return folder / "a.pheno"


def assert_expected(table):
    study = read(table)
    assert study.rows.tolist() == [0, 1, 2] and study.y.tolist() == [1, -2.5, 3]
    assert study.covariates.tolist() == [[1], [0], [0]] and study.covariate_names == ["site=a"]
    assert read(table, "ill", Binomial()).y.tolist() == [1, 1, 0]


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        "#" + TEXT,
        "#" + "".join(line.partition(" ")[2] for line in TEXT.splitlines(True)),
        "## FID and IID come first\n# saved today\nA title\n\n" + TEXT.replace("FID IID", "fid iid"),
        *(TEXT.replace(" ", delimiter) for delimiter in ("\t", ",", ", ", ";", "   ", " \t", "\t\t")),
        TEXT.replace(" ", "\t", 4),
        TEXT.replace("FID IID y ill ", "FID IID\ty\till\t"),
        TEXT.replace(" ", ",").replace("NA", "").replace("\n", ",\n") + ",,,,,\n",
        TEXT.replace(" ", "\t").replace("NA", ""),
        TEXT.replace("-9", "-9.0").replace("NA", "nan"),
        *("".join(f'"{line}"\n'.replace(" ", f'"{gap}"') for line in TEXT.splitlines()) for gap in " ,\t"),
        TEXT.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        TEXT.replace("\n", "\r").encode("utf-16"),
        TEXT.encode("latin-1"),
        TEXT.replace(" ", ",").encode("latin-1"),
        gzip.compress(TEXT.encode(), mtime=0),
    ],
)
def test_files_as_people_save_them(content, tmp_path):
    assert_expected(saved(tmp_path, content))


def test_frames(tmp_path):
    frame = pd.read_csv(saved(tmp_path, TEXT), sep=" ", dtype={"IID": str})
    for table in (
        frame,
        frame.convert_dtypes().rename(columns={"FID": "#FID"}),
        frame.set_index(["FID", "IID"]).astype({"site": "category"}),
        frame.assign(IID=[name.encode() for name in frame["IID"]]),
        frame.to_dict("list"),
        pl.read_csv(tmp_path / "a.pheno", separator=" ", null_values="NA", schema_overrides={"IID": pl.String}),
    ):
        assert_expected(table)
    numbered = frame.assign(site=pd.Categorical([20, 20, 10, 10, 20, None]))
    assert read(numbered).covariate_names == ["site=10"]


def test_no_header_as_in_plink_1(tmp_path):
    assert read(saved(tmp_path, TEXT.partition("\n")[2]), "PHENO1", covariates=["PHENO3"]).y.tolist() == [1, -2.5, 3]
    (tmp_path / "a.fam").write_text("f 7 0 0 1 0.5\nf 007 0 0 2 0.7\n")
    study = read(tmp_path / "a.fam", "PHENO1", covariates=["SEX"])
    assert study.y.tolist() == [0.7, 0.5] and study.covariates.tolist() == [[2], [1]]


@pytest.mark.parametrize("codes", [(2, 1), (1, 0), (True, False), ("Case", "control"), ("2", "1")])
def test_codings_of_status(codes):
    table = {"IID": ["007", "7", "d"], "s": [codes[0], codes[1], codes[0]], "t": [1, 2, 3]}
    assert read(table, "s", Binomial(), covariates=()).y.tolist() == [1, 0, 1]
    assert read(table, ("t", "s"), Cox(), covariates=()).y.event.tolist() == [True, False, True]


def test_an_event_with_three_codes_is_refused():
    with pytest.raises(ValueError, match="row 0: column 's' has '0', but it also has 2"):
        read({"IID": ["007", "7", "d"], "s": [0, 1, 2], "t": [1, 2, 3]}, ("t", "s"), Cox(), covariates=())


def test_families_are_used_where_they_tell_samples_apart():
    twins, table = {"family": np.array(["a", "b"]), "id": np.array(["1", "1"])}, {"IID": [1.0, 1.0], "y": [5, 6]}
    assert read(table | {"FID": ["b", "a"]}, samples=twins, covariates=()).y.tolist() == [6, 5]
    with pytest.raises(ValueError, match="give the table a column FID"):
        read({"IID": [1], "y": [5]}, samples=twins, covariates=())
    for families, rows in [([0, 0], [3, 4]), (["d", "e"], [3, 4]), (["g", "another"], [3])]:
        assert read({"FID": families, "IID": ["d", "e"], "y": [5, 6]}, covariates=()).rows.tolist() == rows


def test_ids_that_lost_their_zeros():
    with pytest.raises(ValueError, match="'9' where G has '009', so it seems to have lost its leading zeros"):
        read({"IID": [9, 100], "y": [5, 6]}, samples={"id": np.array(["009", "100"])}, covariates=())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("\n", "is empty"),
        (TEXT + "f 7 1 1 a\n", "repeated ID 'f 7', at line 3 and line 8"),
        ("IID y site\nq 1 a\n", "no overlap"),
        ("IID y site\n", "no overlap"),
        ("IID y site\nd NA a\n", "no sample is left to fit: 5 not in the table, 1 missing y"),
        (TEXT.replace("IID", "eid"), "no column 'y'.* No line is a header with IID"),
        (TEXT.replace("ill", "y"), "more than one column named 'y'"),
        (TEXT.replace(" NA 0", " 0"), "line 5: expected 5 fields, but found 4"),
        (TEXT.replace("2 a", "2 New York"), "line 4: expected 5 fields, but found 6"),
        (TEXT.replace("-2.5", "-2,5"), "line 3: column 'y' has '-2,5'"),
        (TEXT.replace("-2.5", "inf"), "line 3: .* finite"),
        (TEXT.replace(" a\n", " 1\n").replace(" b\n", " ?\n"), r"line 2: column 'site' has '\?', but it seems to hold"),
        (TEXT.replace(" a\n", " 1,5\n").replace(" b\n", " 2,5\n"), "line 2: column 'site' has '2,5'"),
        (TEXT.replace(" ", ",").replace("Zoë", ""), "line 2: .* every row needs an ID"),
        (TEXT.encode("utf-16-le"), "zero bytes"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-9], "damaged"),
    ],
)
def test_the_cause_is_named(content, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        read(saved(tmp_path, content))


@given(st.integers(0, len(TEXT)), st.integers(0, 5), st.binary(max_size=4) | st.sampled_from([b'"', b",", b"\n#"]))
def test_damaged_files_are_read_or_named(tmp_path_factory, start, lost, inserted):
    content = TEXT.encode()[:start] + inserted + TEXT.encode()[start + lost :]
    try:
        study = read(saved(tmp_path_factory.getbasetemp(), content))
    except ValueError as error:
        assert "a.pheno" in str(error) or "no sample" in str(error)
    else:
        assert np.isfinite(study.y).all() and len(study.y) == len(study.covariates) > 0
