"""The fields of a path in a saved file. docs/saving.md describes the format."""

from collections.abc import Callable
from math import prod
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._core.archives import Archive, Shape
from .._core.types import Floats
from .._design import Layout, formula_file
from ..families import Family
from ..families._internal import Baseline, is_built_in, name_and_options, rebuild_family
from ..penalties import GroupLasso
from ..penalties import _internal as penalties
from .criteria.record import NAMES, NOT_KEPT, Criteria
from .fields import PathFields

# How commit 09ed5b7 began the stop reason of a relaxed path. Its files and pickles have no other mark of one.
_OLD_RELAXED_MARK = "all lambdas refitted"


class UnsavedFamily(Family):
    """Stands for a user's own family in a loaded path, because a file holds no code."""

    def __init__(self, name: str) -> None:
        self.name = name

    def check(self, y: Any) -> Any:
        raise ValueError(
            f"this path was fitted with the family {self.name}, whose code is not in the file: "
            f"use sparsekit.load(file, family={self.name}(...))"
        )

    def inverse_link(self, eta: Floats) -> Floats:
        raise ValueError(
            f"this path was fitted with the family {self.name}, whose code is not in the file: "
            f'use sparsekit.load(file, family={self.name}(...)), or predict with kind="link"'
        )


class _Sizes(NamedTuple):
    """The sizes against which a path's arrays are checked."""

    L: int
    p: int
    responses: tuple[int, ...]  # empty, or (K,)

    @property
    def K(self) -> int:
        return prod(self.responses)


class _Field(NamedTuple):
    """An attribute of a path that is saved as one array, under its name without any leading underscore.

    If it ``is_optional``, it is left out when it has its default. A relaxed path has its own if it ``is_refitted``.
    """

    name: str
    read: Callable[[Archive, str, _Sizes], Any]
    is_optional: bool = False
    is_refitted: bool = False


def _each_lambda(archive: Archive, key: str, sizes: _Sizes) -> Floats:
    return archive.floats(key, (sizes.L,), finite=False)


def _counts(archive: Archive, key: str, sizes: _Sizes) -> NDArray[Any]:
    return archive.indices(key, (sizes.L,))


def _coefficients(archive: Archive, key: str, sizes: _Sizes) -> sp.csr_array:
    return archive.sparse(key, (sizes.L, sizes.p * sizes.K))


def _flag(archive: Archive, key: str, sizes: _Sizes | None = None) -> bool:
    return key in archive and bool(archive.mask(key, ()))


def _labels(archive: Archive, key: str, shape: Shape) -> NDArray[Any]:
    return archive.array(key, "biufUSMm", shape)


_FIELDS = (
    _Field("lambdas", lambda archive, key, sizes: archive.floats(key, (sizes.L,))),
    _Field("coef_sparse", _coefficients, is_refitted=True),
    _Field("intercept", lambda archive, key, sizes: archive.floats(key, (sizes.L, *sizes.responses)), is_refitted=True),
    _Field("kkt", _each_lambda, is_refitted=True),
    _Field("converged", lambda archive, key, sizes: archive.mask(key, (sizes.L,)), is_refitted=True),
    _Field("deviance_explained", _each_lambda, is_refitted=True),
    _Field("groups", lambda archive, key, sizes: _labels(archive, key, (sizes.p,))),
    _Field("n_iter", _counts, is_refitted=True),
    _Field("n_screened", _counts, is_refitted=True),
    _Field("multipliers", lambda archive, key, sizes: archive.sparse(key, (sizes.L, None)), is_optional=True),
    _Field("feature_names", lambda archive, key, sizes: _labels(archive, key, (sizes.p,)), is_optional=True),
    _Field("classes", lambda archive, key, sizes: _labels(archive, key, (max(sizes.K, 2),)), is_optional=True),
    _Field("_null_above", lambda archive, key, sizes: float(archive.floats(key, (), finite=False))),
    _Field("_scales", lambda archive, key, sizes: archive.floats(key, (sizes.p,)), is_optional=True),
    _Field("_had_offset", _flag, is_optional=True),
    _Field("_has_intercept", _flag, is_optional=True),
    _Field("_from_gram", _flag, is_optional=True),
    _Field("_support", lambda archive, key, sizes: _coefficients(archive, key, sizes) != 0, is_optional=True),
)


def fields(path: PathFields, relaxed: PathFields | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the arrays and the metadata of a path and its relaxed path. An array that is None is not written."""
    arrays = {field.name.lstrip("_"): _array_of(path, field) for field in _FIELDS}
    metadata: dict[str, Any] = {"n_passes": int(path.n_passes)}
    metadata |= _describe_family(path.family)
    _add_outcome(path, "", arrays, metadata)
    _add_penalty(path, arrays, metadata)
    if path._baseline is not None:
        arrays |= {f"baseline.{name}": value for name, value in path._baseline._asdict().items()}
    if path._layout is not None:
        arrays |= layout_fields(path._layout)
        if path._layout.formula is not None:
            metadata["formula"] = formula_file.to_plain(path._layout.formula)
    if relaxed is not None:
        arrays |= {f"relaxed.{field.name}": _array_of(relaxed, field) for field in _FIELDS if field.is_refitted}
        arrays["relaxed.log_jumps"] = None if relaxed._baseline is None else relaxed._baseline.log_jumps
        _add_outcome(relaxed, "relaxed.", arrays, metadata)
    return arrays, metadata


def _array_of(path: PathFields, field: _Field) -> Any:
    value = getattr(path, field.name)
    if field.is_optional and value is getattr(PathFields, field.name):
        return None
    if sp.issparse(value):
        return value.astype(np.float64, copy=False)
    return np.asarray(value) if isinstance(value, bool | float) else value


def _add_outcome(path: PathFields, prefix: str, arrays: dict[str, Any], metadata: dict[str, Any]) -> None:
    """Add the stop reason and the criteria."""
    metadata[f"{prefix}stop_reason"] = path.stop_reason
    criteria = path._criteria.for_saving()
    arrays |= {prefix + name: values for name, values in criteria.known.items()}
    metadata[f"{prefix}criteria_missing"] = criteria.reason
    metadata |= {f"{prefix}{name}_caution": caution for name, caution in criteria.cautions.items()}


def _add_penalty(path: PathFields, arrays: dict[str, Any], metadata: dict[str, Any]) -> None:
    arrays["group_weights"] = path.group_weights
    if path.penalty is None:
        return
    name = penalties.name_of(path.penalty)
    options = {option: getattr(path.penalty, option) for option in vars(penalties.BY_NAME[name]())}
    for parameter in penalties.traits_of(path.penalty).column_parameters:
        arrays[parameter] = options.pop(parameter)
    metadata |= {"penalty": name, "penalty_options": options, "l1_ratio": path.l1_ratio}
    metadata["standardize"] = str(path.standardize)


def layout_fields(layout: Layout, key: str = "frame") -> dict[str, Any]:
    """Return the arrays that a file keeps of a table's layout, under names that begin with ``key``."""
    return {
        f"{key}.names": layout.names,
        f"{key}.factors": np.array(list(layout.levels), np.intp),
        **{f"{key}.levels.{column}": levels for column, levels in layout.levels.items()},
        **{f"{key}.unused.{column}": levels for column, levels in (layout.unused or {}).items()},
        f"{key}.means": layout.means,
        f"{key}.gaps": np.array(layout.gaps, np.intp) if layout.gaps else None,
        f"{key}.unseen_zero": np.True_ if layout.unseen == "zero" else None,
        f"{key}.by_position": None if layout.by_name else np.True_,
    }


def _describe_family(family: Family) -> dict[str, Any]:
    if is_built_in(family):
        name, options = name_and_options(family)
        return {"family": name, "family_options": options}
    own_name = family.name if isinstance(family, UnsavedFamily) else type(family).__name__
    return {"family": "custom", "family_name": own_name}


def read(archive: Archive) -> dict[str, Any]:
    """Return the arguments that rebuild a path, checked against each other."""
    sizes = _read_sizes(archive)
    found: dict[str, Any] = {"family": _read_family(archive)}
    for field in _FIELDS:
        key = field.name.lstrip("_")
        if key in archive or not field.is_optional:
            found[field.name] = field.read(archive, key, sizes)
    found |= _read_outcome(archive, "", sizes.L)
    found |= _read_penalty(archive, found["groups"])
    found["n_passes"] = archive.value("n_passes", int)
    found["_baseline"] = _read_baseline(archive, sizes.L) if "baseline.times" in archive else None
    found["_layout"] = read_layout(archive, sizes.p) if "frame.names" in archive else None
    found.setdefault("_support", guessed_support(found["stop_reason"], found["coef_sparse"]))
    return found


def read_relaxed(archive: Archive, path: dict[str, Any]) -> dict[str, Any] | None:
    """Return the arguments in which the relaxed path differs from the one that `read` gave, if there is one."""
    if "relaxed.intercept" not in archive:
        return None
    sizes = _read_sizes(archive)
    own = {field.name: field.read(archive, f"relaxed.{field.name}", sizes) for field in _FIELDS if field.is_refitted}
    own |= _read_outcome(archive, "relaxed.", sizes.L)
    if (baseline := path["_baseline"]) is not None:
        log_jumps = archive.floats("relaxed.log_jumps", baseline.log_jumps.shape, finite=False)
        own["_baseline"] = baseline._replace(log_jumps=log_jumps)
    no_weights = np.zeros(len(np.unique(path["groups"])))
    return own | {"multipliers": None, "penalty": GroupLasso(), "group_weights": no_weights}


def guessed_support(stop_reason: str, coef_sparse: sp.csr_array) -> sp.csr_array | None:
    """Return the coefficients that a relaxed path of an earlier release was free to move, or None for another path."""
    return coef_sparse != 0 if stop_reason.startswith(_OLD_RELAXED_MARK) else None


def _read_sizes(archive: Archive) -> _Sizes:
    lambdas = archive.floats("lambdas", (None,))
    p = len(_labels(archive, "groups", (None,)))
    intercept = archive.floats("intercept")
    if not (p and intercept.size and intercept.shape[:1] == lambdas.shape and intercept.ndim <= 2):
        raise archive.error(f"{len(lambdas)} lambdas and {p} columns do not fit intercepts of shape {intercept.shape}")
    if (np.diff(lambdas) > 0).any() or lambdas[-1] < 0:
        raise archive.error("its lambdas do not decrease to 0 or above")
    return _Sizes(len(lambdas), p, intercept.shape[1:])


def _read_outcome(archive: Archive, prefix: str, count: int) -> dict[str, Any]:
    """Return the stop reason and the criteria."""
    return {
        "stop_reason": archive.value(f"{prefix}stop_reason", str),
        "_criteria": _read_criteria(archive, prefix, count),
    }


def _read_criteria(archive: Archive, prefix: str, count: int) -> Criteria:
    known = {name: archive.floats(prefix + name, (count,), finite=False) for name in NAMES if prefix + name in archive}
    reason = archive.optional_value(f"{prefix}criteria_missing", str) or NOT_KEPT.reason
    cautions = {name: text for name in known if (text := archive.optional_value(f"{prefix}{name}_caution", str))}
    return Criteria(known, reason, cautions)


def _read_penalty(archive: Archive, groups: NDArray[Any]) -> dict[str, Any]:
    """Return the penalty with its weights and scaling, or nothing for a file of the first release."""
    name = archive.optional_value("penalty", str)
    if name is None:
        return {}
    options = archive.value("penalty_options", dict)
    scaling = archive.value("standardize", str)
    kind = penalties.BY_NAME.get(name)
    parameters = () if kind is None else penalties.traits_of(kind()).column_parameters
    arrays = {parameter: archive.floats(parameter, groups.shape) for parameter in parameters if parameter in archive}
    try:
        penalty = penalties.BY_NAME[name](**options, **arrays)
        standardize = {"False": False, "True": True, "groups": "groups"}[scaling]
    except (KeyError, TypeError, ValueError):
        message = f"this sparsekit has no penalty {name!r} with {options} and standardize={scaling}"
        raise archive.error(message) from None
    weights = archive.floats("group_weights", np.unique(groups).shape, finite=False)
    ratio = archive.value("l1_ratio", float)
    return {"penalty": penalty, "l1_ratio": ratio, "standardize": standardize, "group_weights": weights}


def _read_family(archive: Archive) -> Family:
    name = archive.value("family", str)
    if name == "custom":
        return UnsavedFamily(archive.value("family_name", str))
    options = archive.value("family_options", dict)
    try:
        return rebuild_family(name, options)
    except ValueError as error:
        raise archive.error(str(error)) from None


def _read_baseline(archive: Archive, count: int) -> Baseline:
    times = archive.floats("baseline.times", (None,))
    strata = _labels(archive, "baseline.strata", (None,)) if "baseline.strata" in archive else None
    time_strata = archive.indices("baseline.time_strata", times.shape, below=1 if strata is None else len(strata))
    return Baseline(times, time_strata, strata, archive.floats("baseline.log_jumps", (count, len(times)), finite=False))


def read_layout(archive: Archive, p: int, key: str = "frame") -> Layout:
    """Return the layout that `layout_fields` wrote, which must encode to p columns."""
    names = _labels(archive, f"{key}.names", (None,)).tolist()
    factors = archive.indices(f"{key}.factors", (None,), below=len(names)).tolist()
    gaps = []
    if f"{key}.gaps" in archive:
        gaps = archive.indices(f"{key}.gaps", (None,), below=len(names)).tolist()
    unused = {column: f"{key}.unused.{column}" for column in factors if f"{key}.unused.{column}" in archive}
    layout = Layout(
        names,
        levels={column: _labels(archive, f"{key}.levels.{column}", (None,)).tolist() for column in factors},
        unused={column: _labels(archive, name, (None,)).tolist() for column, name in unused.items()},
        unseen="zero" if _flag(archive, f"{key}.unseen_zero") else "error",
        means=archive.floats(f"{key}.means", (len(names),)) if gaps or f"{key}.means" in archive else None,
        gaps=tuple(gaps),
        by_name=not _flag(archive, f"{key}.by_position"),
    )
    if (plain := archive.optional_value("formula", dict)) is not None:
        try:
            layout = Layout.of_formula(formula_file.from_plain(plain), layout.means is not None, layout.unseen)
        except ValueError as error:
            raise archive.error(f"its formula is refused: {error}") from None
    if layout.widths.sum() != p:
        raise archive.error(f"the columns and levels of its frame do not make {p} columns")
    return layout
