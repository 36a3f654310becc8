"""What matrices of samples by variants have in common: names, alleles and subsets."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._core import checks
from ..._core.files import File
from ..._core.types import Indices, Mask, index_range
from .._arrays import operand
from .._structured import Structured, positions
from . import alleles, score_file, text
from .plink import Table

# These take the place of an ID's row.
_ABSENT = -1
_REPEATED = -2

_NO_COPIES = 1e-6  # a total below this is rounding, since the least dosage is 2^-14


def _table(name: str, fields: Mapping[str, ArrayLike] | None, size: int) -> Table:
    """Return a checked copy of the caller's fields, each with ``size`` entries."""
    if fields is None:
        return {}
    if not hasattr(fields, "items"):
        raise TypeError(f'{name} must be a mapping such as {{"id": ids}}, not {type(fields).__name__}')
    table = {field: text.without_bytes(values) for field, values in fields.items()}
    for field, values in table.items():
        if values.shape != (size,):
            raise ValueError(f"{name}[{field!r}] must have shape ({size},), but has shape {values.shape}")
    return table


def _choose(name: str, wanted: Any, table: Table, size: int) -> Indices:
    """Return the rows of the table that are given by their IDs, or as `positions` takes them."""
    given = text.without_bytes(wanted)
    if given.ndim != 1 or given.dtype.kind not in "OUT" or given.size == 0:
        return positions(name, wanted, size)
    places: dict[Any, int] = {}
    if "id" in table:
        for place, label in enumerate(table["id"].tolist()):
            places[label] = _REPEATED if label in places else place
    found = np.array([places.get(label, _ABSENT) for label in given.tolist()], np.intp)
    checks.reject(name, given, found == _ABSENT, f"be among the IDs of the {name}")
    checks.reject(name, given, found == _REPEATED, "be IDs that occur once")
    return found


def _given_alleles(fields: Mapping[str, Any], field: str, size: int) -> alleles.Alleles:
    """Return one of the caller's fields of alleles as text. If it is absent, they are all unknown."""
    return text.without_bytes(np.asarray(fields.get(field, np.full(size, ".")), object))


class Labelled(Structured):
    """A matrix of the copies of one allele of each variant, in each sample, with tables that name them."""

    variants: Table
    samples: Table

    @abstractmethod
    def _select(self, samples: Indices | None, columns: Indices) -> Self:
        """Return a view of some rows and columns. None stands for all the rows."""

    @abstractmethod
    def _flip(self, columns: Mask) -> None:
        """Count the other allele in these columns."""

    def _label(self, variants: Any, samples: Any) -> None:
        """Check and keep the tables of variants and samples."""
        n, p = self.shape
        self.variants = _table("variants", variants, p)
        self.samples = _table("samples", samples, n)
        self.feature_names = self.variants.get("id")

    def subset(self, *, samples: Any = None, variants: Any = None, count: Any = None) -> Self:
        """Return a view of some samples and variants. A missing call takes the mean over the chosen samples.

        Parameters
        ----------
        samples, variants : IDs, indices, Boolean mask or slice, optional
            In any order, and with repeats. By default, all.
        count : array_like or mapping, optional
            The allele to count at each chosen variant, or another cohort's ``variants``, whose two alleles must
            both agree with these. The unknown allele, "0" or ".", matches any but the other one of its variant.
        """
        n, p = self.shape
        rows = None if samples is None else _choose("samples", samples, self.samples, n)
        columns = index_range(p) if variants is None else _choose("variants", variants, self.variants, p)
        view = self._select(rows, columns)
        view.variants = {field: values[columns] for field, values in self.variants.items()}
        view.samples = {field: values if rows is None else values[rows] for field, values in self.samples.items()}
        return view if count is None else view._counting(count)

    def _counting(self, count: Any) -> Self:
        """Make this new matrix count the alleles that ``count`` names, as in `subset`, and return it."""
        given = count if isinstance(count, Mapping) else {"counted": count}
        if not {"counted", "other"} <= self.variants.keys() or "counted" not in given:
            raise ValueError('count needs the alleles: give variants the fields "counted" and "other"')
        counted = self.variants["counted"]
        other = self.variants["other"]
        wanted = _given_alleles(given, "counted", len(counted))
        unwanted = _given_alleles(given, "other", len(counted))
        if not wanted.shape == unwanted.shape == counted.shape:
            raise ValueError(f"count must have one allele for each of {len(counted)} variants, not {wanted.shape}")
        agree, flips = alleles.orient((counted, other), (wanted, unwanted))
        # If the caller knows neither allele and we know one, the caller's unseen allele is our unseen one.
        knows_neither = alleles.unknown(wanted) & alleles.unknown(unwanted)
        flips |= knows_neither & alleles.unknown(other) & ~alleles.unknown(counted)
        checks.reject("count", wanted, ~agree, "agree with each variant's two alleles")
        counted, other = np.where(flips, other, counted), np.where(flips, counted, other)
        learned = alleles.unknown(counted) & ~alleles.unknown(wanted)
        self.variants |= {"counted": np.where(learned, wanted, counted), "other": other}
        self._flip(flips)
        return self

    def write_scores(self, file: File, coef: ArrayLike) -> None:
        """Write weights for ``plink2 --score FILE header-read cols=+scoresums``, whose sums are ``self @ coef``.

        Parameters
        ----------
        file : str or path
            Gets a header, then the ID, counted allele and weights of each variant whose weights are not all zero.
        coef : array_like of shape (p,) or (p, k)
            The coefficients of these variants alone, without those of covariates.

        Warns
        -----
        UserWarning
            If PLINK's sums will differ, because a weighted variant has a negative position or lies on Y or MT.
        """
        score_file.require_names(self.variants)
        weights = operand("coef", checks.floats("coef", coef), self.shape[1])
        unseen = np.flatnonzero(alleles.unknown(self.variants["counted"]) & weights.any(axis=1))
        copies = self._correlate(np.ones((self.shape[0], 1)), unseen)[:, 0]
        weights[unseen[copies < _NO_COPIES]] = 0  # nobody carries the allele, so its weight adds nothing
        score_file.write(file, self.variants, weights)
