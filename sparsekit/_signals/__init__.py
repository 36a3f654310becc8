"""Spike deconvolution."""

from .spikes import Spikes, deconvolve_spikes
from .traces import Traces, deconvolve_traces

__all__ = ["Spikes", "Traces", "deconvolve_spikes", "deconvolve_traces"]
