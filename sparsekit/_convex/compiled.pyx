"""The loops of convex regression. Each included file names those above it that it uses."""

include "loops/slope_set.pxi"
include "loops/scan.pxi"
include "loops/pair_loops.pxi"
include "loops/slope_hessians.pxi"
include "loops/slope_solver.pxi"
include "loops/schur.pxi"
