"""The result of stability selection."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from .._core import checks
from .._core.display.figures import axes_or_new
from .._paths import as_html, some_names

_SMALL_QUOTA = 4  # a q that the real effects of an ordinary table may well outnumber; chosen by hand

# How many groups are shown beyond the selected ones, and in all.
_RUNNERS_UP_IN_PLOT = 10
_MOST_IN_PLOT = 50
_RUNNERS_UP_IN_TABLE = 3
_MOST_IN_TABLE = 20


@dataclass(eq=False, repr=False, kw_only=True)
class StabilitySelection:
    """How often each group was chosen, as `stability_selection` returns it.

    Attributes
    ----------
    selected : ndarray
        The sorted labels of the penalised groups whose frequency is at least ``threshold``.
    frequencies : dict
        For each penalised group's label, the share of the halves that chose it. Groups that are always in the model,
        or excluded from it, have no entry.
    threshold : float
    q : int
        The most groups that a half could choose.
    n_pairs : int
    kkt : float
        The worst certificate among the halves' choices.
    """

    selected: NDArray[Any]
    frequencies: dict[Any, float]
    threshold: float
    q: int
    n_pairs: int
    kkt: float

    @property
    def bound(self) -> float:
        """The bound on the expected number of false positives. As q is an integer, it may be below the one asked."""
        return self.q**2 / ((2 * self.threshold - 1) * len(self.frequencies))

    def plot(self, ax: Any = None, *, top: int | None = None) -> Any:
        """Draw the frequencies of the ``top`` groups against the threshold, and return the Matplotlib axes.

        By default they are the selected groups and the next ten, up to 50 in all.
        """
        if top is None:
            top = min(len(self.selected) + _RUNNERS_UP_IN_PLOT, _MOST_IN_PLOT)
        shown = self._ranked(checks.integer("top", top, 1))
        height = 1.2 + 0.22 * max(len(shown), 6)  # in inches: the margins, and a line for each group
        ax = axes_or_new(ax, size=(6.4, height))
        colours = ["C0" if place < len(self.selected) else "0.7" for place in range(len(shown))]
        ax.barh(range(len(shown)), [frequency for _, frequency in shown], color=colours)
        labels = [str(label).replace("$", r"\$") for label, _ in shown]  # or Matplotlib would read mathematics
        ax.set_yticks(range(len(shown)), labels=labels)
        ax.axvline(self.threshold, color="C3", linestyle="--", linewidth=1.2, label=f"threshold: {self.threshold:g}")
        ax.set(xlim=(0, 1), ylim=(len(shown) - 0.4, -0.6), xlabel=f"share of {2 * self.n_pairs} halves that chose it")
        ax.set_ylabel("group")
        ax.legend(loc="lower right", fontsize="small", framealpha=1)
        return ax

    def __repr__(self) -> str:
        return f"<{'. '.join([self._headline(), *self._cautions()])}>"

    def _headline(self) -> str:
        names = f" ({some_names(self.selected.tolist())})" if len(self.selected) else ""
        return (
            f"StabilitySelection: {len(self.selected)} of {len(self.frequencies)} groups{names}; "
            f"at most {self.bound:.2g} expected to be false"
        )

    def _cautions(self) -> list[str]:
        """Return advice if q may have kept real effects out: it is small, or the selected groups nearly fill it."""
        if self.q > _SMALL_QUOTA and len(self.selected) < self.q - 1:
            return []
        return [
            f"Each half could choose only q = {self.q} of the groups, so real effects may be missing: if there are "
            "more than that, they split the votes. Raise false_positives (and any max_active), or with few groups "
            'use cv_grpnet(...).active_groups("1se")'
        ]

    def _repr_html_(self) -> str:
        n_selected = len(self.selected)
        shown = self._ranked(min(n_selected + _RUNNERS_UP_IN_TABLE, _MOST_IN_TABLE))
        rows = []
        for place, (label, frequency) in enumerate(shown):
            rows.append([str(label), f"{frequency:.2f}", "yes" if place < n_selected else ""])
        note = f"Each of {2 * self.n_pairs} halves chose at most {self.q} groups. The threshold is {self.threshold:g}."
        return as_html(self._headline(), ["group", "frequency", "selected"], rows, [note, *self._cautions()])

    def _ranked(self, count: int) -> list[tuple[Any, float]]:
        """Return the labels and frequencies of the most frequent groups, so that the selected ones come first."""
        return sorted(self.frequencies.items(), key=lambda item: -item[1])[:count]
