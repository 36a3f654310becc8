"""Pickles name a class by its module, so the modules of earlier releases must still be found."""

import sys
from importlib import import_module
from types import ModuleType

# Where classes were, and where each of them is. One that was renamed has its new name after a colon.
MOVED = {
    "_convex_fit": {"ConvexFit": "_convex.result"},
    "_cv._result": {"CrossValidation": "_selection.result"},
    "_design.formula": {
        "Formula": "_design.formulas.records",
        "Source": "_design.formulas.records",
        "Term": "_design.formulas.records:FormulaTerm",
        "Variable": "_design.formulas.records",
        "_Module": "_design.formulas.scope:ModuleName",
    },
    "_errors": {"ConvergenceWarning": "_core.errors"},
    "_frames._encode": {"Layout": "_design.layout"},
    "_least_squares": {"LeastSquaresFit": "_least_squares.result"},
    "_path": {"Path": "_paths.path", "_Table": "_paths.display"},
    "_path_file": {"UnsavedFamily": "_paths.path_file"},
    "_relu._inputs": {"Inputs": "_relu.inputs"},
    "_relu._result": {"ConvexReLUFit": "_relu.result", "Network": "_relu.result"},
    "_spikes": {"Spikes": "_signals.spikes"},
    "matrix._ancestry": {"PhasedAncestry": "matrix._genotypes.ancestry", "_Planes": "matrix._genotypes.ancestry"},
    "matrix._calls": {"ArrayCalls": "matrix._genotypes.calls", "DaskCalls": "matrix._genotypes.calls"},
    "matrix._dense": {"Dense": "matrix._dense.array"},
    "matrix._features": {"Interactions": "matrix._categorical.features", "OneHot": "matrix._categorical.features"},
    "matrix._genotypes": {"Genotypes": "matrix._genotypes.genotypes"},
    "matrix._sparse": {"Sparse": "matrix._sparse.array"},
    "matrix._table": {"FeatureTable": "matrix._categorical.table"},
}


def keep_old_names() -> None:
    for old, classes in MOVED.items():
        stand_in = sys.modules.setdefault(f"sparsekit.{old}", ModuleType(f"sparsekit.{old}"))
        for name, place in classes.items():
            module, _, new_name = place.partition(":")
            setattr(stand_in, name, getattr(import_module(f"sparsekit.{module}"), new_name or name))
