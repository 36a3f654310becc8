"""Files of weights for ``plink2 --score``."""

import warnings
from collections import Counter

import numpy as np

from ..._core.files import File, replacing
from ..._core.types import Floats, Indices, Mask
from . import text
from .plink import Table

_HAPLOID = {"Y", "24", "M", "MT", "26"}


def some(names: list[object]) -> str:
    """The first few, for a message."""
    return ", ".join(map(str, names[:3])) + ", ..." * (len(names) > 3)


def unnamed(variants: Table) -> Mask:
    """The variants that a file cannot refer to, since their ID is missing or repeated, or has spaces."""
    ids = list(map(text.encode, variants["id"].tolist()))
    uses = Counter(ids)
    return np.array([name == b"." or uses[name] > 1 or name.split() != [name] for name in ids], bool)


def marked_for_exclusion(variants: Table) -> Mask:
    """The variants with a negative position, which PLINK does not load."""
    places = variants.get("position", np.zeros(len(variants["id"])))
    return places < 0 if places.dtype.kind in "if" else np.char.startswith(places.astype(str), "-")


def require_names(variants: Table) -> None:
    if not {"id", "counted"} <= variants.keys():
        raise ValueError('a score file needs names: give variants the fields "id" and "counted"')


def write(file: File, variants: Table, weights: Floats) -> None:
    """A line for each variant with a weight that is not zero: its ID, its counted allele and its weights."""
    used, nameless = np.flatnonzero(weights.any(axis=1)), unnamed(variants)
    count = weights.shape[1]
    rows = [[b"ID", b"ALLELE", *([b"WEIGHT"] if count == 1 else [b"WEIGHT%d" % (k + 1) for k in range(count)])]]
    for j in used:
        name, allele = variants["id"][j], variants["counted"][j]
        if nameless[j] or len(text.encode(allele).split()) != 1 or allele in ("0", "."):
            raise ValueError(
                f"variant {j} needs a unique ID and a known allele, without spaces, but has {str(name)!r} and "
                f"{str(allele)!r}: plink2 --set-all-var-ids gives IDs"
            )
        rows.append([text.encode(field) for field in (name, allele, *weights[j].tolist())])
    if differences := _differences(variants, used):
        warnings.warn("PLINK's sums will differ from these weights' own: " + "; ".join(differences), stacklevel=3)
    with replacing(file) as stream:
        stream.write(b"".join(b"\t".join(row) + b"\n" for row in rows))


def _differences(variants: Table, used: Indices) -> list[str]:
    chromosomes = variants["chromosome"][used].tolist() if "chromosome" in variants else [""] * len(used)
    haploid = np.array([str(name).upper().removeprefix("CHR") in _HAPLOID for name in chromosomes], bool)
    causes = {
        "it drops the {} weighted variants with a negative position ({}), so leave them out of the fit": (
            marked_for_exclusion(variants)[used]
        ),
        "it counts the {} weighted variants on Y or MT ({}) as haploid, so leave them out or score with sparsekit": (
            haploid
        ),
    }
    found = {cause: variants["id"][used[chosen]].tolist() for cause, chosen in causes.items()}
    return [cause.format(len(names), some(names)) for cause, names in found.items() if names]
