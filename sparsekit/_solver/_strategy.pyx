"""The cost model's choices for the path loop. Its unit, and the choices made inside a solve, are in the .pxd file."""

from libc.math cimport sqrt

PANEL = 8  # residuals that cost one pass over X little more than one does
SPACING = 4  # of a check's anchors; wider, and its bound clears too few terms


def is_small(double entries):
    """Whether screening a problem with that many entries in X, for all responses, costs more than it saves."""
    return entries <= 20000


def batch_size(double overhead, double work_rate, Py_ssize_t least):
    """Lambdas to solve between two checks, given what a batch costs however short, and the work for each lambda.

    Longer batches take fewer passes, but watch more terms and lose more work when they fail.
    """
    size = int(PANEL * sqrt(overhead / work_rate)) if work_rate else PANEL
    return min(max(size, least), (PANEL - 1) * SPACING + 1)


def spare_share(Py_ssize_t lambdas, Py_ssize_t columns):
    """Of the terms, how many to watch just in case.

    Watching a term reads its columns twice for each lambda; spend a quarter of a pass on that. They may have to be
    copied, too, so there are never more than 800 columns.
    """
    return min(1.0 / (8 * lambdas), 800.0 / columns)
