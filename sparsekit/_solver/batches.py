"""The cost model's choices for the path loop. Its unit, and the choices made inside a solve, are in the .pxd file."""

from libc.math cimport sqrt

PANEL = 8  # residuals that cost one pass over X little more than one does
SPACING = 4  # of a check's anchors; wider, and its bound clears too few terms
LONGEST_BATCH = (PANEL - 1) * SPACING + 1


def is_small(double entries):
    """Whether screening a problem with that many entries in X, for all responses, costs more than it saves."""
    return entries <= 20000


def batch_size(double overhead, double work_rate, bint interpolates):
    """Lambdas to solve between two checks, given what a batch costs however short, and the work for each lambda.

    Longer batches take fewer passes, but watch more terms and lose more work when they fail.
    """
    size = int(PANEL * sqrt(overhead / work_rate)) if work_rate else PANEL
    return min(max(size, 3), LONGEST_BATCH if interpolates else PANEL)


def most_added(Py_ssize_t held, double width):
    """The most terms of that width that may join those held at one time, since a rule can be far too generous."""
    return 2 * held + int(min(max(800 / width, 4), 64))


def spare_terms(double pass_cost, double batch, double work_rate, double terms, double width, double rows):
    """How many of the terms, of that width and with that many constraints, to watch just in case.

    At each lambda, watching one reads its columns twice and projects about four times. Spend a quarter of the passes
    and a thirtieth of the other work on that. The columns may have to be copied, so there are at most 800.
    """
    cdef double each = 2 * pass_cost / terms + (4 * constrained_cost(width, rows) if rows else 0)
    return min((pass_cost / batch / 4 + work_rate / 30) / each, 800 / width)
