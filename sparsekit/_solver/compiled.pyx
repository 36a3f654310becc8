"""The loops of the path solver. Each included file uses only those above it."""

import numpy as np

cimport cython
from cython.parallel cimport prange
from libc.math cimport INFINITY, copysign, fabs, hypot, sqrt
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from .._core.blas cimport add_gram, cholesky, solve_columns, solve_rows
from .._core.buffers cimport Arena, copy, restride, zero
from .._core.interrupt cimport poll_interrupt
from .._core.openmp cimport team, useful_threads
from .._core.vector cimport (
    axpy, dot, merge, merge_single, multiply, outer, raise_to, rotate, sensitivity, short_dot, solve_lower, solve_upper,
    total
)
from ..families._loss cimport Hessian, Loss
from ..matrix._columns cimport GATED, PACKED, SPARSE, Column, Columns, CrossProducts, PackedProducts
from ..matrix._dense.lines cimport PANEL, add_lines, long_shift
from ..matrix._sparse.compressed cimport sparse_dot
from ..penalties._compiled cimport (
    JACOBI_ORDER, Curvature, Kink, Regularizer, Spectrum, Term, decompose, raise_to_floor
)

from . import switches
from .._core.checks import fits_in_memory
from .._core.types import read_only

include "costs.pxi"
include "scores.pxi"
include "working_set.pxi"
include "models/model.pxi"
include "models/gram.pxi"
include "models/residual.pxi"
include "models/single_columns.pxi"
include "models/single.pxi"
include "descent/cholesky.pxi"
include "descent/subspace.pxi"
include "descent/sample_factor.pxi"
include "descent/sample_newton.pxi"
include "descent/sweep.pxi"
include "descent/descent.pxi"
include "newton/warm_starts.pxi"
include "newton/evaluation.pxi"
include "newton/predictor.pxi"
include "newton/proximal_newton.pxi"
