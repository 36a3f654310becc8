"""The places at which an expression deals with missing values itself, as in ``x.fillna(0)`` or ``np.isnan(x)``.

A missing number usually takes its column's mean before the expression is evaluated. At these places it stays NaN.
"""

import ast
from collections.abc import Iterator

from .transforms import STATEFUL

_TESTS = ("isna", "isnull", "notna", "notnull")
_METHODS = (*_TESTS, "fillna", "combine_first")  # of a series, which is what they look at
_FUNCTIONS = (*_TESTS, "isnan", "isfinite", "nan_to_num", "fmax", "fmin")  # which look at their arguments


def handled_uses(tree: ast.AST) -> Iterator[ast.Name]:
    """Yield each name inside an operand whose missing values are tested or replaced. One may come several times."""
    for node in ast.walk(tree):
        for operand in _handled_operands(node):
            yield from _names_in(operand)


def uses_handled_before_learning(tree: ast.AST) -> Iterator[ast.Name]:
    """Yield those of the `handled_uses` that lie in a transform's arguments, as in ``bs(x.fillna(0), df=4)``."""
    for node in ast.walk(tree):
        match node:
            case ast.Call(ast.Name(name)) if name in STATEFUL:
                yield from handled_uses(node)


def _names_in(tree: ast.AST) -> Iterator[ast.Name]:
    return (node for node in ast.walk(tree) if isinstance(node, ast.Name))


def _reads(tree: ast.AST, name: str) -> bool:
    return any(node.id == name for node in _names_in(tree))


def _handled_operands(node: ast.AST) -> list[ast.expr]:
    """Return those of a node's operands whose missing values it tests or replaces."""
    match node:
        case ast.Call(ast.Attribute(_, name) | ast.Name(name), [_, *_] as arguments) if name in _FUNCTIONS:
            return arguments
        case ast.Call(ast.Attribute(ast.Name(column), "fillna"), [filler]) if _reads(filler, column):
            return []  # x.fillna(x.mean()) must take the fit's mean, and not that of each batch of new rows
        case ast.Call(ast.Attribute(series, name)) if name in _METHODS:
            return [series]
    return []
