"""A column of labels, the levels that a fit takes from it, and its codes among those levels."""

import numbers
from typing import Any, NamedTuple

import numpy as np

from .._core.types import Indices

NO_LEVEL = -1  # the code of a row that adds nothing
_REFUSED = -2  # the code of an unseen level, until it is reported


def as_text(label: Any) -> str:
    """Return a label as a string. Bytes are read as UTF-8, or else as Latin-1."""
    if not isinstance(label, bytes):
        return str(label)
    try:
        return label.decode()
    except UnicodeDecodeError:
        return label.decode("latin-1")


def of_one_kind(labels: list[Any]) -> list[Any]:
    """Return labels that can be sorted and saved: as they are if all are numbers, and otherwise as strings."""
    if all(isinstance(label, numbers.Real) for label in labels):
        return labels
    return list(map(as_text, labels))


class FactorColumn(NamedTuple):
    """A column of labels.

    Attributes
    ----------
    labels
        The distinct labels that occur.
    codes
        Each row's place in ``labels``, or -1 if its label is missing.
    declared
        The labels that a categorical type lists, in order. It is None for any other type.
    """

    labels: list[Any]
    codes: Indices
    declared: list[Any] | None

    @property
    def has_gaps(self) -> bool:
        return bool((self.codes < 0).any())

    def levels(self) -> tuple[list[Any], list[Any]]:
        """Return the levels that occur, in the declared order or else sorted, and those that are only declared."""
        if not self.declared:
            return sorted(set(of_one_kind(self.labels))), []
        present = set(self.labels)
        used = [label for label in self.declared if label in present]
        unused = [label for label in self.declared if label not in present]
        return of_one_kind(used), of_one_kind(unused)

    def codes_among(
        self, levels: list[Any], *, unused: list[Any], has_missing_level: bool, unseen: str, name: Any
    ) -> Indices:
        """Return each row's place among the ``levels`` of a fit, or -1 where it adds nothing.

        A level that the fit had as ``unused`` adds nothing, and ``unseen`` says what any other does. If the fit has a
        level for missing labels, it comes last. ``name`` is the column's, for the error.
        """
        unseen_code = NO_LEVEL if unseen == "zero" else _REFUSED
        missing_code = len(levels) if has_missing_level else NO_LEVEL
        known = dict.fromkeys(unused, NO_LEVEL) | {level: code for code, level in enumerate(levels)}
        label_codes = [_code_of(label, known, unseen_code) for label in self.labels]
        codes = np.array([*label_codes, missing_code], np.intp)[self.codes]  # a missing label's -1 takes the last
        is_refused = codes == _REFUSED
        if is_refused.any():
            row = np.argmax(is_refused)
            raise ValueError(
                f"column {name!r} of X has the level {self.labels[self.codes[row]]!r} in row {row}, "
                'which the fit did not see: fit with unseen="zero" to let such a level add nothing'
            )
        return codes


def _code_of(label: Any, known: dict[Any, int], default: int) -> int:
    """Look up a label as it is and then as text, since a fit may have turned its levels into strings."""
    if label in known:
        return known[label]
    if as_text(label) in known:
        return known[as_text(label)]
    return known.get(str(label), default)
