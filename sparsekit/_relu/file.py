"""The fields of a path of networks in a saved file."""

from typing import Any

from .._core.archives import Archive
from .._paths import path_file
from .._paths.path import read_path, saved_fields
from .curve import Validation
from .inputs import Inputs

_FRAME = "inputs.frame"


def fields(fit: Any, inputs: Inputs) -> tuple[dict[str, Any], dict[str, Any]]:
    """A fit's arrays and metadata: those of its path, and its own."""
    arrays, metadata = saved_fields(fit.path)
    arrays |= {"gates": fit.gates} | {
        f"inputs.{name}": getattr(inputs, name) for name in ("centres", "scales", "names")
    }
    if inputs.layout is not None:
        arrays |= path_file.layout_fields(inputs.layout, _FRAME)
    if fit.validation is not None:
        arrays |= {f"validation.{name}": value for name, value in fit.validation._asdict().items()}
    return arrays, metadata | {"gated": fit.gated, "bias": inputs.bias}


def read(archive: Archive) -> dict[str, Any]:
    """The arguments that rebuild a fit, checked against each other."""
    path, gated, bias = read_path(archive), archive.value("gated", bool), archive.value("bias", bool)
    scales = archive.floats("inputs.scales", (None,))
    d = len(scales)
    gates = archive.floats("gates", (d + bias, None))
    if not (d and (scales > 0).all()):
        raise archive.error("the scales of its inputs are not positive")
    if gates.size * (1 if gated else 2) != len(path.groups):
        raise archive.error(f"gates of shape {gates.shape} do not make the {len(path.groups)} columns of its path")
    layout = path_file.read_layout(archive, d, _FRAME) if f"{_FRAME}.names" in archive else None
    names = archive.array("inputs.names", "biufUSMm", (d,)) if "inputs.names" in archive else None
    inputs = Inputs(archive.floats("inputs.centres", (d,)), scales, bias, layout, names)
    validation = _read_validation(archive) if "validation.lambdas" in archive else None
    return {"path": path, "gates": gates, "gated": gated, "_inputs": inputs, "validation": validation}


def _read_validation(archive: Archive) -> Validation:
    lambdas = archive.floats("validation.lambdas", (None,))
    if not len(lambdas):
        raise archive.error("its validation curve is empty")
    loss = archive.floats("validation.loss", lambdas.shape, finite=False)
    return Validation(lambdas, loss, archive.indices("validation.widths", lambdas.shape))
