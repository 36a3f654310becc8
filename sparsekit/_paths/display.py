"""Results as tables: of coefficients for a data frame, of text for a console, and of HTML for a notebook."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._core.errors import listed

Table = dict[str, NDArray[Any]]


class _Table(str):
    """Text that a console or notebook shows without quotes."""

    def __repr__(self) -> str:
        return str(self)


def as_table(lines: list[str]) -> str:
    return _Table("\n".join(lines))


def as_html(title: str, header: Sequence[str], rows: Iterable[Sequence[str]], notes: Iterable[str] = ()) -> str:
    """Every string is shown as it is, since it may hold a user's names."""

    def line(tag: str, cells: Sequence[str]) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    table = (
        f"<table><thead>{line('th', header)}</thead><tbody>{''.join(line('td', row) for row in rows)}</tbody></table>"
    )
    ending = "".join(f"<p>{escape(note)}</p>" for note in notes)
    # These classes keep MathJax from reading the dollar signs in names.
    return f'<div class="tex2jax_ignore mathjax_ignore"><p><strong>{escape(title)}</strong></p>{table}{ending}</div>'


def some_names(names: Iterable[Any], most: int = 6) -> str:
    shown = [name if len(name) <= 40 else f"{name[:37]}..." for name in map(str, names)]
    return listed(shown, most) if shown else ""


def column_labels(path: Any) -> NDArray[Any]:
    """Each column's group, or its own name where the groups are only the columns' numbers."""
    numbered = path.feature_names is not None and np.array_equal(path.groups, np.arange(len(path.groups)))
    return np.asarray(path.feature_names) if numbered else path.groups


def groups_at(path: Any, row: int) -> list[Any]:
    """The labels of the groups that are not zero in one fit, in the order in which they entered the path."""
    coefs, K = path.coef_sparse, path.intercept[0].size
    seen, first = np.unique(coefs.indices[: coefs.indptr[row + 1]], return_index=True)
    own = coefs.indices[coefs.indptr[row] : coefs.indptr[row + 1]]
    return list(dict.fromkeys(column_labels(path)[own[np.argsort(first[np.searchsorted(seen, own)])] // K].tolist()))


def coefficients(path: Any, row: Any) -> Table:
    """For a sparse row of a path's coefficients."""
    order = np.argsort(row.indices)
    order = order[row.data[order] != 0]
    columns, responses = np.divmod(row.indices[order].astype(np.intp), path.intercept[0].size)
    names = columns if path.feature_names is None else np.asarray(path.feature_names)[columns]
    table = {"feature": names, "group": path.groups[columns]}
    if path.intercept.ndim == 2:
        table["response"] = responses if path.classes is None else path.classes[responses]
    return table | {"coef": row.data[order]}


def path_text(path: Any) -> str:
    lines = [f"{'':>4} {'lambda':>11} {'groups':>7} {'nonzero':>8} {'explained':>10} {'kkt':>8}"]
    columns = zip(path.lambdas, path.n_active, np.diff(path.coef_sparse.indptr), path.deviance_explained, strict=True)
    for row, (lam, groups, nonzero, explained) in enumerate(columns):
        mark = "" if path.converged[row] else "  not converged"
        lines.append(f"{row:4d} {lam:11.4g} {groups:7d} {nonzero:8d} {explained:10.2%} {path.kkt[row]:8.1e}{mark}")
    return as_table([*lines, f"Stopped: {path.stop_reason}."])


def path_html(path: Any) -> str:
    """A few lambdas, each with the groups that are new since the one before."""
    count, sizes, before, rows = len(path.lambdas), path.n_active, set[Any](), []
    for row in np.unique(np.linspace(0, count - 1, min(count, 8)).round().astype(np.intp)):
        groups, explained = groups_at(path, row), path.deviance_explained[row]
        new, before = some_names(group for group in groups if group not in before), set(groups)
        rows.append([f"{path.lambdas[row]:.4g}", str(sizes[row]), f"{explained:.1%}" * bool(explained > -np.inf), new])
    header = ["lambda", "groups", "deviance explained", "new groups"]
    return as_html(repr(path)[1:-1], header, rows, [f"Stopped: {path.stop_reason}."])
