"""Devices that benchmarks/ablation.py turns off, one at a time, to show what each earns."""

DEVICES = ("batching", "interpolation", "extrapolation", "anderson", "newton", "float32", "drafts", "samples")

off: set[str] = set()
