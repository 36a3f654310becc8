"""Data frames, formulas, and arrays with missing values, as design matrices.

A *table* is what the caller passes as X. Its *encoded* columns are those of the matrix: one for a number, one for each
level of a factor, and perhaps one more that marks the *gaps*, which are the missing values. A fit keeps a `Layout`, so
that new rows get the same encoded columns. `encode` has both ways in: `as_design` for a fit, and `as_fitted_design` for
a prediction.

A frame goes through these modules:

1. `read` takes each column out of pandas, Polars or Arrow, as numbers or as a `factors.FactorColumn`.
2. `tables` learns the levels, means and gaps into a `layout.Layout`, and encodes the columns by it.
3. `assemble` puts the encoded columns side by side, as a matrix that carries the layout, the names and the groups.

A prediction takes the same steps, but finds the columns by name, and is given the layout in place of learning it.

A formula takes the place of the second step, and its terms that of the table's columns:

1. `formulas.terms` turns the text into terms, and `formulas.parse` makes a `formulas.records.Formula` of them.
2. `formulas.expand.learn` reads the columns that it names (`formulas.sources`), computes each variable from those
   (`formulas.evaluation`, through `expressions`), records levels and knots, and multiplies the variables into terms.

The layout then holds the learnt formula. A prediction calls `formulas.expand.expand`, which parses and learns nothing.

The other modules work from a layout. `names` restates groups, penalties and constraints for the encoded columns,
`suspects` warns of likely mistakes, `effects` draws the terms, and `formula_file` saves a learnt formula.
"""

from . import effects, formula_file
from .encode import as_design, as_fitted_design, formula_of, layout_of
from .layout import Layout
from .names import resolve_names
from .read import Frame, is_frame
from .suspects import suggesting_imputation, warn_of_row_order, warn_of_units

__all__ = [
    "Frame",
    "Layout",
    "as_design",
    "as_fitted_design",
    "effects",
    "formula_file",
    "formula_of",
    "is_frame",
    "layout_of",
    "resolve_names",
    "suggesting_imputation",
    "warn_of_row_order",
    "warn_of_units",
]
