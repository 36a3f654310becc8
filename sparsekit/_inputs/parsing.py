"""The one way from the arguments of `grpnet` to the checked inputs of a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .._core import checks
from .._core.keywords import reject_unknown
from .._core.types import Floats
from .._design import layout_of, warn_of_row_order
from ..families._internal import as_family
from .data import Data, Reading
from .objective import Objective, Specification
from .settings import Settings

_BYTES_PER_HAZARD = 16.0  # a jump of the baseline hazard is held twice while a path is reported


@dataclass(frozen=True, kw_only=True)
class Options:
    """All the keyword arguments of `grpnet`, not yet checked."""

    reading: Reading = Reading()  # noqa: RUF009  (it is frozen, as are the next two)
    specification: Specification = Specification()  # noqa: RUF009
    settings: Settings = Settings()  # noqa: RUF009
    weights: Any = None
    offset: Any = None

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> "Options":
        """Sort the ``**grpnet_arguments`` of another front end into the records that have fields of their names."""
        reject_unknown("grpnet", keywords, KEYWORDS)

        def among(record: type) -> dict[str, Any]:
            return {name: keywords[name] for name in _FIELD_NAMES[record] if name in keywords}

        return cls(
            reading=Reading(**among(Reading)),
            specification=Specification(**among(Specification)),
            settings=Settings(**among(Settings)),
            weights=keywords.get("weights"),
            offset=keywords.get("offset"),
        )


_FIELD_NAMES: dict[type, list[str]] = {
    record: [field.name for field in fields(record)] for record in (Reading, Specification, Settings)
}
KEYWORDS = ("weights", "offset", *(name for names in _FIELD_NAMES.values() for name in names))


@dataclass(frozen=True)
class FitInputs:
    """All that one fit needs, checked. Folds, refits and first stages derive theirs with `dataclasses.replace`."""

    data: Data
    objective: Objective
    settings: Settings


def parse(X: Any, y: Any, family: Any, options: Options, **also_by_row: Any) -> FitInputs:
    """Check the arguments of `grpnet`. ``also_by_row`` are any others that have a value for each row."""
    family = as_family(family)
    settings = options.settings.checked()
    matrix = options.reading.matrix(X, options.weights)
    data = Data.checked(matrix, y, family, options.weights, options.offset)
    objective = options.specification.for_rows(data)
    settings.check_warm_start(data.coef_shape)
    if settings.screen == "edpp" and not data.response.traits.is_least_squares:
        raise ValueError(f'screen="edpp" needs a Gaussian loss, but family is {family!r}')
    if data.response.traits.is_survival:
        y_checked = data.response.values
        size = _BYTES_PER_HAZARD * settings.n_lambdas * len(np.unique(y_checked.time[y_checked.event]))
        checks.fits_in_memory(f"the baseline hazard at {settings.n_lambdas} lambdas", size, "ask for fewer")
    warn_of_row_order(X, y=y, **also_by_row, weights=options.weights, offset=options.offset)
    return FitInputs(data, objective, settings)


def read_again(inputs: FitInputs, X: Any, options: Options, weights: Floats) -> FitInputs:
    """Return the inputs under other weights, from which any means and knots of the table X are learnt anew."""
    layout = layout_of(inputs.data.matrix)
    reading = replace(options.reading, formula=None if layout is None else layout.formula)
    data = replace(inputs.data.reweighted(weights), matrix=reading.matrix(X, weights))
    return FitInputs(data, options.specification.for_rows(data), inputs.settings)
