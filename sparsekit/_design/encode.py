"""The two ways from the caller's X to a matrix: for a fit, and for new rows that must match a fit."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._core import checks
from .._core.errors import unreported, warn
from ..matrix import Matrix
from ..matrix._internal import Operator, as_matrix, describe, is_dask_array
from . import tables
from .formulas.expand import expand, learn
from .formulas.parse import parse
from .formulas.records import Formula
from .layout import Layout
from .read import Frame, is_frame


def as_design(
    X: Any, *, formula: Any = None, missing: str = "error", unseen: str = "error", weights: Any = None
) -> Matrix:
    """Return any X as a matrix. One made from a frame has names, a group for each of the frame's columns, and a layout.

    The means that stand for missing numbers are weighted by ``weights``. With a ``formula``, the groups are its terms.
    A `Formula` from an earlier matrix's layout is learnt again from these rows.
    """
    imputes = checks.choice("missing", missing, ("error", "impute")) == "impute"
    checks.choice("unseen", unseen, ("error", "zero"))
    if formula is not None and not _is_expanded(X):
        if not is_frame(X):
            raise TypeError(f"formula needs X to be a data frame, not a {type(X).__name__}")
        layout, matrix = _learn_formula(Frame(X, imputes), formula, unseen, weights)
    elif is_frame(X):
        layout, matrix = tables.learn_frame(Frame(X, imputes), unseen, weights)
    elif imputes and _is_dense_array(X):
        layout, matrix = tables.learn_array(X, weights)
    else:
        return as_matrix(X)
    feature_names = layout.feature_names if layout.by_name or layout.gaps else None
    describe(matrix, np.repeat(layout.names, layout.widths), feature_names, layout)
    return matrix


def as_fitted_design(X: Any, layout: Layout | None, feature_names: NDArray[Any] | None) -> Matrix:
    """Return X with the columns of an earlier fit. A frame is matched by name, unless the fit had no names."""
    if layout is not None and layout.formula is not None and not isinstance(X, Matrix):
        if not is_frame(X):
            raise TypeError(f"X must be a data frame, since the fit had a formula, not a {type(X).__name__}")
        return expand(layout.formula, Frame(X, layout.imputes), layout.unseen)
    if is_frame(X):
        return _match_frame(X, layout, feature_names)
    if layout is None or not layout.imputes or layout.levels:
        return as_matrix(X)
    if _is_dense_array(X):
        return tables.encode_array(tables.array_with_gaps(X), layout)
    if layout.gaps and as_matrix(X).shape[1] == len(layout.names):
        raise TypeError("X must be a data frame or a dense array, since the fit had missing values")
    return as_matrix(X)


def layout_of(matrix: Matrix) -> Layout | None:
    """Return the layout of a matrix that `as_design` made from a table, and None for any other."""
    return Operator(matrix).layout


def formula_of(matrix: Matrix) -> Formula | None:
    """Return the learnt formula from which a matrix was made, if there is one."""
    layout = layout_of(matrix)
    return None if layout is None else layout.formula


def _is_expanded(X: Any) -> bool:
    """Return whether X is a matrix that a formula has made already."""
    return isinstance(X, Matrix) and formula_of(X) is not None


def _is_dense_array(X: Any) -> bool:
    """Return whether an X that is no frame is left for NumPy to read."""
    return not (isinstance(X, Matrix) or sp.issparse(X) or is_dask_array(X))


def _learn_formula(frame: Frame, formula: Any, unseen: str, weights: Any) -> tuple[Layout, Matrix]:
    if frame.n_rows == 0:
        raise ValueError("X must have at least one row")
    weights = checks.weights(weights, frame.n_rows)
    if isinstance(formula, Formula):
        with unreported():  # the fit to all the rows has said what there is to say
            learnt, matrix = learn(formula, frame, weights, probes=False)
    else:
        with unreported() as held:  # so that each topic comes once, however many terms raise it
            parsed = parse(formula, list(map(str, frame.names)), frame.n_rows)
            learnt, matrix = learn(parsed, frame, weights, probes=True)
        for topic, (message, category) in held.items():
            warn(topic, message, category)
    return Layout.of_formula(learnt, frame.allows_missing, unseen), matrix


def _match_frame(X: Any, layout: Layout | None, feature_names: NDArray[Any] | None) -> Matrix:
    """Encode a frame for a fit that had no formula, and that may have had no frame either."""
    frame = Frame(X, allows_missing=layout is not None and layout.imputes)
    if layout is None and feature_names is None:
        layout = Layout(frame.names, {}, by_name=False)
    elif layout is None:
        layout = Layout(np.asarray(feature_names).tolist(), {})
    return tables.encode_frame(frame, layout)
