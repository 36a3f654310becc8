"""Tables of coefficients, and the summaries that a notebook shows."""

import pickle
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import sparsekit as sk
from sparsekit.estimators import GroupElasticNet, GroupElasticNetCV


@pytest.fixture
def frame(rng):
    X = pd.DataFrame({"<b>&": rng.normal(size=90), "noise": rng.normal(size=90), "job": list("abc") * 30})
    return X, 2 * X["<b>&"] + 2 * (X["job"] == "a") + 0.3 * rng.normal(size=90)


def test_a_table_names_the_coefficients_that_are_not_zero(frame):
    path = sk.grpnet(*frame)
    lam = path.lambdas[50:52].mean()
    table, coef = pd.DataFrame(path.table(lam)), path.coef_at(lam)[0]
    assert list(table) == ["feature", "group", "coef"]
    assert table["feature"].tolist() == ["<b>&", "job=a", "job=b", "job=c"]
    assert table["group"].tolist() == ["<b>&", "job", "job", "job"]
    assert table["coef"].tolist() == coef[coef != 0].tolist()
    assert pd.DataFrame(path.table(2 * path.lambdas[0])).shape == (0, 3)
    with pytest.raises(ValueError, match="lam must lie within"):
        path.table(0)


def test_a_table_of_several_responses_says_which(rng):
    X = rng.normal(size=(90, 6))
    path = sk.grpnet(X, np.array(["u", "v", "w"])[X[:, :3].argmax(axis=1)], sk.families.Multinomial(False), groups=2)
    table, rebuilt = path.table(path.lambdas[20]), np.zeros((6, 3))
    rebuilt[table["feature"], np.searchsorted(path.classes, table["response"])] = table["coef"]
    assert (rebuilt == path.coef[20]).all()
    assert (table["group"] == table["feature"] // 2).all()


def test_cross_validations_and_estimators_tabulate_their_own_model(frame):
    cv, tuned = sk.cv_grpnet(*frame, relax=True, n_lambdas=20), GroupElasticNetCV(alphas=20).fit(*frame)
    plain = GroupElasticNet(alpha=0.1).fit(*frame)
    for table, coef in (
        (cv.table(), cv.coef_at()[0]),
        (cv.table("1se"), cv.coef_at("1se")[0]),
        (plain.table(), plain.coef_),
        (tuned.table(), tuned.coef_),
        (tuned.table("1se"), tuned.cv_.coef_at("1se")[0]),
    ):
        assert table["coef"].tolist() == coef[coef != 0].tolist() != []
    assert pickle.loads(pickle.dumps(tuned)).path_.df == pytest.approx(tuned.path_.df)


@pytest.mark.parametrize("fit", [sk.grpnet, sk.cv_grpnet, sk.stability_selection])
def test_a_notebook_shows_names_as_text(frame, fit):
    page = ElementTree.fromstring(fit(*frame)._repr_html_())
    assert page.find(".//b") is None
    assert "<b>&" in "".join(page.find("table").itertext())
    assert 3 <= len(page.findall(".//tr")) <= 9
