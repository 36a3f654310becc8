"""The kernels that blur a spike, and their design matrices."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .._core import checks
from .._core.types import Floats, Indices, index_range, slices

Kernel = Callable[[Floats], ArrayLike]

# These were chosen by hand.
_CHUNK_ENTRIES = 2**20  # for which the kernel is evaluated at a time
_SUPPORT_POINTS = 4096  # on each side of 0, at which a kernel is searched for its support
_DENSE_ENTRIES = 2**20  # a design this small is kept dense, as is any that is at least half full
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
    """Return the ends of the range of z, within ``span`` of 0, outside which the kernel is negligible, and its peak."""
    side = np.sinh(np.linspace(0, np.arcsinh(span), _SUPPORT_POINTS)[1:])  # even near 0, and geometric far from it
    z = np.concatenate([-side[::-1], [0], side])
    sizes = np.abs(_evaluate(kernel, z))
    if not sizes.any():
        raise ValueError("kernel must not be zero everywhere")
    kept = np.flatnonzero(sizes > _NEGLIGIBLE * sizes.max())
    low = z[kept[0] - 1] if kept[0] > 0 else -np.inf
    high = z[kept[-1] + 1] if kept[-1] < len(z) - 1 else np.inf
    return low, high, sizes.max()


def build_design(times: Floats, grid: Floats, width: float, kernel: Kernel) -> tuple[Any, float]:
    """Return a dense or CSC design, with each grid point's kernel at the sorted times as a column, and its peak."""
    low, high, peak = _support(kernel, (times[-1] - times[0]) / width)
    first_rows: Indices = np.searchsorted(times, grid + low * width)
    counts = np.searchsorted(times, grid + high * width, side="right") - first_rows
    starts = np.concatenate([[0], np.cumsum(counts)])
    nnz = starts[-1]
    checks.fits_in_memory("the design", 40.0 * nnz, "lower n_grid or width, or use a kernel with lighter tails")

    index_type: Any = np.int32 if max(nnz, len(times), len(grid)) < 2**31 else np.int64
    data = np.empty(nnz)
    rows = np.empty(nnz, dtype=index_type)
    row_offsets = first_rows - starts[:-1]  # in each column, an entry's row less its position in the data
    for part in slices(len(grid), _CHUNK_ENTRIES // max(counts.max(), 1)):
        entries = slice(starts[part.start], starts[part.stop])
        rows[entries] = index_range(entries.start, entries.stop) + np.repeat(row_offsets[part], counts[part])
        data[entries] = _evaluate(kernel, (times[rows[entries]] - np.repeat(grid[part], counts[part])) / width)
    data /= width

    design = sp.csc_array((data, rows, starts.astype(index_type)), shape=(len(times), len(grid)))
    if len(times) * len(grid) <= max(_DENSE_ENTRIES, 2 * len(data)):
        return design.toarray(order="F"), peak / width
    return design, peak / width
