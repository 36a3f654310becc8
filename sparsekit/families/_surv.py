"""Survival times."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from .._core import checks
from .._core.keywords import explaining_keywords
from .._core.labels import encode_labels
from .._core.types import Floats, Mask

_R_ORDER = ": for R's Surv(start, stop, event), write Surv(stop, event, start=start)"


def _looks_like_events(values: Any) -> bool:
    """Return whether these are all 0 or 1, or all 1 or 2 as R also allows."""
    try:
        numbers = np.asarray(values, dtype=np.float64)
    except (TypeError, ValueError):
        return False
    return bool(np.isin(numbers, (0, 1)).all() or np.isin(numbers, (1, 2)).all())


def _event_advice(time: Floats, status: Floats, start: Any) -> str:
    """Return the likely remedy for events that are not all 0 or 1, or "" if there is none."""
    if start is not None and _looks_like_events(start):
        return _R_ORDER
    if _looks_like_events(status):
        return ": if 2 marks an event, as it may in R, pass event == 2"
    if _looks_like_events(time):
        return ": the order is Surv(time, event)"
    return ""


def _read_event(event: ArrayLike, time: Floats, start: ArrayLike | None) -> Mask:
    status = checks.floats("event", event, time.shape)
    try:
        checks.reject("event", status, (status != 0) & (status != 1), "be 0 or 1")
    except ValueError as error:
        raise ValueError(f"{error}{_event_advice(time, status, start)}") from None
    return status == 1


def _read_start(start: ArrayLike, time: Floats) -> Floats:
    values = checks.floats("start", start, time.shape)
    try:
        checks.reject("start", values, values >= time, "be before the stop time")
    except ValueError as error:
        advice = _R_ORDER if _looks_like_events(start) else ""
        raise ValueError(f"{error}{advice}") from None
    return values


def _read_strata(strata: ArrayLike, n: int) -> NDArray[Any]:
    labels, codes = encode_labels("strata", strata)
    if len(codes) != n:
        raise ValueError(f"strata must have shape ({n},), but has shape {codes.shape}")
    return labels[codes]


class Surv:
    """The response of a Cox model. It can be indexed by rows.

    Parameters
    ----------
    time : array_like of shape (n,)
        When the event or the censoring happened.
    event : array_like of shape (n,)
        True or 1 for an event; False or 0 for censoring.
    start : array_like of shape (n,), optional
        The row is at risk in the interval (start, time]. By default it is at risk from the beginning.
    strata : array_like of shape (n,), optional
        Labels; each stratum has a baseline hazard of its own.
    """

    time: Floats
    event: Mask
    start: Floats | None
    strata: NDArray[Any] | None

    @explaining_keywords
    def __init__(
        self, time: ArrayLike, event: ArrayLike, start: ArrayLike | None = None, strata: ArrayLike | None = None
    ) -> None:
        for name, values in (("time", time), ("event", event), ("start", start), ("strata", strata)):
            checks.not_a_name(name, values)
        self.time = checks.floats("time", time, (None,))
        self.event = _read_event(event, self.time, start)
        self.start = None if start is None else _read_start(start, self.time)
        self.strata = None if strata is None else _read_strata(strata, len(self.time))

    def __len__(self) -> int:
        return len(self.time)

    @property
    def shape(self) -> tuple[int]:
        """``(n,)``."""
        return (len(self),)

    def __getitem__(self, rows: Any) -> "Surv":
        time = np.atleast_1d(self.time[rows])
        event = np.atleast_1d(self.event[rows])
        start = None if self.start is None else np.atleast_1d(self.start[rows])
        strata = None if self.strata is None else np.atleast_1d(self.strata[rows])
        return Surv(time, event, start, strata)

    def __repr__(self) -> str:
        return f"<Surv: {len(self)} rows, {self.event.sum()} events>"
