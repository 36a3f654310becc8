"""From the text of a formula to its terms.

formulaic turns the text into a tree. The operators are applied here, where a term that was probably meant otherwise can
be noticed, and the number of terms can be bounded before they are made.
"""

import keyword
import re
import sys
import unicodedata
from collections.abc import Collection, Iterable
from math import comb
from typing import Any, NamedTuple

from ..._core.errors import import_extra, warn
from ..._core.labels import nearest_hint
from ..expressions.expression import QUOTED

MOST_TERMS = 500_000  # enough for every pair among 999 columns

_QUOTED_OR_WORD = re.compile(QUOTED.pattern + r"|(?<![\w.])([^\W\d][\w.]*)(?![\w.(])")
_ALIAS = re.compile(r"`?(_column_\d+_)`?")
_KEYWORDS_OF_EXPRESSIONS = ("and", "or", "not", "in", "is", "if", "else", "for", "lambda", "None", "True", "False")


class Part(NamedTuple):
    """One side of an interaction. Its ``kind`` is "lookup" for a column, "python" for an expression, or "literal"."""

    text: str
    kind: str

    @property
    def is_literal(self) -> bool:
        return self.kind == "literal"


Product = tuple[Part, ...]
TermSet = dict[frozenset[Part], Product]  # in order; a:b and b:a have one key

INTERCEPT: Product = (Part("1", "literal"),)


def read_terms(formula: Any, columns: Collection[str]) -> list[Product]:
    """Return the terms of a string or of formulaic's own object, with main effects before interactions."""
    formulaic = import_extra("formulaic", "formula")
    if isinstance(formula, formulaic.Formula):
        if hasattr(formula, "lhs"):
            raise _two_sided_error(str(formula.lhs))
        if not isinstance(formula, formulaic.SimpleFormula):
            raise _split_error()
        return [tuple(Part(each.expr, each.eval_method.value) for each in term.factors) for term in formula]
    if not isinstance(formula, str):
        raise TypeError(f"formula must be a string, not {type(formula).__name__}")
    reader = _TermReader(columns)
    terms = reader.terms(reader.tree(formula))
    _check_literals(terms)
    return sorted(terms.values(), key=lambda term: sum(not part.is_literal for part in term))


def label_of(term: Product) -> str:
    """Return a term as formulaic prints it."""
    return ":".join(f"`{text}`" if kind == "lookup" and ":" in text else text for text, kind in term)


def _two_sided_error(left: str) -> ValueError:
    return ValueError(f"formula must have no left-hand side, but has {left!r}: drop it, and pass y")


def _split_error() -> ValueError:
    return ValueError('formula must have one part, but "|" splits it')


class _TermReader:
    """Reads one formula. Names that Python could not parse are replaced by aliases while formulaic has the text."""

    def __init__(self, columns: Collection[str]) -> None:
        self._columns = dict.fromkeys(columns)
        self._aliases: dict[str, str] = {}

    def tree(self, text: str) -> Any:
        """Return formulaic's tree of the text."""
        formulaic = import_extra("formulaic", "formula")
        parser = import_extra("formulaic.parser", "formula").DefaultFormulaParser()
        try:
            return parser.get_ast(_QUOTED_OR_WORD.sub(self._aliased, text))
        except (formulaic.errors.FormulaicError, SyntaxError, ValueError) as error:
            advice = ": for as.factor(x), write C(x)" if "as.factor(" in text else ""
            raise ValueError(f"formula cannot be read: {self._restored(str(error))}{advice}") from None
        except (RecursionError, MemoryError):
            # Python takes three calls to print each level of an expression.
            most_operations = sys.getrecursionlimit() // 3
            raise ValueError(
                f"formula has an expression that chains too many operations, and the limit is about "
                f"{most_operations // 100 * 100}: compute it as a column of X"
            ) from None

    def _aliased(self, found: re.Match[str]) -> str:
        """Return an alias for a name that Python could not parse, and any other match as it is."""
        quoted, word = found.groups()
        is_unquoted_column = word in self._columns and word not in _KEYWORDS_OF_EXPRESSIONS
        name = word if is_unquoted_column else quoted
        if not name or _is_python_name(name):
            return found[0]
        alias = f"_column_{len(self._aliases)}_"
        self._aliases[alias] = name
        return f"`{alias}`"

    def _restored(self, text: str) -> str:
        """Return text with each alias replaced by its name, in backticks."""
        return _ALIAS.sub(lambda found: f"`{self._aliases[found[1]]}`" if found[1] in self._aliases else found[0], text)

    def terms(self, tree: Any) -> TermSet:
        """Apply the operators from the leaves up, without recursion, since a long sum is a deep tree."""
        nodes = []
        waiting = [tree]
        while waiting:
            node = waiting.pop()
            nodes.append(node)
            waiting += getattr(node, "args", ())
        _check_products(nodes)
        results: list[TermSet] = []
        for node in reversed(nodes):
            if hasattr(node, "operator"):
                operands = [results.pop() for _ in node.args]
                operands.reverse()
                results.append(self._applied(node.operator.symbol, operands))
            else:
                results.append(_distinct([(self._part(node),)]))
        return results[0]

    def _part(self, token: Any) -> Part:
        factor = token.to_factor()
        kind = factor.eval_method.value
        if kind == "lookup":
            return Part(self._aliases.get(factor.expr, factor.expr), kind)
        return Part(self._restored(factor.expr), kind)

    def _applied(self, symbol: str, operands: list[TermSet]) -> TermSet:
        """Return the terms that an operator makes of its operands, which it may change."""
        match symbol, operands:
            case ".", []:
                return _distinct((Part(name, "lookup"),) for name in self._columns)
            case "+" | "~", [only]:
                return only
            case "-", [_]:
                return {}
            case "+", [left, right]:
                return _extended(left, right)
            case "-", [left, right]:
                self._warn_of_idle_removal(left, right)
                return {key: term for key, term in left.items() if key not in right}
            case ":", [left, right]:
                _warn_of_square(left, right)
                return _crossed(left, right)
            case "*", [left, right]:
                _warn_of_square(left, right)
                interactions = _crossed(left, right)
                return _extended(_extended(left, right), interactions)
            case ("/", [outer, inner]) | ("in", [inner, outer]):
                outer_product = tuple(dict.fromkeys(part for term in outer.values() for part in term))
                return _extended(outer, _crossed(_distinct([outer_product]), inner))
            case "**" | "^", [base, exponent]:
                return _power(base, exponent)
            case "~", [left, _]:
                raise _two_sided_error(" + ".join(map(label_of, left.values())))
            case "|", _:
                raise _split_error()
        raise ValueError(f"formula cannot be read: the operator {symbol!r} is not supported")

    def _warn_of_idle_removal(self, present: TermSet, removed: TermSet) -> None:
        """Warn if a "-" names an unknown column, or removes nothing."""
        absent = [term for key, term in removed.items() if key not in present and term != INTERCEPT]
        unknown = [text for term in absent for text, kind in term if kind == "lookup" and text not in self._columns]
        if unknown:
            hint = nearest_hint(unknown[0], self._columns)
            warn("removal", f"formula removes {unknown[0]!r}, which is not a column of X{hint or ': leave that out'}")
        elif absent and len(absent) == len(removed):
            warn(
                "removal",
                f'formula removes {label_of(absent[0])!r}, which is not among the terms before the "-": leave that '
                "out, or write I(a - b) if a difference is meant",
            )


def _is_python_name(name: str) -> bool:
    return name.isidentifier() and not keyword.iskeyword(name) and unicodedata.is_normalized("NFKC", name)


def _distinct(products: Iterable[Product]) -> TermSet:
    return {frozenset(term): term for term in products}


def _extended(terms: TermSet, more: TermSet) -> TermSet:
    """Add to ``terms`` in place, and return it."""
    for key, term in more.items():
        terms.setdefault(key, term)
    return terms


def _check_count(count: int) -> None:
    if count > MOST_TERMS:
        raise ValueError(
            f"formula has at least {count:,} terms, and the limit is {MOST_TERMS:,}: "
            "keep to interactions of low order, as in (a + b + c)**2, or to fewer columns"
        )


def _check_products(nodes: list[Any]) -> None:
    """Refuse a long product such as a * b * c before its terms are made. ``nodes`` has each before its operands."""
    names: dict[int, set[str]] = {}  # that each product of single names multiplies, by its node's id
    for node in reversed(nodes):
        if not hasattr(node, "operator"):
            names[id(node)] = {node.token}
        elif node.operator.symbol == "*" and all(id(operand) in names for operand in node.args):
            names[id(node)] = set().union(*(names[id(operand)] for operand in node.args))
            _check_count(2 ** len(names[id(node)]) - 1)


def _crossed(left: TermSet, right: TermSet) -> TermSet:
    """Return the product of each term on the left with each on the right."""
    if frozenset().union(*left).isdisjoint(frozenset().union(*right)):  # no part is shared, so the count is known
        _check_count((len(left) + 1) * (len(right) + 1) - 1)
    products: TermSet = {}
    for left_key, left_term in left.items():
        for right_key, right_term in right.items():
            key = left_key | right_key
            if key not in products:
                products[key] = left_term + tuple(part for part in right_term if part not in left_key)
        _check_count(len(products))
    return products


def _power(base: TermSet, exponent: TermSet) -> TermSet:
    """Return the terms of ``base``, and their interactions up to the order that the exponent gives."""
    match list(exponent.values()):
        case [(Part(text, "literal"),)] if text.isdecimal() and int(text) > 0:
            order = int(text)
        case _:
            raise ValueError(
                "formula cannot be read: ** and ^ take a positive integer, the order of the interactions. "
                "For a power of a number, write I(x**0.5)"
            )
    if order > 1:
        _warn_of_square(base, base, order)
    order = min(order, len(base))
    if sum(map(len, base)) == len(frozenset().union(*base)):  # no two terms share a part, so the count is known
        count = 0
        for size in range(1, order + 1):
            count += comb(len(base), size)
            _check_count(count)
    terms = base
    for _ in range(order - 1):
        terms = _crossed(terms, base)
    return terms


def _warn_of_square(left: TermSet, right: TermSet, order: int = 2) -> None:
    """Warn if two single terms that are crossed share a variable, since a power was probably meant."""
    if len(left) != 1 or len(right) != 1:
        return
    [term] = left.values()
    [others] = right
    for text, kind in term:
        if kind != "literal" and (text, kind) in others:
            name = text if kind == "python" or _is_python_name(text) else f"`{text}`"
            warn(
                "square",
                f"formula crosses {name} with itself, which gives {name} alone, since **, ^, * and : make "
                f"interactions: for a power, write I({name}**{order}) or poly({name}, {order})",
            )
            return


def _check_literals(terms: TermSet) -> None:
    """Refuse a number unless it is the intercept, or scales a term that appears once."""
    seen = set()
    for term in terms.values():
        literals = [text for text, kind in term if kind == "literal"]
        if not all(text.replace(".", "", 1).isdecimal() for text in literals):
            raise ValueError(f"formula cannot be read: {label_of(term)} is no term. Put a column's name in backticks")
        rest = frozenset(part for part in term if not part.is_literal)
        if rest in seen or (not rest and term != INTERCEPT):
            number = literals[0] if literals else label_of(term)
            raise ValueError(
                f"formula cannot be read: the number {number} is no term. Write arithmetic "
                "inside I(), as in I(2 * x), and put a column's name in backticks if it is a number"
            )
        seen.add(rest)
