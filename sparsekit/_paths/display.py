"""Results as tables: of coefficients for a data frame, of text for a console, and of HTML for a notebook."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._core.errors import listed
from .._inputs import count_responses
from ..penalties import GroupLasso
from .fields import PathFields, count_active

_LONGEST_NAME = 40  # characters
_ROWS_IN_HTML = 8

Table = dict[str, NDArray[Any]]


class _Table(str):
    """Text that a console or notebook shows without quotes."""

    def __repr__(self) -> str:
        return str(self)


def as_table(lines: list[str]) -> str:
    """Return the lines as one text, which shows itself without quotes."""
    return _Table("\n".join(lines))


def as_html(title: str, header: Sequence[str], rows: Iterable[Sequence[str]], notes: Iterable[str] = ()) -> str:
    """Return a table for a notebook. Every string is escaped, since it may hold a user's names."""

    def line(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(line("td", row) for row in rows)
    table = f"<table><thead>{line('th', header)}</thead><tbody>{body}</tbody></table>"
    ending = "".join(f"<p>{escape(note)}</p>" for note in notes)
    # These classes keep MathJax from reading the dollar signs in names.
    return f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{escape(title)}</strong></p>{table}{ending}</div>'


def some_names(names: Iterable[Any], most: int = 6) -> str:
    """Return the first few names, each cut to a length that fits a table."""
    shown = [name if len(name) <= _LONGEST_NAME else f"{name[: _LONGEST_NAME - 3]}..." for name in map(str, names)]
    return listed(shown, most) if shown else ""


def column_labels(path: PathFields) -> NDArray[Any]:
    """Return each column's group, or its own name where the groups are only the columns' numbers."""
    is_numbered = path.feature_names is not None and np.array_equal(path.groups, np.arange(len(path.groups)))
    return np.asarray(path.feature_names) if is_numbered else path.groups


def groups_at(path: PathFields, row: int) -> list[Any]:
    """Return the labels of the groups that are not zero in one fit, in the order in which they entered the path."""
    coefs = path.coef_sparse
    seen, first_places = np.unique(coefs.indices[: coefs.indptr[row + 1]], return_index=True)
    own = coefs.indices[coefs.indptr[row] : coefs.indptr[row + 1]]
    by_entry = own[np.argsort(first_places[np.searchsorted(seen, own)])]
    return list(dict.fromkeys(column_labels(path)[by_entry // count_responses(path)].tolist()))


def coefficients(path: PathFields, row: sp.csr_array) -> Table:
    """Return the table of `Path.table`, for one sparse row of coefficients."""
    order = np.argsort(row.indices)
    order = order[row.data[order] != 0]
    columns, responses = np.divmod(row.indices[order].astype(np.intp), count_responses(path))
    names = columns if path.feature_names is None else np.asarray(path.feature_names)[columns]
    table = {"feature": names, "group": path.groups[columns]}
    if path.intercept.ndim == 2:
        table["response"] = responses if path.classes is None else path.classes[responses]
    return table | {"coef": row.data[order]}


def path_title(path: PathFields) -> str:
    """Return one line that says what was fitted, and whether it is certified."""
    model = type(path.family).__name__
    if not len(path.lambdas):
        return f"Path: {model}, no lambdas"
    if path.penalty is not None and path.penalty != GroupLasso():
        model += f", {type(path.penalty).__name__}"
    n_failed = np.count_nonzero(~path.converged)
    verdict = f"{n_failed} not converged" if n_failed else "certified"
    return (
        f"Path: {model}, {len(path.lambdas)} lambdas from {path.lambdas[0]:.3g} to {path.lambdas[-1]:.3g}, "
        f"ending with {count_active(path)[-1]} of {len(np.unique(path.groups))} groups; {verdict}, "
        f"kkt {path.kkt.max():.1e}"
    )


def path_text(path: PathFields) -> str:
    """Return a table with a line for each lambda."""
    lines = [f"{'':>4} {'lambda':>11} {'groups':>7} {'nonzero':>8} {'explained':>10} {'kkt':>8}"]
    n_nonzero = np.diff(path.coef_sparse.indptr)
    columns = zip(path.lambdas, count_active(path), n_nonzero, path.deviance_explained, strict=True)
    for row, (lam, groups, nonzero, explained) in enumerate(columns):
        mark = "" if path.converged[row] else "  not converged"
        lines.append(f"{row:4d} {lam:11.4g} {groups:7d} {nonzero:8d} {explained:10.2%} {path.kkt[row]:8.1e}{mark}")
    return as_table([*lines, f"Stopped: {path.stop_reason}."])


def path_html(path: PathFields) -> str:
    """Return a table of a few lambdas, each with the groups that are new since the one before."""
    count = len(path.lambdas)
    n_active = count_active(path)
    before: set[Any] = set()
    rows = []
    for row in np.unique(np.linspace(0, count - 1, min(count, _ROWS_IN_HTML)).round().astype(np.intp)):
        groups = groups_at(path, row)
        new = some_names(group for group in groups if group not in before)
        explained = path.deviance_explained[row]
        share = f"{explained:.1%}" if explained > -np.inf else ""
        rows.append([f"{path.lambdas[row]:.4g}", str(n_active[row]), share, new])
        before = set(groups)
    header = ["lambda", "groups", "deviance explained", "new groups"]
    return as_html(path_title(path), header, rows, [f"Stopped: {path.stop_reason}."])
