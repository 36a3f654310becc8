"""Reading a saved result of any kind."""

from collections.abc import Callable
from typing import Any

from . import _archive
from ._convex_regression import ConvexFit

_READERS: dict[str, Callable[[_archive.Archive], Any]] = {
    "ConvexFit": ConvexFit._from_archive,
}


def load(file: _archive.File) -> Any:
    """Read a result written by its ``save`` method, in this release or an earlier one.

    The file holds no pickle, so loading it runs no code.

    Parameters
    ----------
    file : str or path-like
        The name that was given to ``save``.

    Returns
    -------
    object
        A result of the class that was saved.

    Raises
    ------
    ValueError
        If the file is damaged, was not saved by sparsekit, or is in a later release's format.
    """
    with _archive.read(file) as archive:
        if archive.kind not in _READERS:
            raise archive.error(f"it holds a {archive.kind!r}, which this sparsekit does not know: upgrade")
        return _READERS[archive.kind](archive)
