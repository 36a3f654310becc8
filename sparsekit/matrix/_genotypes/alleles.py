"""Which allele of a variant is counted."""

from typing import Any

from numpy.typing import NDArray

from ..._core.types import Mask

Alleles = NDArray[Any]


def unknown(alleles: Alleles) -> Mask:
    """PLINK's codes for an allele that it has not seen, as at a monomorphic variant."""
    return (alleles == "0") | (alleles == ".")


def orient(ours: tuple[Alleles, Alleles], theirs: tuple[Alleles, Alleles]) -> tuple[Mask, Mask]:
    """Where two pairs of counted and other alleles can be the same variant, and where they count opposite alleles.

    An unknown allele matches any but the other one of its pair.
    """

    def agree(a: Alleles, b: Alleles, c: Alleles, d: Alleles) -> Mask:
        """Whether a can be c while b is d."""
        possible = ((a == c) | unknown(a) | unknown(c)) & ((b == d) | unknown(b) | unknown(d))
        crossed = ((a == d) & ~unknown(a)) | ((b == c) & ~unknown(b))
        return possible & (~crossed | (a == c) | (b == d))

    straight, swapped = agree(*ours, *theirs), agree(*ours, *theirs[::-1])
    return straight | swapped, swapped & ~straight
