"""One expression of a formula: what it names, what can be told from its syntax, and how it is evaluated."""

import ast
import re
from collections.abc import Container, Mapping
from functools import partial
from typing import Any

import numpy as np

from . import gaps, python
from .column_types import ColumnType, are_known
from .functions import CONSTANTS, FUNCTIONS, predefined
from .interpreter import Interpreter
from .operators import ARITHMETIC, OPERATORS
from .transforms import Memory

# A string, which is passed over, or a name in backticks, which is captured.
QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]*)`""")

_INCLUDE_INTERCEPT_PLACE = 4  # in bs(x, df, knots, degree, include_intercept)


class _Aliases(ast.NodeTransformer):
    """Gives each quoted name an alias that Python can parse. ``names`` leads from an alias back to its name."""

    def __init__(self) -> None:
        self.names: dict[str, str] = {}

    def parse(self, text: str) -> ast.expr:
        """Return the tree of an expression, with an alias for each name in backticks or in ``Q("...")``."""
        plain = QUOTED.sub(self._replace_backticks, text)
        return self.visit(ast.parse(plain.strip(), mode="eval")).body

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return ast.Name(self._new_alias(name), ast.Load())
        return self.generic_visit(node)

    def _replace_backticks(self, found: re.Match[str]) -> str:
        name = found[1]
        return found[0] if name is None else self._new_alias(name)

    def _new_alias(self, name: str) -> str:
        alias = f"_quoted_{len(self.names)}"  # saved states are keyed by places in the text, so this form must stay
        self.names[alias] = name
        return alias


class Expression:
    """The syntax tree of an expression.

    Attributes
    ----------
    names
        For each free variable of the tree, the name that it stands for, which may have been quoted.
    called
        The names of the functions that it calls, other than the listed ones.
    """

    def __init__(self, text: str) -> None:
        aliases = _Aliases()
        self._tree = aliases.parse(text)
        nodes = list(ast.walk(self._tree))
        # The np of np.log counts as a function, so that a column named np is not read.
        functions = {node.func for node in nodes if isinstance(node, ast.Call)}
        functions |= {
            node.value for node in nodes if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "np"
        }
        variables = [node for node in nodes if isinstance(node, ast.Name)]
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}  # by a lambda
        bound |= {node.id for node in variables if isinstance(node.ctx, ast.Store)}  # by a comprehension
        free = [node for node in variables if node.id not in bound]
        self.names = {node.id: aliases.names.get(node.id, node.id) for node in free if node not in functions}
        self.called = {node.id for node in free if node in functions} - {"np", *FUNCTIONS}

    @property
    def labelled_column(self) -> str | None:
        """The name x, if the expression is just ``C(x)``."""
        match self._tree:
            case ast.Call(ast.Name("C"), [ast.Name(name)], []):
                return self.names[name]
        return None

    @property
    def is_whole_spline_basis(self) -> bool:
        """Whether the expression is a B-spline with all its columns, whose curve rises if its coefficients do."""
        match self._tree:
            case ast.Call(ast.Name("bs"), arguments, keywords):
                flags = [keyword.value for keyword in keywords if keyword.arg == "include_intercept"]
                if len(arguments) > _INCLUDE_INTERCEPT_PLACE:
                    flags.append(arguments[_INCLUDE_INTERCEPT_PLACE])
                return any(ast.unparse(flag) not in ("False", "0") for flag in flags)
        return False

    def names_with_handled_gaps(self, *, before_learning: bool = False) -> set[str]:
        """Return the names whose missing values are tested or replaced: anywhere, or within a transform that learns."""
        uses = gaps.uses_handled_before_learning(self._tree) if before_learning else gaps.handled_uses(self._tree)
        return {self.names[node.id] for node in uses if node.id in self.names}

    @property
    def compares_with_itself(self) -> bool:
        """Whether the expression has a test such as ``x != x``, which is one for NaN."""
        comparisons = (node for node in ast.walk(self._tree) if isinstance(node, ast.Compare))
        return any(ast.dump(node.left) == ast.dump(node.comparators[0]) for node in comparisons)

    def misspelling(self) -> str | None:
        """Return what to write instead, if the expression has an operator that Python reads otherwise than R."""
        for node in ast.walk(self._tree):
            match node:
                case ast.BinOp(left, ast.BitXor(), right) if _is_plain_number(left) or _is_plain_number(right):
                    return "^ is no power inside an expression: write **"
                case ast.Compare(_, _, [ast.BinOp(_, ast.BitAnd() | ast.BitOr()), _, *_]):
                    return "& and | act before comparisons do: put each comparison in parentheses"
        return None

    def unlisted(self, columns: Container[str]) -> str | None:
        """Return the first part that is not a column, a constant, or a listed function or operator, if there is one."""
        waiting = [self._tree]
        while waiting:
            node = waiting.pop()
            match node:
                case ast.Name(name) if self.names.get(name) in columns:
                    pass
                case ast.Constant(None | str() | int() | float()):
                    pass
                case ast.Attribute() if ast.unparse(node) in CONSTANTS:
                    pass
                case ast.List(parts) | ast.Tuple(parts):
                    waiting += parts
                case ast.UnaryOp(operator, operand) if type(operator) in OPERATORS:
                    waiting.append(operand)
                case ast.BinOp(left, operator, right) if type(operator) in OPERATORS:
                    waiting += [left, right]
                case ast.Compare(left, tests, others) if all(type(test) in OPERATORS for test in tests):
                    waiting += [left, *others]
                case ast.Call(function, arguments, keywords):
                    name = ast.unparse(function)
                    if name not in FUNCTIONS or name == "Q":  # a Q that is left does not quote one string
                        return name
                    for keyword in keywords:
                        if keyword.arg is None or keyword.arg.startswith("_"):  # it could reach a transform's state
                            return ast.unparse(keyword)
                    waiting += [*arguments, *(keyword.value for keyword in keywords)]
                case _:
                    return ast.unparse(node)
        return None

    def evaluate(
        self,
        columns: Mapping[str, Any],
        *,
        unfilled: Mapping[str, Any],
        types: Mapping[str, ColumnType],
        memory: Memory,
        scope: Mapping[str, Any] | None,
    ) -> Any:
        """Return the value on these columns. Without a ``scope`` the expression must be listed.

        ``unfilled`` has those of the columns in which numbers are missing, with NaN in place of the mean.
        """
        known = {alias: name for alias, name in self.names.items() if name in columns}
        own_columns = {alias: columns[name] for alias, name in known.items()}
        own_types = {alias: types[name] for alias, name in known.items()}
        if scope is None:
            return Interpreter(own_columns, own_types, memory).value(self._tree)
        names = predefined()
        own_unfilled = {}
        if are_known(own_types):
            own_unfilled = {alias: unfilled[name] for alias, name in known.items() if name in unfilled}
            names["exp10"] = partial(np.power, 10.0)  # formulaic's is the tenth power
        names |= scope
        names |= {alias: scope[name] for alias, name in self.names.items() if name in scope}
        return python.run(
            ast.unparse(self._tree), own_columns, unfilled=own_unfilled, types=own_types, memory=memory, names=names
        )


def _is_plain_number(node: ast.expr) -> bool:
    """Return whether a node is a constant or arithmetic, and so not a truth value."""
    match node:
        case ast.Constant(constant):
            return not isinstance(constant, bool)
        case ast.BinOp(_, operator) | ast.UnaryOp(operator):
            return type(operator) in ARITHMETIC
    return False
