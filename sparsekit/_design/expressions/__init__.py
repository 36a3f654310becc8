"""The Python expressions inside a formula, such as ``bs(np.log(age), df=5)``.

`expression` reads one. If it keeps to the *listed* `functions` and `operators`, then `interpreter` evaluates it node by
node, and it is never given to Python to run. Only such an expression may come from a file. Any other was typed by the
caller, and `python` has Python evaluate it. Both call `transforms` for the functions that learn from the rows.
`column_types` keeps pandas' meaning for each type of column, and `gaps` finds where missing values must stay in view.
"""
