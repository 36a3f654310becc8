"""Warnings, and the error for a missing extra."""

import importlib
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType, ModuleType

Held = dict[str, tuple[str, type[Warning]]]  # the message and the category of a warning, by topic

_INNER_PACKAGES = ("sparsekit", "contextlib")  # a warning is never attributed to a line in these
_held: ContextVar[Held | None] = ContextVar("sparsekit_warnings", default=None)


class MissingValueError(ValueError):
    """A matrix holds a NaN, which a front end may offer to impute."""


class ConvergenceWarning(UserWarning):
    """A fit stopped before its certificate reached the tolerance."""


def warn(topic: str, message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the line that called into the package, unless warnings are being held. This is the only way to warn."""
    held = _held.get()
    if held is not None:
        held.setdefault(topic, (message, category))
        return
    frame: FrameType | None = sys._getframe()
    depth = 1
    while frame is not None and _package_of(frame) in _INNER_PACKAGES:
        frame = frame.f_back
        depth += 1
    warnings.warn(message, category, stacklevel=depth)


def _package_of(frame: FrameType) -> str:
    return frame.f_globals.get("__name__", "").partition(".")[0]


@contextmanager
def unreported() -> Iterator[Held]:
    """Hold back the first warning on each topic, and drop the rest. Unlike a warning filter, it is thread-safe."""
    held: Held = {}
    token = _held.set(held)
    try:
        yield held
    finally:
        _held.reset(token)


def listed(items: Sequence[str], most: int = 5) -> str:
    """Return the first few of one or more items as words for a message, such as "a, b and 3 more"."""
    shown = list(items[:most])
    if len(items) > most:
        shown.append(f"{len(items) - most} more")
    if len(shown) == 1:
        return shown[0]
    return f"{', '.join(shown[:-1])} and {shown[-1]}"


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}, from the '{extra}' extra: "
            f'run pip install ".[{extra}]" in the sparsekit checkout'
        ) from error
