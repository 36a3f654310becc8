"""The samples that have genotypes, a trait and covariates, with those values in the order of the genotypes."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.types import Floats, Indices, Mask
from ..families import Family, Surv
from ..families._internal import traits_of
from ..matrix._internal import Table
from .matching import match_samples
from .phenotypes import Categories, Phenotypes

_EVENT = 1  # the place of the event among a survival trait's columns


class Study(NamedTuple):
    """The n samples that are used.

    Attributes
    ----------
    rows
        Their rows in the genotypes.
    y, is_survival
        The trait, and whether it is a `Surv`.
    cases
        Which samples are cases, or have an event. For a quantitative trait none is.
    covariates, covariate_names
        The numeric covariates and the categories' indicators, with shape (n, covariates).
    categories
        The codes of each categorical covariate, and of each other one that has two values.
    by_row
        Further columns, under the name of the argument that asked for them.
    dropped
        For each reason, the IDs of the samples that are not used.
    """

    rows: Indices
    y: Any
    is_survival: bool
    cases: Mask
    covariates: Floats
    covariate_names: list[str]
    categories: list[Indices]
    by_row: dict[str, Floats]
    dropped: dict[str, NDArray[Any]]


def assemble(
    samples: Table, source: Any, trait: Any, covariates: Any, family: Family, by_row: Mapping[str, Any]
) -> Study:
    """Read a table, and match it to the samples. ``by_row`` maps arguments such as ``weights`` to their columns."""
    trait_names = _trait_columns(trait, family)
    covariate_names = _covariate_columns(covariates, trait_names)
    for argument, name in by_row.items():
        if not isinstance(name, str):
            raise TypeError(f"{argument} must name a column of table, so that it is matched by ID")
    wanted = [*trait_names, *covariate_names, *by_row.values()]
    table = Phenotypes(source, wanted)
    is_binary = traits_of(family).is_binary
    values = {name: table.covariate(name) for name in covariate_names}
    outcomes = [
        table.status(name, zero_may_be_missing=is_binary) if is_binary or place == _EVENT else table.numbers(name)
        for place, name in enumerate(trait_names)
    ]
    extra = {argument: table.numbers(name) for argument, name in by_row.items()}

    matched = match_samples(samples, table)
    columns = zip(wanted, [*outcomes, *values.values(), *extra.values()], strict=True)
    kept, dropped = _complete_samples(samples["id"], table, matched, columns)
    table_rows = matched[kept]
    first, *rest = (column[table_rows] for column in outcomes)
    is_survival = bool(rest)
    encoded, encoded_names, categories = _encode(values, table_rows)
    return Study(
        rows=np.flatnonzero(kept),
        y=Surv(first, *rest) if is_survival else first,
        is_survival=is_survival,
        cases=rest[0] == 1 if is_survival else (first == 1) & is_binary,
        covariates=encoded,
        covariate_names=encoded_names,
        categories=categories,
        by_row={argument: column[table_rows] for argument, column in extra.items()},
        dropped=dropped,
    )


def describe(reasons: Mapping[str, NDArray[Any]]) -> str:
    """Return the number of IDs for each reason, in words."""
    return ", ".join(f"{len(names)} {reason}" for reason, names in reasons.items())


def _names(argument: str, given: Any) -> list[Any]:
    """Return one name, or several, as a list."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(name, str | int) for name in names):
        raise TypeError(f"{argument} must name columns of table, not give their values")
    return names


def _trait_columns(trait: Any, family: Family) -> list[Any]:
    traits = traits_of(family)
    if traits.is_multi_response:
        raise ValueError(f"a score has one weight for each variant, so family cannot be {family!r}")
    names = _names("trait", trait)
    if traits.is_survival and len(names) not in (2, 3):
        raise ValueError(
            f"for a Cox model, trait must name the columns (time, event) or (time, event, start): {trait!r}"
        )
    if not traits.is_survival and len(names) != 1:
        raise ValueError(f'trait must name one column, or a time and an event with family="cox", not {trait!r}')
    return names


def _covariate_columns(covariates: Any, trait_names: list[Any]) -> list[Any]:
    names = [] if covariates is None else _names("covariates", covariates)
    for place, name in enumerate(names):
        if name in trait_names or name in names[:place]:
            raise ValueError(f"covariates names {name!r}, which is already the trait or a covariate")
    return names


def _complete_samples(
    ids: NDArray[Any], table: Phenotypes, matched: Indices, columns: Iterable[tuple[Any, Floats | Categories]]
) -> tuple[Mask, dict[str, NDArray[Any]]]:
    """Return which samples have a value in every named column, and for each reason the IDs of the others."""
    kept = matched >= 0
    dropped = {"not in the table": ids[~kept], "not genotyped": np.delete(np.array(table.ids, object), matched[kept])}
    for name, column in columns:
        missing = kept & np.isnan(column.codes if isinstance(column, Categories) else column)[matched]
        dropped.setdefault(f"missing {name}", ids[missing])
        kept &= ~missing
    dropped = {reason: names for reason, names in dropped.items() if len(names)}
    if not kept.any():
        raise ValueError(f"no sample is left to fit: {describe(dropped)}")
    return kept, dropped


def _encode(covariates: Mapping[Any, Floats | Categories], rows: Indices) -> tuple[Floats, list[str], list[Indices]]:
    """Return the covariates of some rows of the table as numbers, their names, and `Study.categories`.

    The commonest category is the reference, and each other one among these rows gets an indicator.
    """
    columns: dict[str, Any] = {}
    categories = []
    for name, values in covariates.items():
        if isinstance(values, Categories):
            codes = values.codes[rows].astype(np.intp)
            categories.append(codes)
            counts = np.bincount(codes)
            counts[counts.argmax()] = 0
            columns |= {f"{name}={values.levels[code]}": codes == code for code in np.flatnonzero(counts)}
        else:
            columns[str(name)] = values[rows]
            distinct, codes = np.unique(values[rows], return_inverse=True)
            if len(distinct) == 2:
                categories.append(codes)
    return np.array(list(columns.values()), float).reshape(len(columns), len(rows)).T, list(columns), categories
