"""The active-set and pinball solvers that constraints and least squares share."""

from .pinball import Pinball, step_limit

__all__ = ["Pinball", "step_limit"]
