"""formulaic's transforms that learn from the rows: splines, polynomials, centres and scales."""

from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np

from ..._core.errors import import_extra, warn
from ..._core.types import Floats

SCALINGS = ("center", "scale", "standardize")
STATEFUL = ("bs", "cr", "cs", "cc", "poly", *SCALINGS)

# These limits were chosen by hand.
_MOST_COLUMNS = 1000  # of one spline or polynomial
_DISTINCT_DIGITS = 12  # values that agree to this many digits of their range differ only by rounding
_MOST_STEPS = 400  # in a cycle of discrete values, such as the days of a year
_STEP_TOLERANCE = 1e-3  # the share of a step by which such values may be off their grid

_WHOLE_CYCLES = (1, 2 * np.pi, 7, 12, 24, 52, 60, 360, 365)  # data with such a range hold both ends of the cycle
_CUBIC_OPTIONS = ("df", "knots", "lower_bound", "upper_bound", "constraints")
# The options that follow each transform's column, in order.
_POSITIONAL = {
    "bs": ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound", "extrapolation"),
    "cr": _CUBIC_OPTIONS,
    "cs": _CUBIC_OPTIONS,
    "cc": _CUBIC_OPTIONS,
    "poly": ("degree", "raw"),
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "standardize": ("center", "rescale", "ddof"),
}


class _WatchedState(dict[Any, Any]):
    """A state that knows whether the transform looked at it."""

    was_read = False

    def __getitem__(self, key: Any) -> Any:
        self.was_read = True
        return super().__getitem__(key)

    def get(self, key: Any, default: Any = None) -> Any:
        self.was_read = True
        return super().get(key, default)


class Memory:
    """The ``states`` of an expression's transforms, by a key for each call. They change only while ``learning``."""

    def __init__(self, states: dict[str, Any], learning: bool) -> None:
        self._states = states
        self._learning = learning

    def call(self, key: str, transform: str | Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
        """Apply one of the listed transforms, given by name, or any other that follows formulaic's protocol."""
        if self._learning:
            return _apply(transform, self._states.setdefault(key, {}), arguments, options)
        learnt = self._states.get(key, {})
        state = _WatchedState(deepcopy(learnt))
        result = _apply(transform, state, arguments, options)
        is_ignored = isinstance(transform, str) and learnt and not state.was_read
        if is_ignored or _outline(state) != _outline(learnt):
            raise ValueError(
                "what the fit learnt of it, such as knots or a centre, is missing or is not in the form that this "
                "version of formulaic reads. Fit again, or install the version of formulaic that made the fit"
            )
        return result


def _outline(state: Any) -> Any:
    """Return which entries a state has. A transform that learns anew adds to them."""
    if isinstance(state, dict):
        return {key: _outline(value) for key, value in state.items()}
    return state is None


def _apply(
    transform: str | Callable[..., Any], state: dict[str, Any], arguments: tuple[Any, ...], options: dict[str, Any]
) -> Any:
    """Call a transform, which fills in an empty ``state`` and otherwise follows it."""
    if not isinstance(transform, str):
        return transform(*arguments, **options, _state=state)
    name = transform
    if not arguments:
        raise TypeError(f"{name} takes a column as its first argument")
    x = np.asarray(arguments[0], np.float64)
    options = _by_name(name, arguments[1:], options)
    function = import_extra("formulaic.transforms", "formula").TRANSFORMS[name]
    if name == "poly" and not options.get("raw"):
        return _polynomial(function, x, state, options)
    if name in ("scale", "standardize") and _is_without_spread(name, x, state, options):
        return np.zeros_like(x)
    if name == "bs":
        options = _spline_options(x, options)
    if name == "cc" and not state:
        _warn_of_short_cycle(x, options.get("lower_bound"), options.get("upper_bound"))
    return function(x, **options, _state=state)


def _by_name(name: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> dict[str, Any]:
    """Return all the options of a call as keywords, once their sizes are checked."""
    names = _POSITIONAL[name]
    if len(arguments) > len(names) or not options.keys().isdisjoint(names[: len(arguments)]):
        raise TypeError(f"{name} takes one column, and then its options, each once")
    options = dict(zip(names, arguments, strict=False)) | options
    for size in (options.get("df", 0), options.get("degree", 0)):
        if np.ndim(size):
            raise TypeError(f"{name} takes one column: for a surface, write {name}(a, ...):{name}(b, ...)")
        if size is not None and size > _MOST_COLUMNS:
            raise ValueError(f"df and degree must be at most {_MOST_COLUMNS}")
    return options


def _spline_options(x: Floats, options: dict[str, Any]) -> dict[str, Any]:
    """Return options that make a B-spline level beyond its bounds, with its knots in order and within them."""
    options = {"extrapolation": "clip"} | options
    if options.get("knots") is None or not len(options["knots"]):
        return options
    knots = sorted(map(float, options["knots"]))
    options["knots"] = knots
    # Once the state has bounds, formulaic reads those instead.
    if options.get("lower_bound") is None and knots[0] < x.min(initial=np.inf):
        options["lower_bound"] = knots[0]
    if options.get("upper_bound") is None and knots[-1] > x.max(initial=-np.inf):
        options["upper_bound"] = knots[-1]
    return options


def _count_distinct(x: Floats) -> int:
    spread = np.ptp(x)
    return len(np.unique(np.round((x - x.min()) / spread, _DISTINCT_DIGITS))) if spread else 1


def _limit_degree(x: Floats, degree: int, state: dict[str, Any]) -> None:
    """Warn if x has too few distinct values for this degree, and note in the state the highest that it allows."""
    count = _count_distinct(x)
    if count <= degree:
        state["highest_degree"] = count - 1
        warn(
            "few values",
            f"formula has a poly of degree {degree} on a column with {count} distinct values, so the degrees above "
            f"{count - 1} are left at zero: lower the degree, or make the column a factor with C",
        )


def _polynomial(function: Callable[..., Any], x: Floats, state: dict[str, Any], options: dict[str, Any]) -> Any:
    """Return orthogonal polynomials. A degree that the fit's rows cannot determine is zero, not rounding scaled up."""
    degree = options.get("degree", 1)
    if not state and np.isfinite(x).all():
        _limit_degree(x, degree, state)
    highest = state.get("highest_degree") if "highest_degree" in state else degree
    columns = np.asarray(function(x, **options | {"degree": highest}, _state=state))
    columns = np.pad(columns, ((0, 0), (0, degree - highest)))
    names = tuple(str(power + 1) for power in range(degree))
    return import_extra("formulaic", "formula").FactorValues(columns, column_names=names)


def _is_without_spread(name: str, x: Floats, state: dict[str, Any], options: dict[str, Any]) -> bool:
    """Return whether the fit's rows, once centred, would be divided by a spread that is zero but for rounding."""
    learns_both = all(options.get(option, True) is True for option in ("center", "scale", "rescale"))
    if not state and learns_both and x.ndim == 1 and np.ptp(x) == 0:
        state["is_constant"] = True
        warn("few values", f"formula applies {name} to a column that is constant, so it is left at zero: drop the term")
    return "is_constant" in state and bool(state["is_constant"])


def _warn_of_short_cycle(x: Floats, lower: float | None, upper: float | None) -> None:
    """Warn if a cyclic spline would make one point of the first and the last of some discrete values, such as hours."""
    values = np.unique(x)
    if len(values) < 3 or (lower is not None and upper is not None):
        return
    first = values[0]
    last = values[-1]
    ends_with_data = lower in (None, first) and upper in (None, last)
    if not ends_with_data or np.isclose(last - first, _WHOLE_CYCLES).any():
        return
    step = np.diff(values).min()
    steps = (values - first) / step
    if steps[-1] <= _MOST_STEPS and np.allclose(steps, steps.round(), rtol=0, atol=_STEP_TOLERANCE):
        warn(
            "cycle",
            f"formula has a cc on values from {first:g} to {last:g}, and takes these two for the same point of the "
            f"cycle: give the cycle's ends, such as lower_bound={first:g}, upper_bound={last + step:g}",
        )
