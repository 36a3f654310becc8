"""Parameters of an estimator's family, penalty or constraint, which searches name as in ``penalty__gamma``."""

from collections import defaultdict
from typing import Any

from sklearn.base import clone

from .._core.parameters import set_parameters
from ..constraints._internal import Constraint
from ..families._internal import as_family
from ..penalties._internal import as_penalty


def with_whole_objects(estimator: Any, params: dict[str, Any]) -> dict[str, Any]:
    """Return ``params`` with a new family, penalty or constraint in place of any changes to the estimator's."""
    whole = {}
    nested: dict[str, dict[str, Any]] = defaultdict(dict)
    for key, value in params.items():
        name, _, inner = key.partition("__")
        if inner and name in ("family", "penalty", "constraints") and hasattr(estimator, name):
            nested[name][inner] = value
        else:
            whole[key] = value
    for name, changes in nested.items():
        whole[name] = _changed_copy(name, whole.get(name, getattr(estimator, name)), changes)
    return whole


def _changed_copy(name: str, value: Any, changes: dict[str, Any]) -> Any:
    """Return a copy of an estimator's family, penalty or constraints, with these changes to its parameters."""
    if name != "constraints":
        read = as_family if name == "family" else as_penalty
        return clone(read(value)).set_params(**changes)
    if not isinstance(value, Constraint):
        raise ValueError(
            f"constraints__{min(changes)} needs constraints to be one constraint, not {value!r}: search over whole "
            "values of constraints instead"
        )
    constraint = clone(value, safe=False)
    set_parameters(constraint, changes)
    return constraint
