"""The Python expressions inside a formula, such as ``bs(np.log(age), df=5)``.

One that keeps to the listed functions and operators is interpreted here, node by node, and never given to Python to
run. Only such an expression may come from a file. Any other was typed by the caller, and Python evaluates it.
"""

import ast
import re
from collections.abc import Callable, Iterator, Mapping
from functools import partial, reduce
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from .._core.errors import import_extra
from . import operators
from .operators import ARITHMETIC, LOGICAL, OPERATORS, ORDERINGS, on_numbers
from .transforms import STATEFUL, Memory

_NUMERIC = (
    *("abs", "sign", "sqrt", "cbrt", "square", "power", "exp", "exp2", "expm1", "log", "log2", "log10", "log1p"),
    *("sin", "cos", "tan", "tanh", "arcsinh", "floor", "ceil", "minimum", "maximum", "clip", "digitize"),
)
_BARE = ("abs", "exp", "exp2", "log", "log2", "log10")
FUNCTIONS = (*STATEFUL, "C", "I", "Q", *_BARE, *(f"np.{name}" for name in (*_NUMERIC, "round", "where", "isin")))
_CONSTANTS = {"np.pi": np.pi, "np.e": np.e, "np.inf": np.inf}
# Results that jump, so that the last digit of a float32 matters.
_STEPS = ("C", "np.sign", "np.floor", "np.ceil", "np.round", "np.digitize", "np.isin")
_KEEP_INTEGERS = ("I", "abs", "np.abs", "np.minimum", "np.maximum", "np.clip")
_READ_THE_ORDER = ("cat", "between", "clip", "lt", "le", "gt", "ge")  # of a series of categories

QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`([^`]*)`""")


class ColumnType(NamedTuple):
    """What a column was before it was read as float64 numbers or as labels.

    ``dtype`` is "bool", "integer", "float16", "float32", "float64", "text", "category" or "ordered". It is None in a
    fit that was saved without types, whose expressions keep the meaning that they were fitted with.
    """

    dtype: str | None = None
    categories: list[Any] | None = None


class Labels(NamedTuple):
    """What ``C`` returns: values that are labels even if they are numbers."""

    values: Any
    levels: list[Any] | None


def _as_labels(values: Any, contrasts: Any = None, *, levels: Any = None) -> Labels:
    if contrasts is not None:
        raise ValueError("C takes no contrasts, since every level has a column and the penalty treats them alike")
    return Labels(values, None if levels is None else np.asarray(levels).tolist())


def _function(name: str) -> Callable[..., Any]:
    if name in ("C", "I"):
        return _as_labels if name == "C" else lambda values: values
    function = getattr(np, name := name.removeprefix("np."))
    return partial(on_numbers, function) if name in _NUMERIC else function


def predefined() -> dict[str, Any]:
    """Return the names that an expression may use without the caller's defining them."""
    ours = {"C": _as_labels, "abs": np.abs, "pd": import_extra("pandas", "formula")}
    return dict(import_extra("formulaic.transforms", "formula").TRANSFORMS) | ours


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
        plain = QUOTED.sub(lambda found: found[0] if found[1] is None else _alias(aliases, found[1]), text)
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

    @property
    def is_whole_spline_basis(self) -> bool:
        """Whether the expression is a B-spline with all its columns, whose curve rises if its coefficients do."""
        match self._tree:
            case ast.Call(ast.Name("bs"), arguments, keywords):
                flags = [*arguments[4:5], *(word.value for word in keywords if word.arg == "include_intercept")]
                return any(ast.unparse(flag) not in ("False", "0") for flag in flags)
        return False

    def misspelling(self) -> str | None:
        """Return what to write instead, if the expression has an operator that Python reads otherwise than R."""
        for node in ast.walk(self._tree):
            match node:
                case ast.BinOp(left, ast.BitXor(), right) if _is_plain_number(left) or _is_plain_number(right):
                    return "^ is no power inside an expression: write **"
                case ast.Compare(_, _, [ast.BinOp(_, ast.BitAnd() | ast.BitOr()), _, *_]):
                    return "& and | act before comparisons do: put each comparison in parentheses"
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
                case ast.UnaryOp(operator, operand) if type(operator) in OPERATORS:
                    waiting.append(operand)
                case ast.BinOp(left, operator, right) if type(operator) in OPERATORS:
                    waiting += [left, right]
                case ast.Compare(left, tests, others) if all(type(test) in OPERATORS for test in tests):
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

    def evaluate(
        self,
        columns: Mapping[str, Any],
        types: Mapping[str, ColumnType],
        memory: Memory,
        scope: Mapping[str, Any] | None,
    ) -> Any:
        """Return the value on these columns. Without a ``scope`` the expression must be listed."""
        known = {alias: name for alias, name in self.names.items() if name in columns}
        own_columns = {alias: columns[name] for alias, name in known.items()}
        own_types = {alias: types[name] for alias, name in known.items()}
        if scope is None:
            return _Interpreter(own_columns, own_types, memory).value(self._tree, False)
        names = predefined()
        if _are_known(own_types):
            names["exp10"] = partial(np.power, 10.0)  # formulaic's is the tenth power
        names |= scope
        names |= {alias: scope[name] for alias, name in self.names.items() if name in scope}
        return _run(ast.unparse(self._tree), own_columns, own_types, memory, names)


def _are_known(types: dict[str, ColumnType]) -> bool:
    return all(each.dtype is not None for each in types.values())


def _is_plain_number(node: ast.expr) -> bool:
    """Whether a node is a constant or arithmetic, and so not a truth value."""
    match node:
        case ast.Constant(constant):
            return not isinstance(constant, bool)
        case ast.BinOp(_, operator) | ast.UnaryOp(operator):
            return type(operator) in ARITHMETIC
    return False


def _as_categories(labels: Any, column_type: ColumnType) -> Any:
    """Return labels as a pandas Categorical, in the order that the fit's column declared."""
    pandas = import_extra("pandas", "formula")
    categories = pandas.Index(column_type.categories)
    codes = categories.get_indexer(labels)
    unknown = (codes < 0) & pandas.notna(labels)
    if unknown.any():
        raise ValueError(f"{labels[unknown][0]!r} is not among the categories of the fit, so it has no rank")
    return pandas.Categorical.from_codes(codes, categories, ordered=column_type.dtype == "ordered")


class _Interpreter:
    """Evaluates a listed expression. Columns and their types are keyed by the names in its tree."""

    def __init__(self, columns: dict[str, Any], types: dict[str, ColumnType], memory: Memory) -> None:
        self._columns = columns
        self._types = types
        self._memory = memory
        self._is_typed = _are_known(types)

    def value(self, node: ast.expr, jumps: bool) -> Any:
        """Where the result ``jumps`` with this node's value, short floats keep their own precision, as in pandas."""
        match node:
            case ast.Name(name):
                dtype = self._types[name].dtype
                is_short = jumps and dtype in operators.SHORT_FLOATS
                return self._columns[name].astype(dtype) if is_short else self._columns[name]
            case ast.Constant(constant):
                return constant
            case ast.Attribute():
                return _CONSTANTS[ast.unparse(node)]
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
            case ast.Call(function, arguments, keywords) if (name := ast.unparse(function)) in FUNCTIONS:
                jumps = jumps or name in _STEPS
                values = [self.value(argument, jumps) for argument in arguments]
                options = {str(word.arg): self.value(word.value, jumps) for word in keywords}
                if name in STATEFUL:
                    return self._memory.call(str(node.col_offset), name, *values, **options)
                return _function(name)(*values, **options)
        raise ValueError(f"{ast.unparse(node)} is not among the listed functions and operators")

    def _arithmetic(self, symbol: type, left: Any, right: Any) -> Any:
        if self._is_typed:
            result = operators.arithmetic(symbol, left, right)
        else:
            result = on_numbers(ARITHMETIC[symbol], left, right)
        if not isinstance(result, np.float64):
            return result
        # A constant may be a df or a degree, and it must not widen a column of short floats.
        return int(result) if abs(result) < operators.EXACT_INTEGERS and result % 1 == 0 else float(result)

    def _bits(self, symbol: type, nodes: list[ast.expr]) -> Any:
        operands = [self.value(node, True) for node in nodes]
        if not self._is_typed:
            return LOGICAL[symbol](*operands)
        return operators.bits(symbol, operands, list(map(self._is_integer, nodes)))

    def _compare(self, symbol: type, *nodes: ast.expr) -> Any:
        sides = []
        for node in nodes:
            side = self.value(node, True)
            if symbol in ORDERINGS and isinstance(node, ast.Name) and self._types[node.id].categories is not None:
                side = _as_categories(side, self._types[node.id])
            sides.append(side)
        return operators.compare(symbol, *sides)

    def _is_integer(self, node: ast.expr) -> bool:
        """Whether pandas would give integers. It depends on the fit's types, and never on the rows at hand."""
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


def _run(
    text: str, columns: dict[str, Any], types: dict[str, ColumnType], memory: Memory, names: dict[str, Any]
) -> Any:
    """Evaluate the caller's own Python, with each column as a pandas series."""
    series = import_extra("pandas", "formula").Series
    tree = ast.parse(text, mode="eval")
    for alias, column in columns.items():
        dtype = types[alias].dtype
        names[alias] = series(column.astype(dtype) if dtype in operators.SHORT_FLOATS else column)
    # The key of a call's state is its text, so it is taken before any node is renamed.
    calls = [(node, ast.unparse(node)) for node in ast.walk(tree) if isinstance(node, ast.Call)]
    for node in list(_typed_uses(tree.body, types)):
        alias = node.id
        node.id = f"_typed_{alias}"
        if types[alias].categories is not None:
            names[node.id] = series(_as_categories(columns[alias], types[alias]))
        else:
            names[node.id] = series(columns[alias].round().astype(bool if types[alias].dtype == "bool" else np.int64))
    for place, (call, key) in enumerate(calls):
        if (transform := _transform_of(call.func, names)) is not None:
            names[f"_transform_{place}"] = _remembering(memory, key, transform, names)
            call.func = ast.Name(f"_transform_{place}", ast.Load())
    return eval(compile(ast.fix_missing_locations(tree), "<formula>", "eval"), names)


def _typed_uses(tree: ast.expr, types: dict[str, ColumnType]) -> Iterator[ast.Name]:
    """Yield the uses of a column at which float64 numbers or plain labels would not give what pandas gives."""
    for node in ast.walk(tree):
        operands: list[ast.expr] = []
        dtypes = ["bool", "integer"]
        match node:
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr(), right):
                operands = [left, right]
            case ast.BinOp(left, ast.BitXor(), right):
                operands = [left, right]
                dtypes = ["bool"]
            case ast.UnaryOp(ast.Invert(), operand) | ast.Subscript(_, operand):
                operands = [operand]
            case ast.Call(ast.Attribute(operand, "astype" | "map" | "apply"), [target]) if _names_text(target):
                operands = [operand]
            case ast.Compare(left, tests, others) if any(type(test) in ORDERINGS for test in tests):
                operands = [left, *others]
                dtypes = ["category", "ordered"]
            case ast.Attribute(operand, attribute) if attribute in _READ_THE_ORDER:
                operands = [operand]
                dtypes = ["category", "ordered"]
            case ast.Call(ast.Name(function), arguments) if function not in FUNCTIONS:
                operands = arguments
                dtypes = ["ordered"]
        for operand in operands:
            if isinstance(operand, ast.Name) and operand.id in types and types[operand.id].dtype in dtypes:
                yield operand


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
