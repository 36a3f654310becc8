"""The compiled parts of constrained least squares."""

import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, sqrt
from libc.string cimport memcpy

from .._core.blas cimport cholesky
from .._core.buffers cimport copy, zero
from .._core.interrupt cimport poll_interrupt
from .._core.vector cimport axpy, dot, short_axpy, short_dot
from .._polyhedral.pinball cimport ActiveSet, Pinball, norm_of
from ..matrix._dense.lines cimport add_lines, dot_lines

include "loops/optimality.pxi"
include "loops/gram.pxi"
include "loops/direct.pxi"
include "loops/batch.pxi"
