"""Chooses among equally good coefficients, so that a level which the fit did not see is predicted as an average one."""
