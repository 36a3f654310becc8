"""The Python expressions inside a formula, such as ``bs(np.log(age), df=5)``.

One that keeps to the listed functions and operators is interpreted here, node by node, and never given to Python to
run. Only such an expression may come from a file. Any other was typed by the caller, and formulaic evaluates it.
"""

import ast
import builtins
import re
import sys
from collections.abc import Callable, Mapping
from functools import partial, reduce
from types import FrameType
from typing import Any, NamedTuple

import numpy as np

from .._core.errors import import_extra

_STATEFUL = ("bs", "cr", "cs", "cc", "poly", "center", "scale", "standardize")
_ARITHMETIC = (
    *("abs", "sign", "sqrt", "cbrt", "square", "power", "exp", "exp2", "expm1", "log", "log2", "log10", "log1p"),
    *("sin", "cos", "tan", "tanh", "arcsinh", "floor", "ceil", "minimum", "maximum", "clip", "digitize"),
)
_BARE = ("abs", "exp", "exp2", "log", "log2", "log10")
FUNCTIONS = (*_STATEFUL, "C", "I", "Q", *_BARE, *(f"np.{name}" for name in (*_ARITHMETIC, "round", "where", "isin")))
_CONSTANTS = {"np.pi": np.pi, "np.e": np.e, "np.inf": np.inf}
_MOST_COLUMNS = 1000  # of one spline or polynomial

_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]*)`""")
_NOT_THE_CALLER = ("sparsekit", "sklearn", "joblib", "contextlib")


def _on_numbers(function: Callable[..., Any], *values: Any, **options: Any) -> Any:
    return function(*(None if value is None else np.asarray(value, np.float64) for value in values), **options)


_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: partial(_on_numbers, np.add),
    ast.Sub: partial(_on_numbers, np.subtract),
    ast.Mult: partial(_on_numbers, np.multiply),
    ast.Div: partial(_on_numbers, np.divide),
    ast.FloorDiv: partial(_on_numbers, np.floor_divide),
    ast.Mod: partial(_on_numbers, np.mod),
    ast.Pow: partial(_on_numbers, np.power),
    ast.USub: partial(_on_numbers, np.negative),
    ast.UAdd: partial(_on_numbers, np.positive),
    ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or,
    ast.Invert: np.logical_not,
    ast.Eq: lambda left, right: np.asarray(left) == right,
    ast.NotEq: lambda left, right: np.asarray(left) != right,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
}


class Labels(NamedTuple):
    """What ``C`` returns: values that are labels even if they are numbers."""

    values: Any
    levels: list[Any] | None


def _as_labels(values: Any, contrasts: Any = None, *, levels: Any = None) -> Labels:
    if contrasts is not None:
        raise ValueError("C takes no contrasts, since every level has a column and the penalty treats them alike")
    return Labels(values, None if levels is None else np.asarray(levels).tolist())


def _stateful(name: str) -> Callable[..., Any]:
    """One of formulaic's transforms that learn from the rows. A B-spline is level beyond them, and not an error."""
    transform = import_extra("formulaic.transforms", "formula").TRANSFORMS[name]

    def call(x: Any, *arguments: Any, **options: Any) -> Any:
        sizes = [options.get("df"), options.get("degree"), *arguments[:3]]
        if name not in ("center", "scale", "standardize") and any(
            size is not None and np.ndim(size) == 0 and size > _MOST_COLUMNS for size in sizes
        ):
            raise ValueError(f"df and degree must be at most {_MOST_COLUMNS}")
        defaults = {"extrapolation": "clip"} if name == "bs" and len(arguments) < 7 else {}
        return transform(np.asarray(x, np.float64), *arguments, **defaults | options)

    call.__is_stateful_transform__ = True  # type: ignore[attr-defined]
    return call


def _function(name: str) -> Callable[..., Any]:
    if name in _STATEFUL:
        return _stateful(name)
    if name in ("C", "I"):
        return _as_labels if name == "C" else lambda values: values
    function = getattr(np, name := name.removeprefix("np."))
    return partial(_on_numbers, function) if name in _ARITHMETIC else function


class _Unquote(ast.NodeTransformer):
    """Turns ``Q("a b")`` into a name."""

    def __init__(self, aliases: dict[str, str]) -> None:
        self.aliases = aliases

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return ast.Name(_alias(self.aliases, name), ast.Load())
        return self.generic_visit(node)


def _alias(aliases: dict[str, str], name: str) -> str:
    aliases[alias := f"_quoted_{len(aliases)}"] = name
    return alias


class Expression:
    """``names`` maps each variable of the tree to the name that it stands for, which may have been quoted."""

    def __init__(self, text: str) -> None:
        aliases: dict[str, str] = {}
        plain = _QUOTED.sub(lambda found: found[0] if found[1] is None else _alias(aliases, found[1]), text)
        self._tree = _Unquote(aliases).visit(ast.parse(plain.strip(), mode="eval")).body
        nodes = list(ast.walk(self._tree))
        heads = {node.func for node in nodes if isinstance(node, ast.Call)}
        heads |= {node.value for node in nodes if isinstance(node, ast.Attribute) and ast.unparse(node.value) == "np"}
        variables = [node for node in nodes if isinstance(node, ast.Name)]
        bound = {node.arg for node in nodes if isinstance(node, ast.arg)}
        bound |= {node.id for node in variables if isinstance(node.ctx, ast.Store)}
        free = [node for node in variables if node.id not in bound]
        self.names = {node.id: aliases.get(node.id, node.id) for node in free if node not in heads}
        self.called = {node.id for node in free if node in heads} - {"np", *FUNCTIONS}

    @property
    def labelled_column(self) -> str | None:
        """The name x, if the expression is just ``C(x)``."""
        match self._tree:
            case ast.Call(ast.Name("C"), [ast.Name(name)], []):
                return self.names[name]
        return None

    def unlisted(self, columns: Any) -> str | None:
        """The first part that is not a column, a constant, or a listed function or operator."""
        waiting = [self._tree]
        while waiting:
            match node := waiting.pop():
                case ast.Name(name) if self.names.get(name) in columns:
                    pass
                case ast.Constant(None | str() | int() | float()):
                    pass
                case ast.Attribute() if ast.unparse(node) in _CONSTANTS:
                    pass
                case ast.List(parts) | ast.Tuple(parts):
                    waiting += parts
                case ast.UnaryOp(operator, operand) if type(operator) in _OPERATORS:
                    waiting.append(operand)
                case ast.BinOp(left, operator, right) if type(operator) in _OPERATORS:
                    waiting += [left, right]
                case ast.Compare(left, tests, others) if all(type(test) in _OPERATORS for test in tests):
                    waiting += [left, *others]
                case ast.Call(function, arguments, keywords):
                    if ast.unparse(function) not in FUNCTIONS or ast.unparse(function) == "Q":
                        return ast.unparse(function)
                    if hidden := [word for word in keywords if word.arg is None or word.arg.startswith("_")]:
                        return ast.unparse(hidden[0])
                    waiting += [*arguments, *(word.value for word in keywords)]
                case _:
                    return ast.unparse(node)
        return None

    def evaluate(self, columns: Mapping[str, Any], state: dict[str, Any], scope: Mapping[str, Any] | None) -> Any:
        """``state`` gains what the transforms learn. Without a ``scope`` the expression must be listed."""
        if scope is None:
            return self._interpret(self._tree, columns, state)
        series = import_extra("pandas", "formula").Series
        names = import_extra("formulaic.transforms", "formula").TRANSFORMS | {"C": _as_labels} | dict(scope)
        names |= {name: _stateful(name) for name in _STATEFUL}
        names |= {alias: series(columns[name]) for alias, name in self.names.items() if name in columns}
        run = import_extra("formulaic.utils.stateful_transforms", "formula").stateful_eval
        return run(ast.unparse(self._tree), names, None, state, None)

    def _interpret(self, node: ast.expr, columns: Mapping[str, Any], state: dict[str, Any]) -> Any:
        value = partial(self._interpret, columns=columns, state=state)
        match node:
            case ast.Name(name):
                return columns[self.names[name]]
            case ast.Constant(constant):
                return constant
            case ast.Attribute():
                return _CONSTANTS[ast.unparse(node)]
            case ast.List(parts) | ast.Tuple(parts):
                return list(map(value, parts))
            case ast.UnaryOp(ast.USub(), ast.Constant(int(whole))):
                return -whole
            case ast.UnaryOp(operator, operand):
                return _OPERATORS[type(operator)](value(operand))
            case ast.BinOp(left, operator, right):
                result = _OPERATORS[type(operator)](value(left), value(right))
                return int(result) if result.ndim == 0 and abs(result) < 2**53 and result % 1 == 0 else result
            case ast.Compare(left, tests, others):
                sides = list(map(value, [left, *others]))
                pairs = zip(tests, sides, sides[1:], strict=False)
                return reduce(np.logical_and, (_OPERATORS[type(test)](a, b) for test, a, b in pairs))
            case ast.Call(function, arguments, keywords) if (name := ast.unparse(function)) in FUNCTIONS:
                options = {str(word.arg): value(word.value) for word in keywords}
                if name in _STATEFUL:
                    options["_state"] = state.setdefault(str(node.col_offset), {})
                return _function(name)(*map(value, arguments), **options)
        raise ValueError(f"{ast.unparse(node)} is not among the listed functions and operators")


def is_predefined(name: str) -> bool:
    return hasattr(builtins, name) or name in import_extra("formulaic.transforms", "formula").TRANSFORMS


def callers_variables() -> dict[str, Any]:
    """Those in view at the line that called into the package, or into scikit-learn on the way to it."""
    frame: FrameType | None = sys._getframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_CALLER:
        frame = frame.f_back
    return {} if frame is None else {**frame.f_globals, **frame.f_locals}
