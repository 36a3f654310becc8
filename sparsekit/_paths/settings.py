"""How a path is to be walked."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core import checks
from .._solver.screening import RULES
from .path import Path


@dataclass
class Settings:
    """The arguments that say how to walk the path, checked."""

    lambdas: Any
    n_lambdas: int
    min_ratio: float | str | None
    tol: float
    max_iter: int
    screen: str | None
    warm_start: Path | None
    progress: bool | None
    n_threads: int | None
    max_active: int | None = None
    relax: bool = False

    def __post_init__(self) -> None:
        if self.lambdas is not None:
            lambdas = checks.floats("lambdas", self.lambdas)
            if lambdas.ndim > 1 or lambdas.size == 0:
                raise ValueError(f"lambdas must be a number or a sequence of them, but has shape {lambdas.shape}")
            checks.reject("lambdas", lambdas, lambdas < 0, "not be negative")
            self.lambdas = -np.sort(-lambdas.ravel())
        self.n_lambdas = checks.integer("n_lambdas", self.n_lambdas, 1)
        if self.lambdas is not None:
            self.n_lambdas = len(self.lambdas)
        checks.fits_in_memory(f"a path with n_lambdas={self.n_lambdas}", 500.0 * self.n_lambdas, "ask for fewer")
        if isinstance(self.min_ratio, str) and self.min_ratio != "auto":
            raise ValueError(f'min_ratio must be a number, "auto" or None, not {self.min_ratio!r}')
        if not isinstance(self.min_ratio, str | None):
            self.min_ratio = checks.number("min_ratio", self.min_ratio, 0, 1, strict=True)
        if self.max_active is not None:
            most = checks.integer("max_active", self.max_active)
            self.max_active = most if self.lambdas is None else None
        self.relax = checks.flag("relax", self.relax)
        self.tol = checks.number("tol", self.tol, strict=True)
        self.max_iter = min(checks.integer("max_iter", self.max_iter, 1), 2**31 - 1)
        checks.choice("screen", self.screen, RULES)
        if self.n_threads is not None:
            checks.integer("n_threads", self.n_threads, 1)
        if self.progress is not None:
            checks.flag("progress", self.progress)
        if not (self.warm_start is None or isinstance(self.warm_start, Path)):
            raise TypeError(f"warm_start must be a Path, not {type(self.warm_start).__name__}")

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Settings":
        return cls(**{name: arguments[name] for name in cls.__annotations__ if name in arguments})

    def check_warm_start(self, shape: tuple[int, ...]) -> None:
        if self.warm_start is not None and self.warm_start._shape != shape:
            raise ValueError(f"warm_start has coefficients of shape {self.warm_start._shape}, but this fit has {shape}")
