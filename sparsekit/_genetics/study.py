"""The samples that have genotypes, a trait and covariates, with those values in the order of the genotypes."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._core.types import Floats, Indices, Mask
from ..families import Binomial, Cox, Family, MultiGaussian, Multinomial, Probit, Surv
from ..matrix._genotypes.plink import Table
from .matching import match_samples
from .phenotypes import Factor, Phenotypes


class Study(NamedTuple):
    rows: Indices  # of the genotypes
    y: Any
    cases: Mask  # or events; none for a quantitative trait
    covariates: Floats
    covariate_names: list[str]
    categories: list[Indices]  # the codes of each factor, and of each other covariate with two values
    by_row: dict[str, Floats]  # further columns, under the name of their argument
    dropped: dict[str, NDArray[Any]]  # IDs for each reason


def _names(argument: str, given: Any) -> list[Any]:
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(name, str | int) for name in names):
        raise TypeError(f"{argument} must name columns of table, not give their values")
    return names


def _trait_columns(trait: Any, family: Family) -> list[Any]:
    if isinstance(family, Multinomial | MultiGaussian):
        raise ValueError(f"a score has one weight for each variant, so family cannot be {family!r}")
    names = _names("trait", trait)
    if isinstance(family, Cox) and len(names) not in (2, 3):
        raise ValueError(
            f"for a Cox model, trait must name the columns (time, event) or (time, event, start): {trait!r}"
        )
    if not isinstance(family, Cox) and len(names) != 1:
        raise ValueError(f'trait must name one column, or a time and an event with family="cox", not {trait!r}')
    return names


def assemble(
    samples: Table, source: Any, trait: Any, covariates: Any, family: Family, by_row: Mapping[str, Any]
) -> Study:
    """``by_row`` maps arguments such as ``weights`` to the columns that hold them."""
    traits, covariates = _trait_columns(trait, family), _names("covariates", () if covariates is None else covariates)
    for argument, name in by_row.items():
        if not isinstance(name, str):
            raise TypeError(f"{argument} must name a column of table, so that it is matched by ID")
    if twice := [name for place, name in enumerate(covariates) if name in traits + covariates[:place]]:
        raise ValueError(f"covariates names {twice[0]!r}, which is already the trait or a covariate")
    wanted = [*traits, *covariates, *by_row.values()]
    table, is_binary = Phenotypes(source, wanted), isinstance(family, Binomial | Probit)
    values = {name: table.covariate(name) for name in covariates}
    outcome = [
        table.status(name, is_binary) if is_binary or place == 1 else table.numbers(name)
        for place, name in enumerate(traits)
    ]
    extra = {argument: table.numbers(name) for argument, name in by_row.items()}

    matched, ids = match_samples(samples, table), samples["id"]
    kept = matched >= 0
    dropped = {"not in the table": ids[~kept], "not genotyped": np.delete(np.array(table.ids, object), matched[kept])}
    for name, column in zip(wanted, [*outcome, *values.values(), *extra.values()], strict=True):
        missing = kept & np.isnan(column.codes if isinstance(column, Factor) else column)[matched]
        dropped.setdefault(f"missing {name}", ids[missing])
        kept &= ~missing
    dropped = {reason: names for reason, names in dropped.items() if len(names)}
    if not kept.any():
        raise ValueError(f"no sample is left to fit: {describe(dropped)}")

    rows, own = np.flatnonzero(kept), matched[kept]
    first, *rest = (column[own] for column in outcome)
    y, cases = (Surv(first, *rest), rest[0] == 1) if rest else (first, (first == 1) & is_binary)
    extra = {argument: column[own] for argument, column in extra.items()}
    return Study(rows, y, cases, *_encode(values, own), extra, dropped)


def describe(reasons: Mapping[str, NDArray[Any]]) -> str:
    return ", ".join(f"{len(names)} {reason}" for reason, names in reasons.items())


def _encode(covariates: Mapping[Any, Floats | Factor], rows: Indices) -> tuple[Floats, list[str], list[Indices]]:
    """A factor's commonest level is its reference, and each other level among these rows gets an indicator."""
    columns, categories = dict[str, Any](), []
    for name, values in covariates.items():
        if isinstance(values, Factor):
            codes = values.codes[rows].astype(np.intp)
            categories.append(codes)
            counts = np.bincount(codes)
            counts[counts.argmax()] = 0
            columns |= {f"{name}={values.levels[code]}": codes == code for code in np.flatnonzero(counts)}
        else:
            columns[str(name)] = values[rows]
            distinct, codes = np.unique(values[rows], return_inverse=True)
            categories += [codes] * (len(distinct) == 2)
    return np.array(list(columns.values()), float).reshape(len(columns), len(rows)).T, list(columns), categories
