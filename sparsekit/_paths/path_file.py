"""The fields of a path in a saved file."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.archives import Archive, Shape
from .._core.types import Floats
from .._design import Layout, formula_file
from ..families import Family
from ..families._cox import Baseline
from ..families._names import BY_NAME
from ..penalties import GroupLasso
from ..penalties import _names as penalties
from .criteria.record import NAMES, NOT_KEPT, Criteria

_ARRAYS = (
    *("lambdas", "coef_sparse", "intercept", "kkt", "converged", "deviance_explained"),
    *("groups", "n_iter", "n_screened", "multipliers", "feature_names", "classes", "group_weights"),
)
REFITTED = "all lambdas refitted"  # how the stop reason of a relaxed path begins, which marks one in an earlier file
_REFITTED = ("coef_sparse", "intercept", "kkt", "converged", "deviance_explained", "n_iter", "n_screened")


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


def fields(path: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """A path's arrays and metadata."""
    arrays = {name: getattr(path, name) for name in _ARRAYS} | {"null_above": np.float64(path._null_above)}
    if path._baseline is not None:
        arrays |= {f"baseline.{name}": value for name, value in path._baseline._asdict().items()}
    if (layout := path._layout) is not None:
        arrays |= layout_fields(layout)
    arrays |= {"scales": path._scales, "had_offset": np.True_ if path._had_offset else None}
    arrays["has_intercept"] = None if path._has_intercept is None else np.bool_(path._has_intercept)
    arrays["from_gram"] = np.True_ if path._from_gram else None
    arrays["support"] = None if path._support is None else path._support.astype(np.float64)
    metadata = {"stop_reason": path.stop_reason, "n_passes": int(path.n_passes)} | _describe(path.family)
    if (penalty := path.penalty) is not None:
        name = penalties.name_of(penalty)
        options = {option: getattr(penalty, option) for option in vars(penalties.BY_NAME[name]())}
        arrays["column_weights"] = options.pop("column_weights", None)
        metadata |= {"penalty": name, "penalty_options": options, "l1_ratio": path.l1_ratio}
        metadata["standardize"] = str(path.standardize)
    if (relaxed := path.relaxed) is not None:
        arrays |= {f"relaxed.{name}": getattr(relaxed, name) for name in _REFITTED}
        arrays["relaxed.log_jumps"] = None if relaxed._baseline is None else relaxed._baseline.log_jumps
        metadata["relaxed.stop_reason"] = relaxed.stop_reason
    for prefix, own in (("", path), ("relaxed.", relaxed))[: 1 + (relaxed is not None)]:
        criteria = own._criteria.for_saving()
        arrays |= {prefix + name: values for name, values in criteria.known.items()}
        metadata[f"{prefix}criteria_missing"] = criteria.reason
        metadata |= {f"{prefix}{name}_caution": caution for name, caution in criteria.cautions.items()}
    if layout is not None and layout.formula is not None:
        metadata["formula"] = formula_file.to_plain(layout.formula)
    return arrays, metadata


def layout_fields(layout: Layout, key: str = "frame") -> dict[str, Any]:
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


def _describe(family: Family) -> dict[str, Any]:
    for name, kind in BY_NAME.items():
        if type(family) is kind:
            return {"family": name, "family_options": {option: getattr(family, option) for option in vars(kind())}}
    return {"family": "custom", "family_name": family.name if type(family) is UnsavedFamily else type(family).__name__}


def read(archive: Archive) -> dict[str, Any]:
    """The arguments that rebuild a path, checked against each other."""
    lambdas, groups = archive.floats("lambdas", (None,)), _labels(archive, "groups", (None,))
    intercept, count, p = archive.floats("intercept"), len(lambdas), len(groups)
    if not (p and intercept.size and intercept.shape[:1] == (count,) and intercept.ndim <= 2):
        raise archive.error(f"{count} lambdas and {p} columns do not fit intercepts of shape {intercept.shape}")
    if (np.diff(lambdas) > 0).any() or lambdas[-1] < 0:
        raise archive.error("its lambdas do not decrease to 0 or above")
    K = intercept[0].size
    return {
        "family": _read_family(archive),
        "lambdas": lambdas,
        **_read_solutions(archive, "", intercept.shape, p * K),
        **_read_penalty(archive, groups),
        "groups": groups,
        "n_passes": archive.value("n_passes", int),
        "multipliers": archive.sparse("multipliers", (count, None)) if "multipliers" in archive else None,
        "feature_names": _labels(archive, "feature_names", (p,)) if "feature_names" in archive else None,
        "classes": _labels(archive, "classes", (max(K, 2),)) if "classes" in archive else None,
        "_null_above": float(archive.floats("null_above", (), finite=False)),
        "_baseline": _read_baseline(archive, count) if "baseline.times" in archive else None,
        "_layout": read_layout(archive, p) if "frame.names" in archive else None,
        "_scales": archive.floats("scales", (p,)) if "scales" in archive else None,
        "_had_offset": _flag(archive, "had_offset"),
        "_has_intercept": _flag(archive, "has_intercept") if "has_intercept" in archive else None,
        "_from_gram": _flag(archive, "from_gram"),
        "_support": archive.sparse("support", (count, p * K)) != 0 if "support" in archive else None,
    }


def read_relaxed(archive: Archive, path: dict[str, Any]) -> dict[str, Any] | None:
    """The arguments in which the relaxed path differs from the one that `read` gave, if there is one."""
    if "relaxed.intercept" not in archive:
        return None
    own = _read_solutions(archive, "relaxed.", path["intercept"].shape, path["coef_sparse"].shape[1])
    if (baseline := path["_baseline"]) is not None:
        log_jumps = archive.floats("relaxed.log_jumps", baseline.log_jumps.shape, finite=False)
        own["_baseline"] = baseline._replace(log_jumps=log_jumps)
    return own | {
        "multipliers": None,
        "penalty": GroupLasso(),
        "group_weights": np.zeros(len(np.unique(path["groups"]))),
    }


def _read_solutions(archive: Archive, prefix: str, shape: tuple[int, ...], width: int) -> dict[str, Any]:
    """``shape`` is that of the intercepts."""
    count = shape[0]
    return {
        "coef_sparse": archive.sparse(f"{prefix}coef_sparse", (count, width)),
        "intercept": archive.floats(f"{prefix}intercept", shape),
        "kkt": archive.floats(f"{prefix}kkt", (count,), finite=False),
        "converged": archive.mask(f"{prefix}converged", (count,)),
        "deviance_explained": archive.floats(f"{prefix}deviance_explained", (count,), finite=False),
        "stop_reason": archive.value(f"{prefix}stop_reason", str),
        "n_iter": archive.indices(f"{prefix}n_iter", (count,)),
        "n_screened": archive.indices(f"{prefix}n_screened", (count,)),
        "_criteria": _read_criteria(archive, prefix, count),
    }


def _read_criteria(archive: Archive, prefix: str, count: int) -> Criteria:
    known = {name: archive.floats(prefix + name, (count,), finite=False) for name in NAMES if prefix + name in archive}
    reason = archive.optional_value(f"{prefix}criteria_missing", str) or NOT_KEPT.reason
    cautions = {name: text for name in known if (text := archive.optional_value(f"{prefix}{name}_caution", str))}
    return Criteria(known, reason, cautions)


def _read_penalty(archive: Archive, groups: NDArray[Any]) -> dict[str, Any]:
    if (name := archive.optional_value("penalty", str)) is None:
        return {}
    options, scaling = archive.value("penalty_options", dict), archive.value("standardize", str)
    arrays = {"column_weights": archive.floats("column_weights", groups.shape)} if "column_weights" in archive else {}
    try:
        penalty = penalties.BY_NAME[name](**options, **arrays)
        standardize = {"False": False, "True": True, "groups": "groups"}[scaling]
    except (KeyError, TypeError, ValueError):
        raise archive.error(
            f"this sparsekit has no penalty {name!r} with {options} and standardize={scaling}"
        ) from None
    weights = archive.floats("group_weights", np.unique(groups).shape, finite=False)
    ratio = archive.value("l1_ratio", float)
    return {"penalty": penalty, "l1_ratio": ratio, "standardize": standardize, "group_weights": weights}


def _flag(archive: Archive, name: str) -> bool:
    return name in archive and bool(archive.mask(name, ()))


def _labels(archive: Archive, name: str, shape: Shape) -> NDArray[Any]:
    return archive.array(name, "biufUSMm", shape)


def _read_family(archive: Archive) -> Family:
    name = archive.value("family", str)
    if name == "custom":
        return UnsavedFamily(archive.value("family_name", str))
    options = archive.value("family_options", dict)
    try:
        return BY_NAME[name](**options)
    except (KeyError, TypeError, ValueError):
        raise archive.error(f"this sparsekit has no family {name!r} with the options {options}") from None


def _read_baseline(archive: Archive, count: int) -> Baseline:
    times = archive.floats("baseline.times", (None,))
    strata = _labels(archive, "baseline.strata", (None,)) if "baseline.strata" in archive else None
    time_strata = archive.indices("baseline.time_strata", times.shape, below=1 if strata is None else len(strata))
    return Baseline(times, time_strata, strata, archive.floats("baseline.log_jumps", (count, len(times)), finite=False))


def read_layout(archive: Archive, p: int, key: str = "frame") -> Layout:
    names = _labels(archive, f"{key}.names", (None,)).tolist()
    factors = archive.indices(f"{key}.factors", (None,), below=len(names)).tolist()
    gaps = archive.indices(f"{key}.gaps", (None,), below=len(names)).tolist() if f"{key}.gaps" in archive else []
    unused = {column: name for column in factors if (name := f"{key}.unused.{column}") in archive}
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
