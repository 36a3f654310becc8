"""How deep a grid goes when no rows are held out, as for ridge or ``min_ratio="auto"``.

It ends once the training loss has levelled off, unless some term is held back: a column in small units has its turn
only at a small lambda, however long the loss has been flat before that.
"""

import numpy as np

from ..._core.types import Floats, Indices
from ..curve import losses_above_last

# These were set on the public tables of benchmarks/tables.py.
_LEVEL = 1e-3  # the share of the deviance that a decade must remove to count
_HELD_BACK = 0.01  # the share that one term must promise to remove


def has_levelled_off(lambdas: Floats, losses: Floats, knows_deviance: bool) -> bool:
    """Return whether the last decade removed next to none of the loss, and no more than the one before it.

    The second condition tells the foot of a ridge path from its top, which is just as flat. Unless ``knows_deviance``,
    the losses lack an unknown constant, so the decade is compared with the whole fall.
    """
    before, earlier = losses_above_last(lambdas, losses, (10, 100))
    scale = abs(losses[-1]) if knows_deviance else losses[0] - losses[-1]
    return bool(before - losses[-1] <= min(_LEVEL * scale, earlier - before))


def is_any_held_back(gains: Floats, sizes: Indices, variance: float, n_terms: int, n_rows: float) -> bool:
    """Return whether some term promises to remove a fair share of the residuals' variance, and more than by chance.

    ``gains`` are what some of the ``n_terms`` terms would each remove, and ``sizes`` are their numbers of columns.
    """
    # By chance a gain is chi-squared, and this is about the largest among so many terms.
    surprise = np.log(n_terms) + 1
    chance = (sizes + 2 * np.sqrt(sizes * surprise) + surprise) / n_rows
    return bool((gains > variance * np.maximum(chance, _HELD_BACK)).any())
