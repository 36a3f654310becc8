"""The evaluation of an expression that keeps to the listed functions and operators. Python never runs its text."""

import ast
from functools import reduce
from typing import Any

import numpy as np

from . import operators
from .column_types import SHORT_FLOATS, ColumnType, are_known, as_categories
from .functions import CONSTANTS, FUNCTIONS, listed_function
from .operators import ARITHMETIC, LOGICAL, ORDERINGS, on_numbers
from .transforms import STATEFUL, Memory

# Functions whose results jump, so that the last digit of a float32 matters.
_STEPS = ("C", "np.sign", "np.floor", "np.ceil", "np.round", "np.digitize", "np.isin")
_KEEP_INTEGERS = ("I", "abs", "np.abs", "np.minimum", "np.maximum", "np.clip")


class Interpreter:
    """Evaluates a listed expression. Columns and their types are keyed by the names in its tree."""

    def __init__(self, columns: dict[str, Any], types: dict[str, ColumnType], memory: Memory) -> None:
        self._columns = columns
        self._types = types
        self._memory = memory
        self._is_typed = are_known(types)

    def value(self, node: ast.expr, jumps: bool = False) -> Any:
        """Return a node's value. Where the result ``jumps`` with it, short floats keep their precision as in pandas."""
        match node:
            case ast.Name(name):
                dtype = self._types[name].dtype
                is_short = jumps and dtype in SHORT_FLOATS
                return self._columns[name].astype(dtype) if is_short else self._columns[name]
            case ast.Constant(constant):
                return constant
            case ast.Attribute():
                return CONSTANTS[ast.unparse(node)]
            case ast.List(parts) | ast.Tuple(parts):
                return [self.value(part, jumps) for part in parts]
            case ast.UnaryOp(ast.USub(), ast.Constant(int(number) | float(number))):
                return -number
            case ast.UnaryOp(ast.Invert(), operand):
                return self._bits(ast.Invert, [operand])
            case ast.UnaryOp(operator, operand):
                return on_numbers(ARITHMETIC[type(operator)], self.value(operand, jumps))
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as operator, right):
                return self._bits(type(operator), [left, right])
            case ast.BinOp(left, operator, right):
                jumps = jumps or isinstance(operator, ast.FloorDiv | ast.Mod)
                return self._arithmetic(type(operator), self.value(left, jumps), self.value(right, jumps))
            case ast.Compare(left, tests, others):
                pairs = zip(tests, [left, *others], others, strict=False)
                return reduce(np.logical_and, (self._compare(type(test), a, b) for test, a, b in pairs))
            case ast.Call():
                return self._call(node, jumps)
        raise _unlisted_error(node)

    def _call(self, node: ast.Call, jumps: bool) -> Any:
        name = ast.unparse(node.func)
        if name not in FUNCTIONS:
            raise _unlisted_error(node)
        jumps = jumps or name in _STEPS
        arguments = [self.value(argument, jumps) for argument in node.args]
        options = {str(keyword.arg): self.value(keyword.value, jumps) for keyword in node.keywords}
        if name in STATEFUL:
            state_key = str(node.col_offset)  # saved files know a call by its place in the text
            return self._memory.call(state_key, name, *arguments, **options)
        return listed_function(name)(*arguments, **options)

    def _arithmetic(self, symbol: type, left: Any, right: Any) -> Any:
        if self._is_typed:
            result = operators.arithmetic(symbol, left, right)
        else:
            result = on_numbers(ARITHMETIC[symbol], left, right)
        if not isinstance(result, np.float64):
            return result
        # A constant may be a df or a degree, and it must not widen a column of short floats.
        is_whole = abs(result) < operators.EXACT_INTEGERS and result % 1 == 0
        return int(result) if is_whole else float(result)

    def _bits(self, symbol: type, nodes: list[ast.expr]) -> Any:
        operands = [self.value(node, jumps=True) for node in nodes]
        if not self._is_typed:
            return LOGICAL[symbol](*operands)
        return operators.bits(symbol, operands, list(map(self._is_integer, nodes)))

    def _compare(self, symbol: type, *nodes: ast.expr) -> Any:
        sides = []
        for node in nodes:
            side = self.value(node, jumps=True)
            if symbol in ORDERINGS and isinstance(node, ast.Name) and self._types[node.id].categories is not None:
                side = as_categories(side, self._types[node.id])
            sides.append(side)
        return operators.compare(symbol, *sides)

    def _is_integer(self, node: ast.expr) -> bool:
        """Return whether pandas would give integers. That depends on the fit's types, never on the rows at hand."""
        match node:
            case ast.Name(name):
                return self._types[name].dtype == "integer"
            case ast.Constant(constant):
                return type(constant) is int
            case ast.UnaryOp(_, operand):
                return self._is_integer(operand)
            case ast.BinOp(left, operator, right) if not isinstance(operator, ast.Div):
                return self._is_integer(left) and self._is_integer(right)
            case ast.Call(function, [_, *choices]) if ast.unparse(function) == "np.where":
                return all(map(self._is_integer, choices))
            case ast.Call(function, arguments) if ast.unparse(function) in _KEEP_INTEGERS:
                return all(map(self._is_integer, arguments))
            case ast.Call(function):
                return ast.unparse(function) == "np.digitize"
        return False


def _unlisted_error(node: ast.expr) -> ValueError:
    return ValueError(f"{ast.unparse(node)} is not among the listed functions and operators")
