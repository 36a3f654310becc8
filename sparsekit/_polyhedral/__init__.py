"""The active-set and pinball solvers that constraints and least squares share."""
