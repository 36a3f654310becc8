"""The compiled parts of constrained least squares."""

include "loops/optimality.pxi"
include "loops/gram.pxi"
include "loops/direct.pxi"
include "loops/batch.pxi"
include "loops/box_batch.pxi"
include "loops/simplex_batch.pxi"
