"""The terms that a formula's text gives, their labels, and the text that is refused or warned of."""

import re
from concurrent.futures import ThreadPoolExecutor

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import sparsekit as sk
from sparsekit._design.formulas.terms import label_of, read_terms
from sparsekit.constraints import Monotone, NonNegative
from sparsekit.estimators import GroupElasticNet, GroupElasticNetCV

rng = np.random.default_rng(0)
X = pd.DataFrame({"age": rng.uniform(0, 1, 120), "wage": rng.uniform(1, 2, 120), "job": rng.choice(list("abc"), 120)})
y = np.sin(6 * X.age.to_numpy()) + X.wage.to_numpy() + rng.normal(size=120) / 5


def joined(sides):
    pairs = st.builds("({} {} {})".format, sides, st.sampled_from(["+", "+", "-", "*", ":"]), sides)
    nested = st.builds("((a + b) / {})".format, sides)
    return pairs | nested | st.builds("({}**{})".format, sides, st.integers(1, 3))


@pytest.mark.filterwarnings("ignore:formula (crosses|removes)")
@given(st.recursive(st.sampled_from(["a", "b", "c", "`d:e`", "f(a,`b c`)", "(.)"]), joined, max_leaves=5))
def test_terms_and_their_order_are_formulaics(text):
    peer = formulaic.Formula.from_spec(text, context={"__formulaic_variables_available__": ["c", "a"]})
    assert list(map(label_of, read_terms(text, ["c", "a"]))) == list(map(str, peer))


@pytest.mark.parametrize("formula", [".", ". - 1", "`0` + `1` + `2`"])
def test_columns_may_be_named_by_integers(formula):
    array = rng.normal(size=(120, 3))
    path = sk.grpnet(pd.DataFrame(array), y, formula=formula, lambdas=0.01, penalty={1: 0}, tol=1e-10)
    plain = sk.grpnet(array, y, lambdas=0.01, penalty={1: 0}, intercept=formula != ". - 1", tol=1e-10)
    assert_allclose(path.predict(pd.DataFrame(array)), plain.predict(array), atol=1e-8)


@pytest.mark.parametrize(
    ("name", "spelt"),
    [("class", "`class`"), ("class", "class"), ("lambda", "`lambda`"), ("Sepal.Length", "Sepal.Length"), ("µg", "µg")],
)
def test_a_name_that_python_cannot_parse(name, spelt, tmp_path):
    renamed = X.rename(columns={"age": name})
    sk.grpnet(renamed, y, formula=f"bs({spelt}, df=4) + {spelt}", lambdas=0.01, tol=1e-11).save(tmp_path / "fit")
    expected = sk.grpnet(X, y, formula="bs(age, df=4) + age", lambdas=0.01, tol=1e-11).predict(X)
    assert_allclose(sk.load(tmp_path / "fit").predict(renamed), expected)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        (". - wages", "removes 'wages', which is not a column of X: did you mean 'wage'"),
        ("age - wage", r"removes 'wage', which is not among the terms.*I\(a - b\)"),
        *((f"age + {square}", r"write I\(age\*\*2\)") for square in ("age**2", "age^2", "age*age", "age:job:age")),
        ("age**3 + wage**2", r"poly\(age, 3\)"),
    ],
)
def test_a_term_that_does_nothing_warns_once(formula, message):
    with pytest.warns(UserWarning, match=message) as caught:
        sk.grpnet(X, y, formula=formula, lambdas=0.1)
    assert len(caught) == 1
    with pytest.warns(UserWarning, match=message) as caught:
        GroupElasticNetCV(formula=formula, cv=2, alphas=[100, 50]).fit(X, y)
    assert sum(bool(re.search(message, str(each.message))) for each in caught) == 1


@pytest.mark.parametrize("formula", ["job * (.)", "(age + wage)**2 - age:wage", "0 + age - 1", "(.)**1000000000"])
def test_usual_idioms_do_not_warn(formula):
    assert sk.grpnet(X, y, formula=formula, lambdas=0.1).converged.all()


def test_high_orders_are_expanded_or_refused_at_once():
    names = [f"x{place}" for place in range(50)]
    assert len(read_terms("(.)**9 - 1", names[:10])) == 2**10 - 2
    assert len(read_terms(" + ".join(f"x{place}" for place in range(1500)), names)) == 1501
    with pytest.raises(ValueError, match="the limit is 500,000"):
        read_terms("(.)**9", names)
    with pytest.raises(ValueError, match="the limit is 500,000"):
        read_terms(" * ".join(names[:20]), names)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        pytest.param(f"I({' + '.join(['age'] * 2000)})", "the limit is about", id="long sum"),
        ("age + offset(np.log(wage))", "the argument offset"),
        ("age + strata(job)", r"Surv\(time, event, strata="),
        ("factor(job)", r"write C\(x\)"),
        ("as.factor(job)", r"write C\(x\)"),
        ("sqrt(age)", "write np.sqrt"),
        ("poly(age, 2, raw=TRUE)", "write True"),
        ("poly(age, wage, degree=2)", "takes one column"),
        ("I(age^2)", r"write \*\*"),
        ("age**0.5", r"I\(x\*\*0.5\)"),
        ("2 * age", "is no term"),
        ("log(age, 2)", "takes 1 argument"),
        ("I(age > 0 & wage > 1)", "parentheses"),
    ],
)
def test_the_error_names_the_remedy(formula, message):
    offset = np.zeros(len(y))  # noqa: F841
    with pytest.raises(ValueError, match=message):
        sk.grpnet(X, y, formula=formula)


def test_labels_may_be_spelt_as_in_the_formula():
    options = {"formula": 'cr(age,df=5) + wage + wage:C(job=="a")', "lambdas": 10}
    path = sk.grpnet(X, y, penalty={"cr(age,df=5)": 0, 'C(job=="a") : wage': 0}, **options)
    assert list(path.active_groups(10)) == ["cr(age, df=5)", "wage:C(job == 'a')"]
    path = sk.grpnet(X, y, penalty={"cr(age, df=5)": 0}, constraints={"cr( age,df = 5)": NonNegative()}, **options)
    assert path.coef.min() == 0
    path = sk.grpnet(X, y, groups={"main": ["cr(age,df=5)", "wage"]}, **options)
    assert_array_equal(path.groups[:6], ["main"] * 6)
    for name, value in {"penalty": 0, "constraints": NonNegative(), "groups": "curve"}.items():
        with pytest.raises(ValueError, match=rf"{name} names .*did you mean 'cr\(age, df=5\)'"):
            sk.grpnet(X, y, **{name: {"cr(age, df=4)": value}}, **options)
    with pytest.raises(ValueError, match="twice"):
        sk.grpnet(X, y, penalty={"cr(age,df=5)": 0, "cr(age, df=5)": 1}, **options)


@pytest.mark.parametrize(
    "formula", ["bs(age, df=6)", "cr(age, df=6)", "poly(age, 3)", "age", "bs(age, df=4):job", None]
)
def test_monotone_warns_where_it_does_not_order_the_effect(formula):
    with pytest.warns(UserWarning, match="include_intercept=True") as caught:
        sk.grpnet(X, y, formula=formula, constraints=Monotone(), lambdas=0.01)
    assert len(caught) == 1


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_advice_gives_a_monotone_curve(sign, standardize):
    formula = "bs(age, df=6, include_intercept=True) + job"
    options = {"constraints": Monotone(sign > 0), "standardize": standardize}
    path = sk.grpnet(X, -sign * y, formula=formula, lambdas=1e-4, **options)
    curve = path.predict(pd.DataFrame({"age": np.linspace(-1, 2, 300), "job": "a"}), 1e-4)
    assert (sign * np.diff(curve)).min() > -1e-12
    assert np.ptp(curve) > 0.05


@pytest.mark.filterwarnings("ignore:.*smallest of the grid")
def test_a_local_variable_in_parallel_fits():
    knots = [0.3, 0.6]
    local = sk.cv_grpnet(X, y, formula="bs(age, knots=knots)", folds=X.index % 2, n_jobs=2, n_lambdas=4)
    written = sk.cv_grpnet(X, y, formula=f"bs(age, knots={knots})", folds=X.index % 2, n_lambdas=4)
    assert_allclose(local.out_of_fold(None), written.out_of_fold(None))
    with ThreadPoolExecutor(1) as pool, pytest.raises(ValueError, match="f-string"):
        pool.submit(GroupElasticNet(formula="bs(age, knots=knots)").fit, X, y).result()
