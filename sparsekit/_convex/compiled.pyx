"""The loops of convex regression. Each included file uses only those above it."""

import numpy as np
import time

cimport cython
from cpython.exc cimport PyErr_CheckSignals
from cython.parallel cimport prange, threadid
from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.string cimport memcpy, memset

from .._core.interrupt cimport poll_interrupt
from .._core.openmp cimport team, useful_threads
from .._core.vector cimport axpy, dot, short_axpy, short_dot

include "loops/slope_set.pxi"
include "loops/scan.pxi"
include "loops/pair_loops.pxi"
include "loops/blocks.pxi"
include "loops/elimination.pxi"
include "methods/schur.pxi"
