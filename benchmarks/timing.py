"""Timing of calls that are to be compared."""

import timeit

import numpy as np


def least_seconds(calls, rounds):
    """The least time of each call. They take turns, so that a busy spell does not fall on one alone."""
    return np.min([[timeit.timeit(call, number=1) for call in calls] for _ in range(rounds)], axis=0)
