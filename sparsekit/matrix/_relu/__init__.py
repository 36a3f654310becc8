"""The design of a convex two-layer ReLU network."""

from .design import ConvexReLU, gate_patterns, inputs_and_patterns

__all__ = ["ConvexReLU", "gate_patterns", "inputs_and_patterns"]
