"""What a new penalty may rely on, and the errors that it gets if it leaves something out."""

import numpy as np
import pytest

from sparsekit import grpnet, penalties
from sparsekit.penalties import MCP, Adaptive, GroupLasso, SparseGroup
from sparsekit.penalties._base import Penalty, Terms
from sparsekit.penalties._compiled import Regularizer
from sparsekit.penalties._names import BY_NAME, for_columns


def test_every_public_penalty_has_a_name_and_needs_no_arguments():
    assert sorted(type(kind()).__name__ for kind in BY_NAME.values()) == sorted(penalties.__all__)


def test_a_penalty_without_slopes_cannot_be_built():
    class Unverifiable(Penalty):
        _terms = GroupLasso._terms

    with pytest.raises(TypeError, match="_group_slopes"):
        Unverifiable()


def test_a_regularizer_without_its_methods_is_refused():
    class EmptyNorm(Regularizer):
        pass

    class EmptyTerms(Terms):
        def _regularizer(self, scaling):
            return EmptyNorm()

    class Empty(GroupLasso):
        def _terms(self, groups, l1_ratio, constraints):
            return EmptyTerms(groups, l1_ratio, constraints)

    X = np.random.default_rng(0).normal(size=(20, 4))
    message = "EmptyNorm must implement these cdef methods: value, change, violation, stays_zero, update, curvature"
    with pytest.raises(TypeError, match=message):
        grpnet(X, X[:, 0], penalty=Empty())


def test_any_declared_column_parameter_is_laid_out():
    class Tilted(MCP):
        _traits = MCP._traits._replace(column_parameters=("tilts",))

        def __init__(self, tilts=None):
            super().__init__(weights=[1, 2])
            self.tilts = tilts

    names = np.array(["age", "site[b]", "site[c]"])
    sources = {"age": 1, "site": 2}
    given = Tilted({"site": 3})
    laid_out = for_columns(given, 3, names, sources)
    assert laid_out.tilts.tolist() == [1, 3, 3]
    assert laid_out.weights is None
    assert given.tilts == {"site": 3}
    assert for_columns(Tilted([2, 5]), 3, names, sources).tilts.tolist() == [2, 5, 5]
    with pytest.raises(ValueError, match="tilts names 'sex', which is not a column of X"):
        for_columns(Tilted({"sex": 1}), 3, names, sources)


@pytest.mark.parametrize("penalty", [GroupLasso([1.0]), Adaptive(2), MCP(4), SparseGroup(0.2)], ids=repr)
def test_a_fit_gets_a_copy_of_its_penalty(penalty):
    own = for_columns(penalty, 1, None, None)
    assert own is not penalty
    assert type(own) is type(penalty)
    assert vars(own) == vars(penalty) | {"weights": None}
