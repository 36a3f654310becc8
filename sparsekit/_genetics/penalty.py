"""The caller's groups, penalty and constraints, which are for the variants, restated for covariates and variants."""

from collections.abc import Mapping
from copy import copy
from dataclasses import replace
from typing import Any

import numpy as np

from .._core.groups import Groups
from .._core.types import Indices, Mask, index_range
from .._inputs import Specification
from ..matrix._internal import Labelled, Table, score_file
from ..penalties._internal import as_penalty, traits_of


def unusable_variants(variants: Table) -> dict[str, Mask]:
    """Return, for each reason that applies, the variants to which a score file could not give a weight."""
    if "id" not in variants:
        return {}
    reasons = {
        "with a negative position": score_file.marked_for_exclusion(variants),
        "with a missing or repeated ID": score_file.unnamed(variants),
    }
    if np.any(list(reasons.values()), axis=0).all():
        raise ValueError(
            "no variant of G has a unique ID and a position of 0 or more: plink2 --set-all-var-ids gives IDs"
        )
    return {reason: chosen for reason, chosen in reasons.items() if chosen.any()}


def with_covariates(
    given: Specification, G: Labelled, n_covariates: int, unusable: Mapping[str, Mask]
) -> Specification:
    """Return the specification for unpenalised covariates followed by the variants, less those that are unusable."""
    p = G.shape[1]
    labels = G.groups if given.groups is None else given.groups
    # Without groups, a mapping is keyed by the variants' IDs.
    ids = G.variants["id"].tolist() if labels is None and "id" in G.variants else []
    columns_by_id = {name: column for column, name in enumerate(ids)}
    penalty = copy(as_penalty(given.penalty))
    groups = Groups(labels, _by_column(penalty.weights, columns_by_id), p, 1, True)

    # Each unusable variant leaves its group for one of its own, which keeps the others in the order of their labels.
    is_unusable = np.any([np.zeros(p, bool), *unusable.values()], axis=0)
    leaving = np.flatnonzero(is_unusable & (groups.sizes[groups.codes] > 1))
    codes = groups.codes.copy()
    codes[leaving] = len(groups.sizes) + index_range(len(leaving))
    weights = np.append(groups.weights, np.zeros(len(leaving)))
    weights[codes[is_unusable]] = np.inf
    remaining, codes = np.unique(codes, return_inverse=True)

    unpenalized = np.zeros(n_covariates)
    penalty.weights = np.append(unpenalized, weights[remaining])
    for parameter in traits_of(penalty).column_parameters:  # a term for single columns must spare the covariates too
        values = Groups(None, _by_column(getattr(penalty, parameter), columns_by_id), p, 1, True).weights
        setattr(penalty, parameter, np.append(unpenalized, values))
    constraints = _by_column(given.constraints, columns_by_id)
    return replace(
        given,
        groups=np.append(index_range(n_covariates), n_covariates + codes),
        penalty=penalty,
        constraints=None if constraints is None else _relabelled(constraints, groups, remaining, n_covariates),
    )


def _by_column(argument: Any, columns_by_id: Mapping[Any, int]) -> Any:
    """Return a mapping with columns in place of any IDs among its keys. Anything else is returned as it is."""
    if not isinstance(argument, Mapping):
        return argument
    return {columns_by_id.get(key, key): value for key, value in argument.items()}


def _relabelled(constraints: Any, groups: Groups, remaining: Indices, n_covariates: int) -> dict[int, Any]:
    """Return the constraints of the ``remaining`` groups, under the labels that those have after the covariates."""
    by_label = constraints if isinstance(constraints, Mapping) else dict.fromkeys(groups.labels, constraints)
    by_group = {groups.index("constraints", label): constraint for label, constraint in by_label.items()}
    new_labels = {group: n_covariates + place for place, group in enumerate(remaining.tolist())}
    return {new_labels[group]: constraint for group, constraint in by_group.items() if group in new_labels}
