"""Files of weights for ``plink2 --score``."""

from collections import Counter

import numpy as np

from ..._core.errors import warn
from ..._core.files import File, replacing
from ..._core.types import Floats, Indices, Mask
from . import text
from .plink import Table

_HAPLOID = {"Y", "24", "M", "MT", "26"}  # chromosomes, by name and by PLINK's number
_SHOWN = 3  # names in a message


def first_few(names: list[object]) -> str:
    """Return the first few names, for a message."""
    shown = [str(name) for name in names[:_SHOWN]]
    if len(names) > _SHOWN:
        shown.append("...")
    return ", ".join(shown)


def unnamed(variants: Table) -> Mask:
    """Mark the variants that a file cannot refer to, since their ID is missing or repeated, or has spaces."""
    ids = list(map(text.encode, variants["id"].tolist()))
    uses = Counter(ids)
    return np.array([name == b"." or uses[name] > 1 or name.split() != [name] for name in ids], bool)


def marked_for_exclusion(variants: Table) -> Mask:
    """Mark the variants with a negative position, which PLINK does not load."""
    places = variants.get("position", np.zeros(len(variants["id"])))
    return places < 0 if places.dtype.kind in "if" else np.char.startswith(places.astype(str), "-")


def require_names(variants: Table) -> None:
    """Raise ValueError unless the variants have the fields that a score file lists."""
    if not {"id", "counted"} <= variants.keys():
        raise ValueError('a score file needs names: give variants the fields "id" and "counted"')


def write(file: File, variants: Table, weights: Floats) -> None:
    """Write the ID, the counted allele and the weights of each variant whose row of weights is not all zero."""
    used = np.flatnonzero(weights.any(axis=1))
    nameless = unnamed(variants)
    count = weights.shape[1]
    titles = [b"WEIGHT"] if count == 1 else [b"WEIGHT%d" % (k + 1) for k in range(count)]
    rows = [[b"ID", b"ALLELE", *titles]]
    for j in used:
        name = variants["id"][j]
        allele = variants["counted"][j]
        if nameless[j] or len(text.encode(allele).split()) != 1 or allele in ("0", "."):
            raise ValueError(
                f"variant {j} needs a unique ID and a known allele, without spaces, but has {str(name)!r} and "
                f"{str(allele)!r}: plink2 --set-all-var-ids gives IDs"
            )
        rows.append([text.encode(field) for field in (name, allele, *weights[j].tolist())])
    differences = _differences(variants, used)
    if differences:
        warn("score file", "PLINK's sums will differ from these weights' own: " + "; ".join(differences))
    with replacing(file) as stream:
        stream.write(b"".join(b"\t".join(row) + b"\n" for row in rows))


def _differences(variants: Table, used: Indices) -> list[str]:
    """Return a clause for each way in which PLINK will treat some of the used variants differently."""
    ids = variants["id"][used]
    differences = []
    dropped = ids[marked_for_exclusion(variants)[used]].tolist()
    if dropped:
        differences.append(
            f"it drops the {len(dropped)} weighted variants with a negative position ({first_few(dropped)}), "
            "so leave them out of the fit"
        )
    if "chromosome" in variants:
        chromosomes = [str(name).upper().removeprefix("CHR") for name in variants["chromosome"][used].tolist()]
        haploid = ids[np.array([name in _HAPLOID for name in chromosomes], bool)].tolist()
        if haploid:
            differences.append(
                f"it counts the {len(haploid)} weighted variants on Y or MT ({first_few(haploid)}) as haploid, "
                "so leave them out or score with sparsekit"
            )
    return differences
