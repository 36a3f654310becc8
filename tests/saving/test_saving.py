import dataclasses
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import sparsekit as sk

FIXTURES = Path(__file__).parents[1] / "fixtures"
ROWS = np.arange(48)
FRAME = pd.DataFrame(
    {"dose": np.sin(ROWS), "site": np.array(["b", "é", "a"])[ROWS % 3], "stage": pd.Categorical(ROWS // 24 + 1)}
)
SIGNAL = np.sin(ROWS) + (ROWS % 3 == 1) + np.cos(7 * ROWS)
STRATA = np.array(["f", "m"])[ROWS % 2]
RESPONSES = [
    ("gaussian", SIGNAL),
    ("binomial", pd.Series(np.where(SIGNAL > 0, "ill", "well"))),
    ("probit", SIGNAL > 0),
    ("poisson", np.exp(SIGNAL).round()),
    (sk.families.MultiGaussian(grouped=False), np.column_stack([SIGNAL, ROWS / 48])),
    ("multinomial", np.array(["low", "mid", "top"])[np.digitize(SIGNAL, [-0.3, 0.8])]),
    (sk.families.Cox("breslow"), sk.Surv(np.exp(-SIGNAL).round(1), ROWS % 5 > 0, strata=STRATA)),
]


def assert_same(loaded, saved):
    if dataclasses.is_dataclass(saved):
        assert type(loaded) is type(saved)
        for field in dataclasses.fields(saved):
            assert_same(getattr(loaded, field.name), getattr(saved, field.name))
    elif isinstance(saved, sk.families.Family):
        assert repr(loaded) == repr(saved)
    elif sp.issparse(saved):
        np.testing.assert_array_equal(loaded.toarray(), saved.toarray())
    else:
        np.testing.assert_equal(loaded, saved)


@pytest.mark.parametrize(("family", "y"), RESPONSES)
def test_every_field_survives(tmp_path, family, y):
    cv = sk.cv_grpnet(FRAME, y, family, n_lambdas=6, folds=3)
    bare = sk.cv_grpnet(FRAME[["dose"]].values, y, family, l1_ratio=0, lambdas=0.1, keep_predictions=False)
    for result in (bare, bare.path, cv, cv.path):
        result.save(tmp_path / "fit")
        assert_same(sk.load(tmp_path / "fit"), result)
    np.testing.assert_array_equal(sk.load(tmp_path / "fit").predict(FRAME.iloc[:, ::-1], 9), cv.predict(FRAME, 9))


def test_constraints_reach_every_fold_and_the_file(tmp_path):
    bounds = {"dose": sk.constraints.Box(-np.inf, 0.2)}
    cv = sk.cv_grpnet(FRAME, SIGNAL, constraints=bounds, penalty={"site": np.inf, "stage": np.inf}, n_lambdas=5)
    for fold in range(5):
        rows = cv.fold_ids == fold
        assert np.polyfit(FRAME["dose"][rows], cv.out_of_fold(None)[rows, -1], 1)[0] == pytest.approx(0.2)
    cv.save(tmp_path / "fit")
    assert cv.path.multipliers.nnz
    assert_same(sk.load(tmp_path / "fit"), cv)


def version_1_fits():
    """The fits that were saved as the fixtures. A later format gets files of its own; these are never rewritten."""
    options = {"lambdas": [0.1, 0.03, 0.01], "tol": 1e-9}
    bounded = {"constraints": {"dose": sk.constraints.Box(-0.5, 0.5)}}
    return {
        "cox_path_v1.npz": sk.grpnet(FRAME, RESPONSES[6][1], RESPONSES[6][0], **options, **bounded),
        "multinomial_cv_v1.npz": sk.cv_grpnet(FRAME, RESPONSES[5][1], "multinomial", folds=ROWS // 16, **options),
    }


def test_version_1_files_still_load():
    fits = version_1_fits()
    (cox, cv), (old_cox, old_cv) = fits.values(), (sk.load(FIXTURES / name) for name in fits)
    curves = [path.survival(FRAME, [0.5, 2], 0.02, strata=STRATA) for path in (old_cox, cox)]
    np.testing.assert_allclose(*curves, atol=1e-6)
    np.testing.assert_allclose(old_cox.multipliers.toarray(), cox.multipliers.toarray(), atol=1e-6)
    np.testing.assert_array_equal(old_cv.predict(FRAME, kind="class"), cv.predict(FRAME, kind="class"))
    np.testing.assert_allclose(old_cv.out_of_fold("1se"), cv.out_of_fold("1se"), atol=1e-6)


def test_a_users_family_must_be_given_again(tmp_path):
    class Doubled(sk.families.Gaussian):
        def inverse_link(self, eta):
            return 2 * eta

    path, file = sk.grpnet(FRAME, SIGNAL, Doubled(), n_lambdas=3), tmp_path / "fit"
    path.save(file)
    sk.load(file).save(file)
    np.testing.assert_array_equal(sk.load(file).predict(FRAME, kind="link"), path.predict(FRAME) / 2)
    np.testing.assert_array_equal(sk.load(file, family=Doubled()).predict(FRAME), path.predict(FRAME))
    with pytest.raises(ValueError, match=r"family=Doubled\("):
        sk.load(file).predict(FRAME)
    with pytest.raises(ValueError, match="family Doubled, not Poisson"):
        sk.load(file, family=sk.families.Poisson())


def test_truncated_foreign_and_newer_files(tmp_path):
    file = tmp_path / "fit.npz"
    file.write_bytes((FIXTURES / "cox_path_v1.npz").read_bytes()[:-50])
    with pytest.raises(ValueError, match=r"fit\.npz.*truncated"):
        sk.load(file)
    np.savez(file, lambdas=[1.0])
    with pytest.raises(ValueError, match="not saved by sparsekit"):
        sk.load(file)
    np.savez(file, sparsekit=np.frombuffer(json.dumps({"kind": "Path", "version": 99}).encode(), np.uint8))
    with pytest.raises(ValueError, match="format version 99"):
        sk.load(file)


@pytest.mark.parametrize("name", ["cox_path_v1.npz", "multinomial_cv_v1.npz"])
def test_fields_that_disagree_are_refused(tmp_path, name):
    with np.load(FIXTURES / name) as file:
        members = dict(file)
    for member in sorted(set(members) - {"null_above"}):
        np.savez(tmp_path / name, **members | {member: members[member][:-1]})
        with pytest.raises(ValueError, match="cannot load"):
            sk.load(tmp_path / name)
