"""Public data sets, which are not in the repository. benchmarks/README.md lists the files."""

import os
from pathlib import Path

import numpy as np

VARIABLE = "SPARSEKIT_DATA"


class MissingData(Exception):
    """The workload needs a file that the data folder does not hold."""


def load(name):
    file = Path(os.environ.get(VARIABLE, "data"), f"{name}.npz")
    if not file.exists():
        raise MissingData(f"needs {name}.npz in the --data folder")
    return np.load(file)
