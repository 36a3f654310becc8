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


def _table(name: str, fields: Mapping[str, ArrayLike] | None, size: int) -> Table:
    if fields is not None and not hasattr(fields, "items"):
        raise TypeError(f'{name} must be a mapping such as {{"id": ids}}, not {type(fields).__name__}')
    table = {} if fields is None else {field: text.without_bytes(values) for field, values in fields.items()}
    for field, values in table.items():
        if values.shape != (size,):
            raise ValueError(f"{name}[{field!r}] must have shape ({size},), but has shape {values.shape}")
    return table


def _choose(name: str, wanted: Any, table: Table, size: int) -> Indices:
    """`positions`, or the rows of the table with these IDs."""
    given = text.without_bytes(wanted)
    if given.ndim != 1 or given.dtype.kind not in "OUT" or given.size == 0:
        return positions(name, wanted, size)
    places: dict[Any, int] = {}
    for place, label in enumerate(table["id"].tolist() if "id" in table else []):
        places[label] = -2 if label in places else place
    found = np.array([places.get(label, -1) for label in given.tolist()], np.intp)
    checks.reject(name, given, found == -1, f"be among the IDs of the {name}")
    checks.reject(name, given, found == -2, "be IDs that occur once")
    return found


class Labelled(Structured):
    """Copies of one allele of each variant, in each sample."""

    variants: Table
    samples: Table

    @abstractmethod
    def _select(self, samples: Indices | None, columns: Indices) -> Self:
        """A view of some rows and columns."""

    @abstractmethod
    def _flip(self, columns: Mask) -> None:
        """Count the other allele in these columns."""

    def _label(self, variants: Any, samples: Any) -> None:
        n, p = self.shape
        self.variants, self.samples = _table("variants", variants, p), _table("samples", samples, n)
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
        given = count if isinstance(count, Mapping) else {"counted": count}
        if not {"counted", "other"} <= self.variants.keys() or "counted" not in given:
            raise ValueError('count needs the alleles: give variants the fields "counted" and "other"')
        counted, other = self.variants["counted"], self.variants["other"]
        wanted, unwanted = (
            text.without_bytes(np.asarray(given.get(field, np.full(len(counted), ".")), object))
            for field in ("counted", "other")
        )
        if not wanted.shape == unwanted.shape == counted.shape:
            raise ValueError(f"count must have one allele for each of {len(counted)} variants, not {wanted.shape}")
        agree, flips = alleles.orient((counted, other), (wanted, unwanted))
        flips |= (
            alleles.unknown(wanted) & alleles.unknown(unwanted) & alleles.unknown(other) & ~alleles.unknown(counted)
        )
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
        weights[unseen[copies < 1e-6]] = 0  # nobody carries the allele, so its weight adds nothing
        score_file.write(file, self.variants, weights)
