"""The caller's own variables and functions, as a formula finds them and keeps them."""

import sys
from copy import deepcopy
from importlib import import_module
from types import FrameType, ModuleType
from typing import Any, NamedTuple

_NOT_THE_CALLER = ("sparsekit", "sklearn", "joblib", "contextlib")
_WORKERS = ("multiprocessing", "threading", "concurrent", "distributed")


class ModuleName(NamedTuple):
    """Stands for one of the caller's modules, which could not be pickled."""

    name: str


def callers_variables() -> dict[str, Any] | None:
    """Return the variables in view at the line that called into the package, or None if a pool's worker called."""
    frame: FrameType | None = sys._getframe()
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package in _WORKERS:
            return None
        if package not in _NOT_THE_CALLER:
            return {**frame.f_globals, **frame.f_locals}
        frame = frame.f_back
    return None


def snapshot(value: Any) -> Any:
    """Return a copy, so that a later change to a list or an array leaves the fit as it was."""
    if isinstance(value, ModuleType):
        return ModuleName(value.__name__)
    try:
        return deepcopy(value)
    except Exception:  # an object may refuse in any way, as one that holds a lock or a file does
        return value


def with_modules(scope: dict[str, Any] | None) -> dict[str, Any] | None:
    """Return a scope of snapshots with each module in place of its name."""
    if scope is None:
        return None
    return {name: import_module(kept.name) if isinstance(kept, ModuleName) else kept for name, kept in scope.items()}
