"""Deconvolution with an exponential kernel, in time and memory that are linear in the number of frames."""

import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, exp, fabs, frexp, isnan, ldexp, log, pow, sqrt

from .._core.buffers cimport zero
from .._core.interrupt cimport poll_interrupt
from .._core.vector cimport dot, total


cdef double NEGLIGIBLE = 1e-100  # for data of size 1; a decay is cut off here, before it turns subnormal and slow

include "filter.pxi"
include "baseline.pxi"
include "pools.pxi"
include "rise.pxi"
include "estimates.pxi"
include "trace.pxi"
