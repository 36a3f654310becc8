"""What a user can see of an object, as plain values that any release can be compared with."""

import dataclasses

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.testing import assert_allclose, assert_array_equal

import sparsekit as sk


def is_ours(value):
    return any(kind.__module__.startswith("sparsekit") for kind in type(value).__mro__)


def public_names(value):
    """The names of an object's public fields and properties."""
    if dataclasses.is_dataclass(value):
        names = {field.name for field in dataclasses.fields(value)}
    else:
        names = set(getattr(value, "_fields", None) or vars(value))
    names |= {name for name in dir(type(value)) if isinstance(getattr(type(value), name), property)}
    return sorted(name for name in names if not name.startswith("_"))


def snapshot(value):
    """Return a value as built-in types and arrays. An object becomes its class name and its public fields."""
    if is_ours(value) and not isinstance(value, dict | str):
        fields = {}
        for name in public_names(value):
            try:
                fields[name] = snapshot(getattr(value, name))
            except AttributeError:  # a property that does not apply to this fit
                continue
        return {"class": type(value).__name__, "fields": fields}
    if sp.issparse(value):
        return value.toarray()
    if isinstance(value, dict):
        return {key: snapshot(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [snapshot(item) for item in value]
    return value


def assert_matches(value, expected, where="the object"):
    """Check a value against a snapshot. An object may have gained fields since."""
    if isinstance(expected, dict) and expected.keys() == {"class", "fields"}:
        assert type(value).__name__ == expected["class"], where
        for name, field in expected["fields"].items():
            assert_matches(getattr(value, name), field, f"{where}.{name}")
    elif isinstance(expected, dict):
        assert list(value) == list(expected), where
        for key, item in expected.items():
            assert_matches(value[key], item, f"{where}[{key!r}]")
    elif isinstance(expected, list):
        assert len(value) == len(expected), where
        for place, item in enumerate(expected):
            assert_matches(value[place], item, f"{where}[{place}]")
    else:
        value = value.toarray() if sp.issparse(value) else value
        assert np.shape(value) == np.shape(expected), where
        if np.asarray(expected).dtype.kind == "f":
            assert_allclose(value, expected, rtol=1e-9, atol=1e-11, err_msg=where)
        else:
            assert_array_equal(value, expected, err_msg=where)


def build_inputs(data):
    """Return each kind of X, from the plain arrays that a fixture holds."""
    frame = pd.DataFrame(data["columns"])
    frame["stage"] = pd.Categorical(frame["stage"], categories=["early", "middle", "late", "unused"])
    gaps = frame.copy()
    gaps.loc[::7, "dose"] = np.nan
    gaps.loc[::9, "site"] = None
    # Predictions are made for other rows than the fit's, so that a formula which learns again is caught.
    new_frame = frame.iloc[3:11].assign(dose=lambda rows: 0.8 * rows["dose"])
    new_gaps = gaps.iloc[5:15].replace({"site": {"b": "never seen"}})
    return {
        "array": data["array"],
        "new array": 0.9 * data["array"][:8],
        "plane": data["array"][:20, :2],
        "new plane": 0.9 * data["array"][20:28, :2],
        "plane frame": frame[["dose", "age"]].iloc[:20],
        "new plane frame": frame[["dose", "age"]].iloc[20:28],
        "frame": frame,
        "new frame": new_frame,
        "gaps": gaps,
        "new gaps": new_gaps,
        "genotypes": sk.matrix.Genotypes(data["calls"], variants=data["variants"], samples=data["samples"]),
    }


def call(model, method, input_name, keywords, inputs):
    """Call a method, with the named kind of X as its first argument if there is one."""
    arguments = [] if input_name is None else [inputs[input_name]]
    return getattr(model, method)(*arguments, **keywords)
