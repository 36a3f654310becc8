"""Pictures of quantities along a path. Lambda falls from left to right, so the model grows as one reads."""

from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

from .._core import checks
from .._core.display.figures import axes_or_new
from .._core.types import Floats, Indices
from .._design import effects
from .._inputs import count_responses
from .display import column_labels
from .fields import PathFields, count_active
from .prediction import coef_at

_COLOURS = ("C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8", "C9", "black")  # C7 is the grey of the unnamed groups
_MOST_LINES = 2000


def draw_path(path: PathFields, ax: Any, kind: str, response: int | None, lam: float | None) -> Any:
    """Check the arguments of `Path.plot`, and draw the picture that they ask for."""
    K = count_responses(path)
    if response is not None and checks.integer("response", response) >= K:
        raise ValueError(f"response must be below {K}, the number of responses, but is {response}")
    if checks.choice("kind", kind, ("coef", "deviance", "sizes", "kkt", "effects")) == "effects":
        return _draw_effects(path, ax, response, path.lambdas[-1] if lam is None else lam)
    if lam is not None:
        raise ValueError(f'lam is only for kind="effects", but kind is {kind!r}')
    if kind == "deviance":
        return deviance(ax, path.lambdas, count_active(path), path.deviance_explained)
    if kind == "sizes":
        return sizes(ax, path.lambdas, count_active(path), path.n_screened)
    if kind == "kkt":
        return certificate(ax, path.lambdas, path.kkt, path.converged)
    return _draw_coefficients(path, ax, response)


def _draw_effects(path: PathFields, ax: Any, response: int | None, lam: float) -> Any:
    K = count_responses(path)
    coef = coef_at(path, lam)[0].reshape(-1, K)
    shown = slice(None) if response is None else [response]
    responses = np.arange(K) if path.classes is None else path.classes[:K]
    return effects.draw(ax, path._layout, path.groups, path.feature_names, coef[:, shown], responses[shown])


def _draw_coefficients(path: PathFields, ax: Any, response: int | None) -> Any:
    K = count_responses(path)
    coefs = path.coef_sparse
    title = "coefficient"
    if path._scales is not None:
        coefs = sp.csr_array(coefs.multiply(path._scales.repeat(K)))
        title = "standardized coefficient"
    if response is None:
        return coefficients(ax, path.lambdas, count_active(path), coefs, column_labels(path).repeat(K), title)
    return coefficients(ax, path.lambdas, count_active(path), coefs[:, response::K], column_labels(path), title)


def lambda_axes(ax: Any, lambdas: Floats, n_active: Indices | None, ylabel: str) -> Any:
    """Return axes with lambda below and, if given, the number of groups in the model above."""
    ax = axes_or_new(ax)
    if lambdas[-1] > 0:
        ax.set_xscale("log")
        if lambdas[0] < 10 * lambdas[-1]:  # Matplotlib would label the minor ticks in powers of ten, which overlap
            ax.xaxis.set_major_formatter("{x:g}")
            digits = "123456789" if lambdas[0] < 3 * lambdas[-1] else "235"
            ax.xaxis.set_minor_formatter(lambda x, _: f"{x:g}" if f"{x:e}"[0] in digits else "")
    else:
        ax.set_xscale("symlog", linthresh=lambdas[lambdas > 0].min(initial=1.0))
    ax.set(xlabel=r"$\lambda$", ylabel=ylabel)
    ax.xaxis.set_inverted(True)
    if n_active is not None:
        marked = np.unique(np.linspace(0, len(lambdas) - 1, 9).round().astype(np.intp))
        top = ax.secondary_xaxis("top")
        top.set_xticks(lambdas[marked], labels=n_active[marked].astype(str))
        top.set_xticks([], minor=True)
        top.set_xlabel("groups in the model")
    return ax


def _marker(lambdas: Floats) -> str | None:
    return "o" if len(lambdas) == 1 else None


def coefficients(ax: Any, lambdas: Floats, n_active: Indices, coefs: Any, labels: NDArray[Any], title: str) -> Any:
    """Draw a line for each column of the sparse ``coefs`` that is ever not zero. ``labels`` has each one's group."""
    ax = lambda_axes(ax, lambdas, n_active, title)
    used = np.unique(coefs.indices)
    values = coefs[:, used].toarray()
    order = np.lexsort((-np.abs(values).max(axis=0), (values != 0).argmax(axis=0)))[:_MOST_LINES]
    values = values[:, order]
    labels = labels[used[order]]
    ax.axhline(0, color="0.85", linewidth=0.8, zorder=0)
    entering = list(dict.fromkeys(labels.tolist()))
    named = entering[: len(_COLOURS)]
    keys = [
        ax.plot(lambdas, values[:, labels == label], color=colour, linewidth=1.4, marker=_marker(lambdas))[0]
        for label, colour in zip(named, _COLOURS, strict=False)
    ]
    names = [str(label).replace("$", r"\$") for label in named]
    if len(entering) > len(named):
        others = values[:, ~np.isin(labels, named)]
        keys.append(ax.plot(lambdas, others, color="0.7", linewidth=0.7, marker=_marker(lambdas), zorder=1)[0])
        names.append(f"{len(entering) - len(named)} more")
    for key, name in zip(keys, names, strict=True):
        key.set_label(name)
    if keys:
        # Labels are set afterwards, since Matplotlib would drop those that start with an underscore.
        legend = ax.legend(keys, ["group"] * len(keys), loc="upper left", fontsize="small", frameon=False, ncols=2)
        for text, name in zip(legend.get_texts(), names, strict=True):
            text.set_text(name)
        _make_room(ax, legend, lambdas, values.max(axis=1).clip(0))
    return ax


def _make_room(ax: Any, legend: Any, lambdas: Floats, heights: Floats) -> None:
    """Raise the top of the axes until the lines pass below a legend in their upper left corner."""
    low, high = ax.get_ylim()
    ax.get_xlim()  # asking settles the limits
    box = legend.get_window_extent().transformed(ax.transAxes.inverted())
    across = (ax.transData + ax.transAxes.inverted()).transform(np.column_stack([lambdas, heights]))[:, 0]
    tallest = heights[: np.count_nonzero(across <= box.x1 + 0.1) + 1].max()
    ax.set_ylim(low, max(high, low + (tallest - low) / max(box.y0 - 0.05, 0.3)))


def deviance(ax: Any, lambdas: Floats, n_active: Indices, explained: Floats) -> Any:
    """Draw the share of the deviance that each fit explains."""
    ax = lambda_axes(ax, lambdas, n_active, "share of deviance explained")
    ax.plot(lambdas, explained, marker=_marker(lambdas))
    return ax


def sizes(ax: Any, lambdas: Floats, n_active: Indices, n_screened: Indices) -> Any:
    """Draw the numbers of groups that screening kept, and that are in the model."""
    ax = lambda_axes(ax, lambdas, None, "groups")
    for counts, label in ((n_screened, "kept by screening"), (n_active, "in the model")):
        ax.plot(lambdas, counts, drawstyle="steps-mid", marker=_marker(lambdas), label=label)
    ax.yaxis.get_major_locator().set_params(integer=True)
    ax.legend(frameon=False)
    return ax


def certificate(ax: Any, lambdas: Floats, kkt: Floats, converged: NDArray[np.bool_]) -> Any:
    """Draw each fit's violation, and mark those that did not converge."""
    ax = lambda_axes(ax, lambdas, None, "KKT violation")
    shown = np.maximum(kkt, np.finfo(float).eps)
    for chosen, style, label in ((converged, "C0.", "certified"), (~converged, "C3x", "not converged")):
        if chosen.any():
            ax.plot(lambdas[chosen], shown[chosen], style, label=label)
    ax.set_yscale("log")
    ax.legend()
    return ax


def scores(
    ax: Any, lambdas: Floats, n_active: Indices, mean: Floats, se: Floats, title: str, choices: dict[str, int]
) -> Any:
    """Draw a held-out curve with its errors, and a line at each of the two ``choices`` of lambda."""
    ax = lambda_axes(ax, lambdas, n_active, title)
    ax.errorbar(lambdas, mean, np.where(np.isfinite(se), se, 0), fmt="C0.", ecolor="0.75", elinewidth=1)
    for (label, index), style in zip(choices.items(), ("--", ":"), strict=True):
        ax.axvline(lambdas[index], color="C3", linestyle=style, linewidth=1.2, label=f"{label}: {lambdas[index]:.3g}")
    ax.legend(loc="best", fontsize="small", framealpha=1)
    return ax


def blends(ax: Any, lambdas: Floats, curves: dict[float, Floats]) -> None:
    """Add the held-out curve of each blend of the penalised and relaxed fits, without widening the axes for them."""
    low, high = ax.get_ylim()
    for share, curve in curves.items():
        ax.plot(lambdas, curve, linewidth=0.8, label=f"{share:.0%} penalised", zorder=1)
    ax.set_ylim(low, high)
    ax.legend(loc="best", fontsize="small", framealpha=1)
