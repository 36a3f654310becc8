"""NumPy as sparsekit would see it on Windows before NumPy 2, where a Python integer becomes an int32.

``pytest -p narrow_integers`` runs any tests that way.
"""

import importlib
import pkgutil
import sys

import numpy as np
import pytest

import sparsekit

CONSTRUCTORS = ("arange", "array", "asarray", "full", "append", "concatenate", "repeat", "tile", "cumsum", "where")


def is_wide(value):
    if isinstance(value, list | tuple):
        return any(map(is_wide, value))
    if isinstance(value, type | np.dtype):
        return True  # a dtype was asked for
    return not isinstance(value, int | range) and np.asarray(value).dtype == np.int64


def narrowed(name):
    def construct(*arguments, **options):
        result = getattr(np, name)(*arguments, **options)
        given = {"arange": [], "full": arguments[1:], "repeat": arguments[:1]}.get(name, arguments)
        is_default = isinstance(result, np.ndarray) and result.dtype == np.int64 and "dtype" not in options
        fits = is_default and not is_wide(given) and (np.abs(result) < 2**31).all()
        return result.astype(np.int32) if fits else result

    return construct


class NarrowNumPy:
    def __getattr__(self, name):
        return narrowed(name) if name in CONSTRUCTORS else getattr(np, name)


@pytest.fixture(autouse=True, scope="module")
def narrow_integers():
    patch = pytest.MonkeyPatch()
    for found in pkgutil.walk_packages(sparsekit.__path__, "sparsekit."):
        if found.name not in sys.modules:
            importlib.import_module(found.name)
        if getattr(sys.modules[found.name], "np", None) is np:
            patch.setattr(sys.modules[found.name], "np", NarrowNumPy())
    yield
    patch.undo()
