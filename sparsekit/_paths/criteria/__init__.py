"""Degrees of freedom, AIC and BIC, which are worked out only when they are asked for.

The degrees of freedom of a solution are the trace of ``(H + P)^+ H``. H and P are the Hessians of the loss and of the
penalty on the solution's *face*: the moves that keep zero coefficients at zero and binding constraints binding.

`record` is what a path holds, `pending` puts the work off, and `observations` turns df into the criteria. `freedom`
keeps what df needs of a fit, and `methods` chooses among these ways to find the trace, which
differ only in cost:

- `trace` factorises H + P, with a row for each coefficient.
- `rows` factorises a matrix with a row for each row of X, when there are far more coefficients than that.
- `levels` first eliminates the levels of a factor, whose block of H is diagonal.
- `ridge` needs only one set of eigenvalues for a whole Gaussian ridge path.
- `responses` factorises one response's H + P, when several Gaussian responses share it.
"""
