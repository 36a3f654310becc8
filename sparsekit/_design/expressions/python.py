"""The evaluation, by Python itself, of an expression that uses more than the listed functions.

Each column is a pandas series of float64 numbers or plain labels. Before the expression is run, some of its names are
replaced: a column where its own type or its missing values matter, and a transform that learns from the rows by
one that remembers.
"""

import ast
from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

import numpy as np

from ..._core.errors import import_extra
from .column_types import SHORT_FLOATS, ColumnType, as_categories
from .functions import FUNCTIONS
from .gaps import handled_uses
from .operators import ORDERINGS
from .transforms import STATEFUL, Memory

_READ_THE_ORDER = ("cat", "between", "clip", "lt", "le", "gt", "ge")  # attributes of a categorical series


def run(
    text: str,
    columns: dict[str, Any],
    *,
    unfilled: dict[str, Any],
    types: dict[str, ColumnType],
    memory: Memory,
    names: dict[str, Any],
) -> Any:
    """Return the value of the caller's own Python. ``names`` has all else that it may use, and gains the columns.

    ``unfilled`` has those of the columns in which numbers are missing, with NaN in place of the mean.
    """
    series = import_extra("pandas", "formula").Series
    tree = ast.parse(text, mode="eval")
    # The key of a call's state is its text, so it is taken before any node is renamed.
    calls = [(node, ast.unparse(node)) for node in ast.walk(tree) if isinstance(node, ast.Call)]

    for alias, column in columns.items():
        names[alias] = series(_in_own_precision(column, types[alias]))
    for node in list(_typed_uses(tree.body, types)):
        alias = node.id
        node.id = f"_typed_{alias}"
        names[node.id] = series(_in_own_type(columns[alias], types[alias]))
    if unfilled:
        for node in handled_uses(tree):
            alias = node.id
            if alias in unfilled:
                node.id = f"_unfilled_{alias}"
                names[node.id] = series(_in_own_precision(unfilled[alias], types[alias]))
    for place, (call, key) in enumerate(calls):
        transform = _transform_of(call.func, names)
        if transform is not None:
            call.func = ast.Name(f"_transform_{place}", ast.Load())
            names[call.func.id] = _remembering(memory, key, transform, names)
    return eval(compile(ast.fix_missing_locations(tree), "<formula>", "eval"), names)


def _in_own_precision(column: Any, column_type: ColumnType) -> Any:
    return column.astype(column_type.dtype) if column_type.dtype in SHORT_FLOATS else column


def _in_own_type(column: Any, column_type: ColumnType) -> Any:
    """Return a column as the categories, truth values or integers that the fit's frame held."""
    if column_type.categories is not None:
        return as_categories(column, column_type)
    return column.round().astype(bool if column_type.dtype == "bool" else np.int64)


def _typed_uses(tree: ast.expr, types: dict[str, ColumnType]) -> Iterator[ast.Name]:
    """Yield the uses of a column at which float64 numbers or plain labels would not give what pandas gives."""
    for node in ast.walk(tree):
        operands, dtypes = _typed_operands(node)
        for operand in operands:
            if isinstance(operand, ast.Name) and operand.id in types and types[operand.id].dtype in dtypes:
                yield operand


def _typed_operands(node: ast.AST) -> tuple[list[ast.expr], list[str]]:
    """Return those of a node's operands whose type may matter, and the types for which it does."""
    match node:
        case ast.BinOp(left, ast.BitAnd() | ast.BitOr(), right):
            return [left, right], ["bool", "integer"]
        case ast.BinOp(left, ast.BitXor(), right):
            return [left, right], ["bool"]
        case ast.UnaryOp(ast.Invert(), operand) | ast.Subscript(_, operand):
            return [operand], ["bool", "integer"]
        case ast.Call(ast.Attribute(operand, "astype" | "map" | "apply"), [target]) if _names_text(target):
            return [operand], ["bool", "integer"]
        case ast.Compare(left, tests, others) if any(type(test) in ORDERINGS for test in tests):
            return [left, *others], ["category", "ordered"]
        case ast.Attribute(operand, attribute) if attribute in _READ_THE_ORDER:
            return [operand], ["category", "ordered"]
        case ast.Call(ast.Name(function), arguments) if function not in FUNCTIONS:
            return arguments, ["ordered"]
    return [], []


def _names_text(node: ast.expr) -> bool:
    return ast.unparse(node) in ("str", "'str'", "'string'")


def _transform_of(node: ast.expr, names: dict[str, Any]) -> str | Callable[..., Any] | None:
    """Return the name of a listed transform that learns from the rows, or any other such transform itself."""
    if isinstance(node, ast.Name) and node.id in STATEFUL:
        return node.id
    root, *attributes = ast.unparse(node).split(".")
    function = names.get(root)
    for attribute in attributes:
        function = getattr(function, attribute, None)
    return function if getattr(function, "__is_stateful_transform__", False) else None


def _remembering(memory: Memory, key: str, transform: Any, names: dict[str, Any]) -> Callable[..., Any]:
    """Return the transform with a state for each time that it is called, as it may be in a comprehension."""
    turns = count()
    context = {} if isinstance(transform, str) else {"_context": names}

    def call(*arguments: Any, **options: Any) -> Any:
        turn = next(turns)
        own_key = f"{key} #{turn}" if turn else key
        return memory.call(own_key, transform, *arguments, **options, **context)

    return call
