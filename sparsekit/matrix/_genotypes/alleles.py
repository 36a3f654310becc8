"""Which allele of a variant is counted."""

from typing import Any

from numpy.typing import NDArray

from ..._core.types import Mask

Alleles = NDArray[Any]


def unknown(alleles: Alleles) -> Mask:
    """Mark PLINK's codes for an allele that it has not seen, as at a monomorphic variant."""
    return (alleles == "0") | (alleles == ".")


def _may_equal(a: Alleles, b: Alleles) -> Mask:
    return (a == b) | unknown(a) | unknown(b)


def _agree(first: Alleles, second: Alleles, their_first: Alleles, their_second: Alleles) -> Mask:
    """Mark where the first alleles can be the same while the second ones are too."""
    possible = _may_equal(first, their_first) & _may_equal(second, their_second)
    crossed = ((first == their_second) & ~unknown(first)) | ((second == their_first) & ~unknown(second))
    return possible & (~crossed | (first == their_first) | (second == their_second))


def orient(ours: tuple[Alleles, Alleles], theirs: tuple[Alleles, Alleles]) -> tuple[Mask, Mask]:
    """Mark where two pairs of counted and other alleles can be one variant, and where they count opposite alleles.

    An unknown allele matches any but the other one of its pair.
    """
    counted, other = ours
    their_counted, their_other = theirs
    straight = _agree(counted, other, their_counted, their_other)
    swapped = _agree(counted, other, their_other, their_counted)
    return straight | swapped, swapped & ~straight
