"""Reading a saved result of any kind."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from .._convex import read_convex_fit
from .._core import archives
from .._genetics import PolygenicScore, read_polygenic_score
from .._paths import Path, UnsavedFamily, read_path
from .._relu import ConvexReLUFit, read_convex_relu_fit
from .._selection import CrossValidation, read_cross_validation
from ..families import Family

# Each reader is listed under the kind that the result's `save` writes in the header.
_READERS: dict[str, Callable[[archives.Archive], Any]] = {
    "ConvexFit": read_convex_fit,
    "ConvexReLUFit": read_convex_relu_fit,
    "CrossValidation": read_cross_validation,
    "Path": read_path,
    "PolygenicScore": read_polygenic_score,
}


def load(file: archives.File, *, family: Family | None = None) -> Any:
    """Read a result written by its ``save`` method, in this release or an earlier one.

    The file holds no pickle, so loading it runs no code.

    Parameters
    ----------
    file : str or path-like
        The name that was given to ``save``.
    family : Family, optional
        For a path fitted with a user's own family, that family. Without it such a path predicts only the link.

    Returns
    -------
    object
        A result of the class that was saved.

    Raises
    ------
    ValueError
        If the file is damaged, was not saved by sparsekit, or is in a later release's format.
    """
    if not (family is None or isinstance(family, Family)):
        raise TypeError(f"family must be an instance of sparsekit.families.Family, not {family!r}")
    with archives.read(file) as archive:
        if archive.kind not in _READERS:
            raise archive.error(f"it holds a {archive.kind!r}, which this sparsekit does not know: upgrade")
        result = _READERS[archive.kind](archive)
        return result if family is None else _with_family(result, family, archive)


def _with_family(result: Any, family: Family, archive: archives.Archive) -> Any:
    """Return the result with a user's family in place of the stand-in that its path was read with."""
    holds_a_path = isinstance(result, ConvexReLUFit | CrossValidation | PolygenicScore)
    path = result.path if holds_a_path else result
    if not (isinstance(path, Path) and isinstance(path.family, UnsavedFamily)):
        raise archive.error("family must not be given, since it was not fitted with a user's own")
    if path.family.name != type(family).__name__:
        raise archive.error(f"it was fitted with the family {path.family.name}, not {type(family).__name__}")
    path = replace(path, family=family)
    return replace(result, path=path) if holds_a_path else path
