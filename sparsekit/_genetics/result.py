"""A fitted polygenic score, and its file."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core import archives, checks
from .._core.errors import warn
from .._core.files import File
from .._core.types import Floats, Indices, Mask
from .._paths import Path, as_table, read_path, saved_fields
from ..matrix._internal import VARIANT_FIELDS, Labelled, Table, score_file, text
from . import plot
from .matching import Match, match_variants
from .study import describe


def check_cohort(name: str, G: Any) -> None:
    """Refuse a matrix that does not name its samples and variants."""
    if not isinstance(G, Labelled):
        raise TypeError(f"{name} must be a sparsekit.matrix.Genotypes or Dosages, not {type(G).__name__}")


@dataclass(eq=False, repr=False, kw_only=True)
class PolygenicScore:
    """Weights for the p variants of a cohort, as `polygenic_score` returns them.

    Attributes
    ----------
    path : Path
        On the covariates followed by the variants, down to where the validation loss had turned. It is fitted to
        all of `samples`, or with ``refit=False`` to those that were not held out.
    validation_deviance : ndarray of shape (L,)
        The mean deviance of the held-out samples under the fit to the others; for a Gaussian, the squared error.
    samples : ndarray
        The IDs that were used, in the order of the genotypes.
    held_out : ndarray of bool
        Which of them chose lambda.
    dropped, excluded : dict of ndarray
        For each reason, the IDs of the samples that were not used, and of the variants that could get no weight.
    variants : dict of ndarray
        As in `Genotypes`.
    covariates : ndarray
        The names of the first columns of `path`, with ``name=level`` for a category's indicator.
    """

    path: Path
    validation_deviance: Floats
    samples: NDArray[Any]
    held_out: Mask
    dropped: dict[str, NDArray[Any]]
    variants: Table
    excluded: dict[str, NDArray[Any]]
    covariates: NDArray[Any]

    @property
    def best_index(self) -> int:
        """The position of `best_lambda` in the path."""
        return int(np.argmin(self.validation_deviance))

    @property
    def best_lambda(self) -> float:
        """The lambda with the least validation loss."""
        return float(self.path.lambdas[self.best_index])

    @property
    def weights(self) -> Floats:
        """The effect of one counted allele at each variant, at `best_lambda`."""
        return self.path.coef_sparse[[self.best_index]].toarray()[0, len(self.covariates) :]

    def predict(self, G: Labelled) -> Floats:
        """Return the genetic score of each sample of a cohort, without the intercept and the covariates.

        Variants are matched by ID and by both alleles, whichever of them the cohort counts. A missing call takes
        its variant's mean in that cohort.

        Warns
        -----
        UserWarning
            If weighted variants are absent or do not match. They add nothing, and `match` lists them.
        """
        used, found = self._match(G)
        weights = self.weights[used]
        matched = found.columns >= 0
        if not matched.all():
            lost = {kind: ids.tolist() for kind, ids in self._report(used, found).items() if kind in _LOST and len(ids)}
            causes = " and ".join(
                f"{len(ids)} {_LOST[kind]} ({score_file.first_few(ids)})" for kind, ids in lost.items()
            )
            message = f"of the score's {len(used)} variants, {causes}"
            if not matched.any():
                raise ValueError(f"{message}, so nothing is left to score")
            warn("unmatched variants", f"{message}. They add nothing; match(G) lists them")
        columns = found.columns[matched]
        flipped = found.flipped[matched]
        weights = weights[matched]
        return G.subset(variants=columns) @ np.where(flipped, -weights, weights) + 2 * weights[flipped].sum()

    def match(self, G: Labelled) -> dict[str, NDArray[Any]]:
        """Return the IDs of the weighted variants, by how another cohort has them.

        The keys are "same" and "swapped", for the allele that it counts; "absent"; and "mismatched", for other
        alleles, which include those of the other strand.
        """
        return self._report(*self._match(G))

    def _match(self, G: Labelled) -> tuple[Indices, Match]:
        """Return the variants that have a weight, and where another cohort has them."""
        check_cohort("G", G)
        weights = self.weights
        used = np.flatnonzero(weights)
        if "id" in self.variants and "id" in G.variants:
            if ("counted" in self.variants) != ("counted" in G.variants):
                raise ValueError('to match alleles, the variants of both cohorts need the field "counted"')
            return used, match_variants(self.variants, used, G.variants)
        if "id" in self.variants or G.shape[1] != len(weights):
            raise ValueError(f"G must have the score's {len(weights)} variants, and IDs for them if the fit had IDs")
        return used, Match(used, *np.zeros((2, len(used)), bool))

    def _report(self, used: Indices, found: Match) -> dict[str, NDArray[Any]]:
        ids = self.variants["id"][used] if "id" in self.variants else used
        matched = found.columns >= 0
        kinds = {"same": matched & ~found.flipped, "swapped": found.flipped, "absent": found.absent}
        return {kind: ids[chosen] for kind, chosen in (kinds | {"mismatched": ~matched & ~found.absent}).items()}

    def write_scores(self, file: File) -> None:
        """Write the weights for ``plink2 --score FILE header-read cols=+scoresums``, whose sums are `predict`'s."""
        score_file.require_names(self.variants)
        score_file.write(file, self.variants, self.weights[:, None])

    def plot(self, ax: Any = None, *, kind: str = "validation") -> Any:
        """Draw the score, and return the Matplotlib axes.

        Parameters
        ----------
        ax : Axes, optional
        kind : {"validation", "weights"}
            The validation loss against lambda, or the weights along the genome.
        """
        if checks.choice("kind", kind, ("validation", "weights")) == "weights":
            return plot.weights(ax, self.weights, self.variants)
        return plot.validation(ax, self.path.lambdas, self._n_variants(), self.validation_deviance, self.best_index)

    def summary(self) -> str:
        """Return an account of the samples, the variants and the fit."""
        path = self.path
        first, best = self.validation_deviance[[0, self.best_index]]
        failed = np.count_nonzero(~path.converged)
        lines = {
            "samples": f"{len(self.samples)} used, of which {self.held_out.sum()} were held out to choose lambda",
            "dropped": describe(self.dropped),
            "covariates": ", ".join(self.covariates),
            "variants": f"{np.count_nonzero(self.weights)} of {len(self.weights)} have a weight",
            "excluded": describe(self.excluded),
            "lambda": f"{self.best_lambda:.4g}, number {self.best_index + 1} of {len(path.lambdas)}",
            "stopped": path.stop_reason,
            "validation": f"mean deviance {best:.4g}, from {first:.4g} at the first lambda",
            "kkt": f"{path.kkt.max():.1e}, {f'{failed} fits not converged' if failed else 'certified'}",
        }
        return as_table([f"{title:11} {line}" for title, line in lines.items() if line])

    def save(self, file: File) -> None:
        """Write this score to one file, which `sparsekit.load` reads. The file holds the samples' IDs."""
        arrays, metadata = saved_fields(self.path)
        names = {"samples": self.samples, "covariates": self.covariates}
        names |= {f"variants.{field}": values for field, values in self.variants.items()}
        for kind, reasons in (("dropped", self.dropped), ("excluded", self.excluded)):
            names |= {f"{kind}.{k}": ids for k, ids in enumerate(reasons.values())}
            metadata[kind] = list(reasons)
        arrays |= {f"score.{name}": _pack(values) for name, values in names.items()}
        arrays |= {"score.validation_deviance": self.validation_deviance, "score.held_out": self.held_out}
        archives.write(file, "PolygenicScore", arrays, metadata)

    def __repr__(self) -> str:
        dropped = f" (dropped: {describe(self.dropped)})" if self.dropped else ""
        return (
            f"<PolygenicScore: {type(self.path.family).__name__}, {np.count_nonzero(self.weights)} of "
            f"{len(self.weights)} variants at lambda {self.best_lambda:.3g}; {len(self.samples)} samples{dropped}>"
        )

    def _n_variants(self) -> Indices:
        return np.diff(self.path.coef_sparse[:, len(self.covariates) :].indptr)


_LOST = {"absent": "are absent", "mismatched": "have alleles that do not match"}


def _pack(values: NDArray[Any]) -> NDArray[Any]:
    """Return text as bytes with a zero after each entry. In a fixed width, each allele would be the longest one."""
    if values.dtype.kind in "if":
        return values
    return np.frombuffer(b"".join(text.encode(value) + b"\0" for value in values.tolist()), np.uint8)


def _unpack(archive: archives.Archive, name: str, size: int | None = None) -> NDArray[Any]:
    """Return what `_pack` wrote, which must have ``size`` entries if that is given."""
    values = archive.array(f"score.{name}", "ifu", (None,))
    if values.dtype.kind == "u":
        values = np.array(list(map(text.decode, values.tobytes().split(b"\0")[:-1])), object)
    if size not in (None, len(values)):
        raise archive.error(f"the field 'score.{name}' must have {size} entries, not {len(values)}")
    return values


def read_polygenic_score(archive: archives.Archive) -> PolygenicScore:
    """Return the score in a file."""
    path = read_path(archive)
    samples = _unpack(archive, "samples")
    covariates = _unpack(archive, "covariates")
    p = len(path.groups) - len(covariates)
    if p < 1 or path.intercept.ndim != 1:
        raise archive.error("its path is not that of a polygenic score")
    dropped, excluded = (
        {str(reason): _unpack(archive, f"{kind}.{k}") for k, reason in enumerate(archive.value(kind, list))}
        for kind in ("dropped", "excluded")
    )
    fields = [field for field in VARIANT_FIELDS if f"score.variants.{field}" in archive]
    return PolygenicScore(
        path=path,
        validation_deviance=archive.floats("score.validation_deviance", path.lambdas.shape, finite=False),
        samples=samples,
        held_out=archive.mask("score.held_out", samples.shape),
        dropped=dropped,
        variants={field: _unpack(archive, f"variants.{field}", p) for field in fields},
        excluded=excluded,
        covariates=covariates.astype(str),
    )
