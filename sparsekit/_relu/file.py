"""The fields of a path of networks in a saved file."""

from typing import Any, NamedTuple

from .._core.archives import Archive
from .._core.types import Floats
from .._paths import Path, path_file, read_path, saved_fields
from .curve import Validation
from .inputs import Inputs

_FRAME = "inputs.frame"  # the prefix of the fields that describe a frame's columns
_NAME_KINDS = "biufUSMm"  # the kinds of NumPy type that column names may have


class SavedNetworks(NamedTuple):
    """What a file keeps of a `ConvexReLUFit`: its fields, in their order."""

    path: Path
    gates: Floats
    gated: bool
    inputs: Inputs
    validation: Validation | None


def fields(saved: SavedNetworks) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the arrays and the metadata of a file, by name. They extend those of the path."""
    arrays, metadata = saved_fields(saved.path)
    inputs = saved.inputs
    arrays["gates"] = saved.gates
    arrays["inputs.centres"] = inputs.centres
    arrays["inputs.scales"] = inputs.scales
    arrays["inputs.names"] = inputs.names
    if inputs.layout is not None:
        arrays |= path_file.layout_fields(inputs.layout, _FRAME)
    if saved.validation is not None:
        arrays["validation.lambdas"] = saved.validation.lambdas
        arrays["validation.loss"] = saved.validation.loss
        arrays["validation.widths"] = saved.validation.widths
    return arrays, metadata | {"gated": saved.gated, "bias": inputs.bias}


def read(archive: Archive) -> SavedNetworks:
    """Read the fields of a file, and check them against each other."""
    path = read_path(archive)
    gated = archive.value("gated", bool)
    inputs = _read_inputs(archive)
    n_columns = len(inputs.scales)
    gates = archive.floats("gates", (n_columns + 1 if inputs.bias else n_columns, None))
    groups_per_gate = 1 if gated else 2
    if gates.size * groups_per_gate != len(path.groups):
        raise archive.error(f"gates of shape {gates.shape} do not make the {len(path.groups)} columns of its path")
    validation = _read_validation(archive) if "validation.lambdas" in archive else None
    return SavedNetworks(path, gates, gated, inputs, validation)


def _read_inputs(archive: Archive) -> Inputs:
    bias = archive.value("bias", bool)
    scales = archive.floats("inputs.scales", (None,))
    if not (len(scales) and (scales > 0).all()):
        raise archive.error("the scales of its inputs are not positive")
    layout = path_file.read_layout(archive, len(scales), _FRAME) if f"{_FRAME}.names" in archive else None
    names = archive.array("inputs.names", _NAME_KINDS, scales.shape) if "inputs.names" in archive else None
    return Inputs(archive.floats("inputs.centres", scales.shape), scales, bias, layout, names)


def _read_validation(archive: Archive) -> Validation:
    lambdas = archive.floats("validation.lambdas", (None,))
    if not len(lambdas):
        raise archive.error("its validation curve is empty")
    loss = archive.floats("validation.loss", lambdas.shape, finite=False)
    return Validation(lambdas, loss, archive.indices("validation.widths", lambdas.shape))
