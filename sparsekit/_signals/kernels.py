"""The kernels that blur a spike, and their design matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._core import checks
from .._core.types import Floats, Indices, index_range

Kernel = Callable[[Floats], ArrayLike]
_CHUNK_ENTRIES = 2**20
_DENSE_ENTRIES = 2**20  # a design this small is kept dense
_NEGLIGIBLE = 1e-16  # share of its peak under which a kernel is cut off
VISIBLE = 1e-3  # share of its peak that some reading must see, or a spike could be a giant fitted by its tail
ONSET = 1e-9  # rounding may put a grid point this many widths after the time that it should equal


def gaussian(z: Floats) -> Floats:
    return np.exp(-0.5 * z**2) / np.sqrt(2 * np.pi)


def exponential(z: Floats) -> Floats:
    return np.where(z >= -ONSET, np.exp(-np.abs(z)), 0.0)


KERNELS = {"gaussian": gaussian, "exponential": exponential}


def _evaluate(kernel: Kernel, z: Floats) -> Floats:
    with np.errstate(over="ignore", under="ignore"):
        return checks.floats("kernel(z)", kernel(z), z.shape)


def _support(kernel: Kernel, span: float) -> tuple[float, float, float]:
    """The range of z, within ``span`` of 0, outside which the kernel is negligible; and its peak."""
    side = np.sinh(np.linspace(0, np.arcsinh(span), 4096)[1:])
    z = np.concatenate([-side[::-1], [0], side])
    sizes = np.abs(_evaluate(kernel, z))
    if not sizes.any():
        raise ValueError("kernel must not be zero everywhere")
    kept = np.flatnonzero(sizes > _NEGLIGIBLE * sizes.max())
    padded = np.concatenate([[-np.inf], z, [np.inf]])
    return padded[kept[0]], padded[kept[-1] + 2], sizes.max()


def build_design(times: Floats, grid: Floats, width: float, kernel: Kernel) -> tuple[Any, float]:
    """The kernel of each grid point at the sorted times, and its peak."""
    before, after, peak = _support(kernel, (times[-1] - times[0]) / width)
    first: Indices = np.searchsorted(times, grid + before * width)
    counts = np.searchsorted(times, grid + after * width, side="right") - first
    starts = np.concatenate([[0], np.cumsum(counts)])
    checks.fits_in_memory("the design", 40.0 * starts[-1], "lower n_grid or width, or use a kernel with lighter tails")
    index_type: Any = np.int32 if max(starts[-1], len(times), len(grid)) < 2**31 else np.int64
    data, rows = np.empty(starts[-1]), np.empty(starts[-1], dtype=index_type)
    step = max(1, _CHUNK_ENTRIES // max(counts.max(), 1))
    for start in range(0, len(grid), step):
        part = slice(start, start + step)
        entries = slice(starts[start], starts[start] + counts[part].sum())
        rows[entries] = index_range(entries.start, entries.stop) + np.repeat((first - starts[:-1])[part], counts[part])
        data[entries] = _evaluate(kernel, (times[rows[entries]] - np.repeat(grid[part], counts[part])) / width)
    data /= width
    design = sp.csc_array((data, rows, starts.astype(index_type)), shape=(len(times), len(grid)))
    dense = len(times) * len(grid) <= max(_DENSE_ENTRIES, 2 * len(data))
    return design.toarray(order="F") if dense else design, peak / width
