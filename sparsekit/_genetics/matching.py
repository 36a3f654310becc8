"""Samples matched by ID, and variants by ID and allele."""

from collections import Counter
from typing import Any, NamedTuple

import numpy as np

from .._core.types import Indices, Mask, index_range
from ..matrix._internal import Table, alleles, first_few
from .phenotypes import Phenotypes, as_label

_NO_FAMILY = {"0", "", ".", "NA", "nan", "None", "<NA>", "-9"}


def _says_more(families: list[str], ids: list[str]) -> bool:
    """Return whether the families tell more than the IDs. Programs that have none write 0, or the ID again."""
    return families != ids and not set(families) <= _NO_FAMILY


def _show(key: tuple[str, ...]) -> str:
    return repr(" ".join(key))


def _repeated(keys: list[Any]) -> Any:
    """Return the first key that occurs more than once, or None."""
    return next((key for key, uses in Counter(keys).items() if uses > 1), None)


def match_samples(samples: Table, table: Phenotypes) -> Indices:
    """Return each genotyped sample's row in the table, or -1."""
    if "id" not in samples:
        raise ValueError('G needs the IDs of its samples: give samples the field "id"')
    ids, families = (list(map(as_label, samples.get(field, np.empty(0)).tolist())) for field in ("id", "family"))
    ours: list[tuple[str, ...]] = list(zip(ids, strict=True))
    theirs: list[tuple[str, ...]] = list(zip(table.ids, strict=True))
    if families and table.families:
        are_informative = _says_more(families, ids) and _says_more(table.families, table.ids)
        if are_informative or _repeated(ours) or _repeated(theirs):
            ours = list(zip(families, ids, strict=True))
            theirs = list(zip(table.families, table.ids, strict=True))
    if key := _repeated(theirs):
        first, second, *_ = (table.where(row) for row, other in enumerate(theirs) if other == key)
        raise ValueError(f"{table.source} has the repeated ID {_show(key)}, at {first} and {second}")
    if key := _repeated(ours):
        advice = ": give the table a column FID to tell them apart" if families and not table.families else ""
        raise ValueError(f"G has more than one sample with the repeated ID {_show(key)}{advice}")
    places = {key: row for row, key in enumerate(theirs)}
    rows = np.array([places.pop(key, -1) for key in ours], np.intp)
    if places:
        _check_zeros([key for key, row in zip(ours, rows, strict=True) if row < 0], list(places), table.source)
    if (rows < 0).all():
        shown_ours = first_few([_show(key) for key in ours[:4]])
        shown_theirs = first_few([_show(key) for key in theirs[:4]]) or "none"
        raise ValueError(
            f"no sample of G is in {table.source}, so there is no overlap: the IDs of G are {shown_ours}, and the "
            f"table's are {shown_theirs}"
        )
    return rows


def _check_zeros(ours: list[tuple[str, ...]], theirs: list[tuple[str, ...]], source: str) -> None:
    """Refuse unmatched IDs that differ only by leading zeros. Reading 007 as a number would lose only some samples."""
    left = set(theirs)
    for key in ours:
        stripped = tuple(map(_without_leading_zeros, key))
        if stripped in left:
            raise ValueError(
                f"{source} has the ID {_show(stripped)} where G has {_show(key)}, so it seems to have lost its leading "
                "zeros: read and save the IDs as text"
            )


def _without_leading_zeros(label: str) -> str:
    if not label.isdigit():
        return label
    return label.lstrip("0") or "0"


class Match(NamedTuple):
    """Some variants in another cohort: the column of each or -1, and whether that counts the other allele."""

    columns: Indices
    flipped: Mask
    absent: Mask  # no variant there has its ID


def match_variants(ours: Table, chosen: Indices, theirs: Table) -> Match:
    """Find our chosen variants among theirs.

    If an ID is repeated there, as for a multiallelic variant that was split, the alleles must single one out.
    """
    ids = ours["id"][chosen].tolist()
    places: dict[str, list[int]] = {str(name): [] for name in ids}
    for column, name in enumerate(map(str, theirs["id"].tolist())):
        if name in places:
            places[name].append(column)
    sizes = np.array([len(places[str(name)]) for name in ids], np.intp)
    owners = index_range(len(ids)).repeat(sizes)
    candidates = np.array([column for name in ids for column in places[str(name)]], np.intp)
    agree, flips = alleles.orient(_alleles(ours, chosen[owners]), _alleles(theirs, candidates))
    agree &= np.bincount(owners, agree, len(ids))[owners] == 1
    columns = np.full(len(ids), -1, np.intp)
    flipped = np.zeros(len(ids), bool)
    columns[owners[agree]] = candidates[agree]
    flipped[owners[agree]] = flips[agree]
    return Match(columns, flipped, sizes == 0)


def _alleles(variants: Table, chosen: Indices) -> tuple[Any, Any]:
    """Return the counted and the other allele of some variants in capitals, with "." where they are not known."""
    counted, other = (
        np.char.upper(variants[field][chosen].astype(str)) if field in variants else np.full(len(chosen), ".")
        for field in ("counted", "other")
    )
    return counted, other
