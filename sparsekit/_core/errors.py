"""Warnings, and the error for a missing extra."""

import importlib
from types import ModuleType


class ConvergenceWarning(UserWarning):
    """A fit stopped before its certificate reached the tolerance."""


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, from the '{extra}' extra: "
            f'run pip install ".[{extra}]" in the sparsekit checkout'
        ) from error
