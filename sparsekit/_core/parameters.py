"""Parameters that scikit-learn's searches can read and set. Nothing here imports scikit-learn."""

from collections.abc import Mapping
from copy import deepcopy
from inspect import Parameter, signature
from typing import Any, Self

import numpy as np

from .errors import listed

_NAMED = (Parameter.POSITIONAL_OR_KEYWORD, Parameter.KEYWORD_ONLY)


class Tunable:
    """An object whose parameters are the arguments of its constructor."""

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """Return the constructor's arguments that are kept as attributes of the same names.

        ``deep`` is for scikit-learn, and has no effect.
        """
        return _kept_parameters(self)

    def set_params(self, **parameters: Any) -> Self:
        """Change some of the constructor's arguments, which are checked as they are there, and return this object."""
        set_parameters(self, parameters)
        return self

    def __sklearn_clone__(self) -> Self:
        # scikit-learn's own way fails unless a constructor keeps each argument unchanged, under its own name.
        return deepcopy(self)


def set_parameters(owner: Any, changes: Mapping[str, Any]) -> None:
    """Give ``owner`` the attributes of an object that is built with these changes. An error leaves it as it was."""
    if not changes:
        return
    kind = type(owner)
    names = _parameter_names(kind)
    for name in changes:
        if name not in names:
            raise ValueError(f"{kind.__name__} has no parameter {name!r}: it has {listed(names) if names else 'none'}")
    _require_recoverable(owner, changes)
    rebuilt = kind(**{**_kept_parameters(owner), **changes})
    vars(owner).update(vars(rebuilt))


def _parameter_names(kind: type) -> list[str]:
    return [name for name, parameter in signature(kind).parameters.items() if parameter.kind in _NAMED]


def _kept_parameters(owner: Any) -> dict[str, Any]:
    return {name: getattr(owner, name) for name in _parameter_names(type(owner)) if hasattr(owner, name)}


def _require_recoverable(owner: Any, changes: Mapping[str, Any]) -> None:
    """Raise if building ``owner`` again would also alter a parameter that is not among the changes."""
    kind = type(owner)
    if kind.__module__.startswith("sparsekit."):  # our constructors keep the values of their arguments
        return
    kept = _kept_parameters(owner)
    others = [name for name in _parameter_names(kind) if name not in changes]
    lost = [name for name in others if name not in kept]
    lost += [str(parameter) for parameter in signature(kind).parameters.values() if parameter.kind not in _NAMED]
    if others and not lost:
        twin = kind(**{**changes, **kept})
        lost = [name for name in others if not _are_equal(getattr(twin, name), kept[name])]
    if lost:
        raise ValueError(
            f"{kind.__name__} does not keep its argument {lost[0]!r} unchanged as the attribute of that name, so its "
            f"other parameters cannot be set: keep it so, or search over whole {kind.__name__} objects"
        )


def _are_equal(first: Any, second: Any) -> bool:
    return first is second or np.array_equal(first, second)
