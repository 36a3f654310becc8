"""Files and pickles that commit 09ed5b7 wrote, through write_fixtures.py. Never regenerate the fixture."""

import io
import lzma
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator, clone
from snapshots import assert_matches, build_inputs, call

import sparsekit as sk

pytestmark = [
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
    pytest.mark.filterwarnings("ignore:(df|aic|bic) is NaN"),
]
FIXTURE = Path(__file__).parents[1] / "fixtures" / "release-09ed5b7.pkl.xz"
SAVED = pickle.loads(lzma.decompress(FIXTURE.read_bytes()))
MODELS = SAVED["models"]
FILES = [name for name, entry in MODELS.items() if "file" in entry]
INPUTS = build_inputs(SAVED["data"])

# The classes that this release's pickles name. Each stays in its module, or has a row in sparsekit/_saving/moved.py.
PICKLED_CLASSES = {
    "_convex.result": ["ConvexFit"],
    "_core.errors": ["ConvergenceWarning"],
    "_design.formula": ["Formula", "Source", "Term", "Variable", "_Module"],
    "_design.layout": ["Layout"],
    "_genetics.result": ["PolygenicScore"],
    "_least_squares.result": ["LeastSquaresFit"],
    "_paths.criteria.record": ["Criteria"],
    "_paths.display": ["_Table"],
    "_paths.path": ["Path"],
    "_paths.path_file": ["UnsavedFamily"],
    "_relu.curve": ["Validation"],
    "_relu.inputs": ["Inputs"],
    "_relu.result": ["ConvexReLUFit", "Network"],
    "_selection.result": ["CrossValidation"],
    "_selection.stable_groups": ["StabilitySelection"],
    "_signals.spikes": ["Spikes"],
    "_signals.traces": ["Traces"],
    "constraints._kinds": ["Box", "Linear", "Monotone", "NonNegative"],
    "estimators._convex": ["ConvexRegressor"],
    "estimators._cox": ["GroupCox"],
    "estimators._fitting": ["ConvergenceWarning"],
    "estimators._logistic": ["GroupLogisticRegression", "GroupLogisticRegressionCV"],
    "estimators._regression": ["GroupElasticNet", "GroupElasticNetCV"],
    "estimators._relu": ["ConvexReLUClassifier", "ConvexReLURegressor"],
    "families._amounts": ["Gamma", "Tweedie"],
    "families._categorical": ["Binomial", "Multinomial", "Probit"],
    "families._cox": ["Baseline", "Cox"],
    "families._numeric": ["Gaussian", "Huber", "MultiGaussian", "NegativeBinomial", "Poisson"],
    "families._surv": ["Surv"],
    "matrix._categorical.features": ["Interactions", "OneHot"],
    "matrix._categorical.table": ["FeatureTable"],
    "matrix._dense.array": ["Dense"],
    "matrix._genotypes.ancestry": ["PhasedAncestry", "_Planes"],
    "matrix._genotypes.calls": ["ArrayCalls", "JoinedCalls"],
    "matrix._genotypes.dosages": ["Dosages"],
    "matrix._genotypes.genotypes": ["Genotypes"],
    "matrix._genotypes.pgen": ["Pgen", "PgenCalls"],
    "matrix._kronecker": ["KroneckerEye"],
    "matrix._relu.design": ["ConvexReLU"],
    "matrix._sparse.array": ["Sparse"],
    "matrix._stack": ["Stacked"],
    "matrix._views": ["ColumnSubset", "Standardized"],
    "penalties._adaptive": ["Adaptive"],
    "penalties._concave": ["MCP", "SCAD"],
    "penalties._group_lasso": ["GroupLasso"],
    "penalties._sparse_group": ["SparseGroup"],
}
# A pickle of these holds Dask's own objects, which differ between its versions, so the fixture has none.
CLASSES_OVER_DASK = {"matrix._dask": ["DaskArray"], "matrix._grid": ["Grid"], "matrix._genotypes.calls": ["DaskCalls"]}


class Reader(pickle.Unpickler):
    """Notes the classes that a pickle names, and moves the files that it names into a folder."""

    def __init__(self, pickled, folder=Path()):
        super().__init__(io.BytesIO(pickled))
        self.folder = folder
        self.classes = set()

    def find_class(self, module, name):
        if name == "PosixPath":
            return lambda *parts: self.folder / parts[-1]
        if module.startswith("sparsekit."):
            self.classes.add((module.removeprefix("sparsekit."), name))
        return super().find_class(module, name)


def pairs(classes):
    return {(module, name) for module, names in classes.items() for name in names}


def assert_answers_as_before(model, entry):
    for method, input_name, keywords, expected in entry["answers"]:
        assert_matches(call(model, method, input_name, keywords, INPUTS), expected, f"{method}({keywords})")


def load_file(name, folder):
    file = folder / "model.npz"
    file.write_bytes(MODELS[name]["file"])
    return sk.load(file)


def test_the_fixture_names_every_listed_class():
    found = set()
    for section in ("models", "matrices", "arguments", "others"):
        for entry in SAVED[section].values():
            reader = Reader(entry["pickle"])
            reader.load()
            found |= reader.classes
    assert found == pairs(PICKLED_CLASSES)


@pytest.mark.parametrize(("module", "name"), sorted(pairs(CLASSES_OVER_DASK)))
def test_classes_over_dask_are_still_found(module, name):
    assert isinstance(Reader(b"").find_class(f"sparsekit.{module}", name), type)


@pytest.mark.parametrize("name", MODELS)
def test_pickles_open_whole(name):
    entry = MODELS[name]
    model = pickle.loads(entry["pickle"])
    for copy in (model, pickle.loads(pickle.dumps(model))):
        assert_matches(copy, entry["fields"])
        assert_answers_as_before(copy, entry)
    assert type(model).__name__ in repr(model)
    if hasattr(model, "summary"):
        assert str(model.summary())


@pytest.mark.parametrize("name", FILES)
def test_files_open_whole(name, tmp_path):
    model = load_file(name, tmp_path)
    assert_matches(model, MODELS[name]["loaded fields"])
    assert_answers_as_before(model, MODELS[name])


@pytest.mark.parametrize("name", FILES)
def test_old_results_can_be_saved_again(name, tmp_path):
    entry = MODELS[name]
    for model in (pickle.loads(entry["pickle"]), load_file(name, tmp_path)):
        model.save(tmp_path / "again.npz")
        again = sk.load(tmp_path / "again.npz")
        assert_matches(again, entry["loaded fields"])
        assert_answers_as_before(again, entry)


def test_an_old_path_is_a_warm_start(tmp_path):
    old = load_file("lasso path", tmp_path)
    X = INPUTS["array"]
    options = {"lambdas": old.lambdas, "intercept": False, "tol": 1e-9}
    y = X[:, 0] - X[:, 1]
    assert_allclose(sk.grpnet(X, y, warm_start=old, **options).coef, sk.grpnet(X, y, **options).coef, atol=1e-7)


@pytest.mark.parametrize("name", SAVED["matrices"])
def test_matrices_keep_their_entries_and_can_be_fitted(name, tmp_path):
    if name in ("pgen", "dosages"):
        pytest.importorskip("pgenlib")
    for file, content in SAVED["pgen files"].items():
        (tmp_path / file).write_bytes(content)
    entry = SAVED["matrices"][name]
    matrix = Reader(entry["pickle"], tmp_path).load()
    assert_allclose(matrix.toarray(), entry["entries"], atol=1e-12)
    for label, expected in entry["labels"].items():
        assert_matches(getattr(matrix, label), expected, label)

    y = np.arange(matrix.shape[0]) % 7
    options = {"groups": 1, "lambdas": 0.1, "l1_ratio": 0.5, "tol": 1e-9}
    assert_allclose(sk.grpnet(matrix, y, **options).coef, sk.grpnet(entry["entries"], y, **options).coef, atol=1e-6)


def test_a_file_of_ancestries_opens(tmp_path):
    entry = SAVED["matrices"]["ancestry"]
    (tmp_path / "ancestry").write_bytes(entry["file"])
    assert_allclose(sk.matrix.PhasedAncestry.from_file(tmp_path / "ancestry").toarray(), entry["entries"])


@pytest.mark.parametrize("name", SAVED["arguments"])
def test_families_penalties_and_constraints_give_the_same_fit(name):
    entry = SAVED["arguments"][name]
    assert_allclose(sk.grpnet(INPUTS["array"], **pickle.loads(entry["pickle"])).coef, entry["coef"], atol=1e-6)


@pytest.mark.parametrize("name", SAVED["others"])
def test_other_objects_print_as_before(name):
    entry = SAVED["others"][name]
    assert repr(pickle.loads(entry["pickle"])) == entry["repr"]


@pytest.mark.parametrize("name", [name for name in MODELS if "Group" in name or "ConvexRe" in name])
def test_estimators_have_every_parameter_and_can_be_cloned(name):
    model = pickle.loads(MODELS[name]["pickle"])
    assert isinstance(model, BaseEstimator)
    assert clone(model).get_params(deep=False).keys() == type(model)().get_params(deep=False).keys()
