"""What the solver knows of a penalty. Each included file uses only those above it."""

import numpy as np

cimport cython
from libc.math cimport INFINITY, copysign, fabs, isnan, sqrt

from .._core.blas cimport cholesky, eigenvectors
from .._core.buffers cimport copy, zero
from .._core.interrupt cimport poll_interrupt
from .._core.vector cimport axpy, dot_pair, short_axpy, short_dot, solve_lower, solve_upper
from .._polyhedral.span cimport span_dots, span_subtract
from ..constraints._regions cimport Region, Regions, find_tangents, gap_to_face, keep_on_face

from .._core.threads import interruptibly

include "_regularizer.pxi"
include "_spectrum.pxi"
include "_block.pxi"
include "_scores.pxi"
include "_group_lasso.pxi"
include "_concave.pxi"
include "_sparse_block.pxi"
include "_sparse_group.pxi"
include "_constrained/polyhedral_block.pxi"
include "_constrained/group_norm.pxi"
include "_constrained/factor_block.pxi"
include "_constrained/factor_norm.pxi"
include "_curvatures.pxi"
