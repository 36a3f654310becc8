"""A built-in family is exported, named and has a kernel. Leaving out one of those steps must not pass unseen."""

import json

import numpy as np
import pytest

from sparsekit import families
from sparsekit.families import _names
from sparsekit.families._loss import RowwiseLoss
from sparsekit.families._names import BY_NAME, name_and_options, rebuild_family


def test_the_exported_families_are_the_named_ones():
    assert set(families.__all__) - {"Family", "Surv"} == {kind.__name__ for kind in BY_NAME.values()}


def test_an_unlisted_kernel_is_an_error():
    with pytest.raises(ValueError, match="there is no kernel 'cauchy'"):
        RowwiseLoss("cauchy", np.zeros((1, 3)), np.ones(3))


@pytest.mark.parametrize(
    ("family", "name", "options"),
    [
        (families.Gaussian(), "gaussian", {}),
        (families.MultiGaussian(grouped=False), "multigaussian", {"grouped": False}),
        (families.Cox("breslow"), "cox", {"ties": "breslow"}),
        (families.Huber("auto"), "huber", {"delta": "auto"}),
        (families.NegativeBinomial(0.5), "negative-binomial", {"dispersion": 0.5}),
    ],
)
def test_a_family_is_rebuilt_from_its_name_and_options(family, name, options):
    assert name_and_options(family) == (name, options)
    rebuilt = rebuild_family(name, json.loads(json.dumps(options)))
    assert type(rebuilt) is type(family)
    assert vars(rebuilt) == vars(family)


def test_a_family_may_require_an_argument(monkeypatch):
    class Quantile(families.Family):
        def __init__(self, level):
            self.level = level

    monkeypatch.setitem(BY_NAME, "quantile", Quantile)
    monkeypatch.setitem(_names._NAME_OF, Quantile, "quantile")
    assert rebuild_family(*name_and_options(Quantile(0.9))).level == 0.9


@pytest.mark.parametrize(("name", "options"), [("cauchy", {}), ("cox", {"power": 1.5}), ("tweedie", {"power": 3})])
def test_what_cannot_be_rebuilt_is_a_value_error(name, options):
    with pytest.raises(ValueError, match=f"has no family '{name}' with the options"):
        rebuild_family(name, options)
