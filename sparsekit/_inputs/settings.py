"""The arguments that say how to walk a path."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._core import checks
from .._core.types import Floats
from .coefficients import Coefficients, shape_of

_SCREENING_RULES = ("pivot", "strong", "edpp", None)
_BYTES_PER_LAMBDA = 500.0  # the least that a path keeps for each fit
_MOST_SWEEPS = 2**31 - 1  # which every compiled counter can hold


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Each field is the argument of `grpnet` of that name, with its default. A fit takes what `checked` returns."""

    lambdas: Any = None  # once checked, a decreasing array or None
    n_lambdas: int = 100
    min_ratio: float | str | None = None
    max_active: int | None = None
    relax: bool = False
    tol: float = 1e-4
    max_iter: int = 10_000
    screen: str | None = "pivot"
    warm_start: Coefficients | None = None
    n_threads: int | None = None
    progress: bool | None = None

    def checked(self) -> "Settings":
        """Return the settings in plain types, or raise an error that names the first bad one."""
        lambdas = None if self.lambdas is None else _decreasing(self.lambdas)
        n_lambdas = checks.integer("n_lambdas", self.n_lambdas, 1)
        max_active = None if self.max_active is None else checks.integer("max_active", self.max_active)
        if lambdas is not None:  # all of them are fitted
            n_lambdas = len(lambdas)
            max_active = None
        checks.fits_in_memory(f"a path with n_lambdas={n_lambdas}", _BYTES_PER_LAMBDA * n_lambdas, "ask for fewer")
        if not (self.warm_start is None or isinstance(self.warm_start, Coefficients)):
            raise TypeError(f"warm_start must be a Path, not {type(self.warm_start).__name__}")
        return Settings(
            lambdas=lambdas,
            n_lambdas=n_lambdas,
            min_ratio=_checked_ratio(self.min_ratio),
            max_active=max_active,
            relax=checks.flag("relax", self.relax),
            tol=checks.number("tol", self.tol, strict=True),
            max_iter=min(checks.integer("max_iter", self.max_iter, 1), _MOST_SWEEPS),
            screen=checks.choice("screen", self.screen, _SCREENING_RULES),
            warm_start=self.warm_start,
            n_threads=None if self.n_threads is None else checks.integer("n_threads", self.n_threads, 1),
            progress=None if self.progress is None else checks.flag("progress", self.progress),
        )

    def on_grid(self, lambdas: Floats) -> "Settings":
        """Return the settings for fitting all of these decreasing lambdas."""
        return replace(self, lambdas=lambdas, n_lambdas=len(lambdas), max_active=None)

    def check_warm_start(self, shape: tuple[int, ...]) -> None:
        """Refuse a warm start whose coefficients at one lambda do not have this shape."""
        if self.warm_start is not None and (found := shape_of(self.warm_start)) != shape:
            raise ValueError(f"warm_start has coefficients of shape {found}, but this fit has {shape}")


def _decreasing(given: Any) -> Floats:
    lambdas = checks.floats("lambdas", given)
    if lambdas.ndim > 1 or lambdas.size == 0:
        raise ValueError(f"lambdas must be a number or a sequence of them, but has shape {lambdas.shape}")
    checks.reject("lambdas", lambdas, lambdas < 0, "not be negative")
    return -np.sort(-lambdas.ravel())


def _checked_ratio(min_ratio: float | str | None) -> float | str | None:
    if isinstance(min_ratio, str) and min_ratio != "auto":
        raise ValueError(f'min_ratio must be a number, "auto" or None, not {min_ratio!r}')
    if isinstance(min_ratio, str | None):
        return min_ratio
    return checks.number("min_ratio", min_ratio, 0, 1, strict=True)
