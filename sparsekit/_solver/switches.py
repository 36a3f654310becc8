"""Shortcuts that benchmarks/ablation.py turns off, one at a time, to show what each earns."""

SHORTCUTS = (
    "batching",
    "interpolation",
    "pass reuse",
    "extrapolation",
    "anderson",
    "newton",
    "float32",
    "mixed precision",
    "samples",
)

off: set[str] = set()
