"""What the solver knows of a penalty. Each included file uses only those above it."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, copysign, fabs, isnan, sqrt

from .._core.blas cimport cholesky, eigenvectors
from .._core.buffers cimport copy, zero
from .._core.interrupt cimport poll_interrupt
from .._core.vector cimport axpy, dot_pair, short_axpy, short_dot, solve_lower, solve_upper
from ..constraints._regions cimport Region, Regions, keep_on_face

from .._core.threads import interruptibly

include "_regularizer.pxi"
include "_spectrum.pxi"
include "_block.pxi"
include "_scores.pxi"
include "_group_lasso.pxi"
include "_concave.pxi"
include "_sparse_block.pxi"
include "_sparse_group.pxi"
include "_polyhedral_block.pxi"
include "_constrained.pxi"
include "_curvatures.pxi"
