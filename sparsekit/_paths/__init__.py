"""Regularisation paths: the front ends, the result, its file and its plots."""

from . import display, path_file, plots
from .display import as_html, as_table, some_names
from .fit import Fit
from .front import grpnet, grpnet_gram, passed_options, start_path
from .grid import FIRST_RATIO
from .path import Path, blend, frame_layout, log_jumps, read_path, saved_fields, without_criteria
from .path_file import UnsavedFamily
from .pilot import with_chosen_family
from .prediction import check_kind, coefficient_table, finish, from_link, interpolation, warn_of_offset
from .start import start_fit, why_nothing_is_selected
from .stop import Stop

__all__ = [
    "FIRST_RATIO",
    "Fit",
    "Path",
    "Stop",
    "UnsavedFamily",
    "as_html",
    "as_table",
    "blend",
    "check_kind",
    "coefficient_table",
    "display",
    "finish",
    "frame_layout",
    "from_link",
    "grpnet",
    "grpnet_gram",
    "interpolation",
    "log_jumps",
    "passed_options",
    "path_file",
    "plots",
    "read_path",
    "saved_fields",
    "some_names",
    "start_fit",
    "start_path",
    "warn_of_offset",
    "why_nothing_is_selected",
    "with_chosen_family",
    "without_criteria",
]
