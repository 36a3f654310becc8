"""When a round of the first fits that choose a family's "auto" parameter ends.

The parameter needs only a rough lambda, so the walk ends after a few lambdas that do not beat the best held-out loss.
"""

from collections.abc import Sequence
from math import inf

_PATIENCE = 3  # lambdas without a better loss; chosen by hand, to make the first fits cost a few paths


def count_since_best(losses: Sequence[float]) -> int:
    """Return how many losses follow the first of the least. If all are infinite or NaN, all of them count."""
    least = inf
    count = 0
    for loss in losses:
        count += 1
        if loss < least:
            least = loss
            count = 0
    return count


def has_turned(losses: Sequence[float]) -> bool:
    """Return whether the held-out losses so far end the walk."""
    return count_since_best(losses) >= _PATIENCE
