"""What the compiled solver knows of a penalty: the interface `Regularizer`, and a subclass of it for each penalty.

The files are included in one module so that their small functions are inlined. Each names those above it that it uses.
"""

# What the penalties share.
include "_regularizer.pxi"
include "_scores.pxi"
include "_block/spectrum.pxi"
include "_block/update.pxi"

# The group lasso, alone and with constraints.
include "_group_lasso.pxi"
include "_constrained/small_algebra.pxi"
include "_constrained/polyhedral_block.pxi"
include "_constrained/group_norm.pxi"
include "_constrained/factor_levels.pxi"
include "_constrained/factor_block.pxi"
include "_constrained/factor_norm.pxi"

# MCP and SCAD.
include "_concave.pxi"

# The sparse group lasso.
include "_sparse/formula.pxi"
include "_sparse/block.pxi"
include "_sparse/scores.pxi"
include "_sparse/norm.pxi"
