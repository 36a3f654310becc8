"""Write the fixture of a release, with that release's own code: ``python write_fixtures.py FILE``.

The fixture is one compressed pickle of built-in types and arrays. It holds each object as the bytes of its own pickle
and of its saved file, beside its public fields and the answers of some of its methods.
"""

import lzma
import pickle
import sys
import tempfile
import warnings
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import pgenlib
import scipy.sparse as sp
from bed_reader import to_bed
from own_families import Huber as OwnHuber
from snapshots import build_inputs, call, snapshot

import sparsekit as sk
from sparsekit import constraints, estimators, families, matrix, penalties

PROTOCOL = 4  # NumPy 1 cannot read the arrays that NumPy 2 writes under protocol 5
N_ROWS = 60
N_VARIANTS = 12
GROUPS = np.array([0, 0, 1, 1, 1, 2])
FORMULAS = {
    "splines": "bs(dose, df=5) + cr(age, df=4) + cc(hour, df=4) + cs(hour, df=3)",
    "knots": "bs(dose, knots=[-0.2, 0.3], degree=2) + cr(age, df=4, constraints='center')",
    "scaling": "poly(dose, 3) + center(age) + scale(hour) + standardize(np.log(age))",
    "factors": "site + stage + C(hour // 8) + smoker + C(site, levels=['é', 'b', 'a']):dose",
    "interactions": "site * stage + dose * age + bs(dose, df=4):smoker",
    "expressions": "I(dose**2) + I((age > 50) & (dose < 0.5)) + np.where(site == 'a', dose, 0) + np.sin(hour * np.pi)",
    "nested": "I(center(dose) * center(age)) + poly(center(age), 2) + np.sqrt(`body mass`) + Q('body mass')",
    "dot": ". - hour",
    "no intercept": "0 + site + dose",
}

rng = np.random.default_rng(0)
X = rng.normal(size=(N_ROWS, 6))
DATA = {
    "array": X,
    "columns": {
        "dose": X[:, 0].clip(-1, 1),
        "age": 50 + 10 * X[:, 1],
        "hour": np.arange(N_ROWS) % 24,
        "body mass": 70 + 5 * X[:, 3],
        "site": np.array(["a", "b", "é"])[np.digitize(X[:, 2], [-0.4, 0.4])],
        "stage": np.array(["early", "middle", "late"])[np.arange(N_ROWS) % 3],
        "smoker": X[:, 4] > 0,
    },
    "calls": np.where(rng.random((N_ROWS, N_VARIANTS)) < 0.03, -1, rng.binomial(2, 0.4, (N_ROWS, N_VARIANTS))),
    "variants": {
        "chromosome": np.full(N_VARIANTS, "1"),
        "id": np.array([f"rs{j}" for j in range(N_VARIANTS - 1)] + ["."]),
        "position": np.arange(1, N_VARIANTS + 1),
        "counted": np.full(N_VARIANTS, "A"),
        "other": np.full(N_VARIANTS, "G"),
    },
    "samples": {"family": np.full(N_ROWS, "0"), "id": np.array([f"s{i}" for i in range(N_ROWS)])},
}
INPUTS = build_inputs(DATA)
Y = X[:, 0] - 0.7 * X[:, 1] + 0.6 * X[:, 2] + rng.normal(size=N_ROWS)
LABELS = np.where(Y > 0, "ill", "well")
CLASSES = np.array(["low", "mid", "top"])[np.digitize(Y, [-0.6, 0.6])]
COUNTS = rng.poisson(np.exp(Y / 3))
PAIRS = np.column_stack([Y, X[:, 3] + rng.normal(size=N_ROWS)])
TIMES = np.ceil(10 * rng.exponential(np.exp(-Y / 2)))
EVENTS = rng.random(N_ROWS) < 0.8
SURVIVAL = sk.Surv(TIMES, EVENTS)
STRATA = np.array(["f", "m"])[np.arange(N_ROWS) % 2]
STRATIFIED = sk.Surv(TIMES, EVENTS, start=TIMES - 6, strata=STRATA)
OFFSET = rng.normal(size=N_ROWS) / 4
WEIGHTS = rng.integers(1, 4, N_ROWS)
IMPUTED = {"missing": "impute", "unseen": "zero"}
RESPONSES = {
    "gaussian": (families.Gaussian(), Y),
    "binomial": (families.Binomial(), LABELS),
    "probit": (families.Probit(), Y > 0),
    "poisson": (families.Poisson(), COUNTS),
    "negative binomial": (families.NegativeBinomial(0.4), COUNTS),
    "gamma": (families.Gamma(), np.exp(Y / 2)),
    "tweedie": (families.Tweedie(1.3), 0.7 * COUNTS),
    "huber": (families.Huber(0.8), Y),
    "automatic huber": (families.Huber("auto"), Y),
    "multigaussian": (families.MultiGaussian(), PAIRS),
    "ungrouped multigaussian": (families.MultiGaussian(grouped=False), PAIRS),
    "multinomial": (families.Multinomial(), CLASSES),
    "ungrouped multinomial": (families.Multinomial(grouped=False), CLASSES),
    "cox": (families.Cox(), SURVIVAL),
    "stratified cox": (families.Cox("breslow"), STRATIFIED),
}
PENALTIES = {
    "group lasso": penalties.GroupLasso({0: 0, 2: 3.0}),
    "sparse group": penalties.SparseGroup(0.3, np.arange(1.0, 7)),
    "mcp": penalties.MCP(4.0),
    "scad": penalties.SCAD(5.0, weights=[1.0, 2.0, np.inf]),
    "adaptive": penalties.Adaptive(0.5),
}
CONSTRAINTS = {
    "box": constraints.Box(-0.2, [0.3, 0.1, 1, 1, 1, np.inf]),
    "non-negative": constraints.NonNegative(),
    "monotone": constraints.Monotone(increasing=False),
    "linear": {0: constraints.Linear([[1.0, 1.0]], 0, 0), 1: constraints.Linear(sp.csr_array(np.eye(3)), upper=0.1)},
}


def path_calls(path, kind, more=None):
    """The calls whose answers are kept, for a path or a cross-validation: method, kind of X and keywords."""
    more = more or {}
    new = f"new {kind}"
    between = float(np.mean(path.lambdas[-2:]))
    calls = [("predict", new, more), ("predict", new, {"lam": between, "kind": "link"} | more)]
    calls += [(method, None, {"lam": between}) for method in ("coef_at", "table", "active_groups")]
    whole = getattr(path, "path", path)
    if whole.classes is not None:
        calls.append(("predict", new, {"kind": "class"} | more))
    if isinstance(whole.family, families.Cox):
        strata = {"strata": STRATA[: len(INPUTS[new])]} if whole.family.ties == "breslow" else {}
        calls.append(("survival", new, {"times": [2.0, 9.0], "lam": between} | strata | more))
    return calls


def paths():
    def fit(kind, y, family="gaussian", **options):
        path = sk.grpnet(INPUTS[kind], y, family, **{"n_lambdas": 4, "min_ratio": 0.05} | options)
        return path, path_calls(path, kind, {"offset": OFFSET[:8]} if "offset" in options else None)

    for name, (family, y) in RESPONSES.items():
        yield f"{name} path", *fit("array", y, family, groups=GROUPS)
    for name, penalty in PENALTIES.items():
        yield f"{name} path", *fit("array", Y, groups=GROUPS, penalty=penalty)
    for name, constraint in CONSTRAINTS.items():
        yield f"{name} path", *fit("array", Y, groups=GROUPS, constraints=constraint)
    for name in ("gaussian", "multinomial", "cox"):
        family, y = RESPONSES[name]
        yield f"relaxed {name} path", *fit("frame", y, family, relax=True, standardize=True)
    for name, formula in FORMULAS.items():
        yield f"formula of {name}", *fit("frame", Y, formula=formula, standardize=True, min_ratio=0.001)
    yield "formula with gaps", *fit("gaps", LABELS, "binomial", formula="bs(dose, df=4) + site * age", **IMPUTED)
    yield "cox formula", *fit("frame", STRATIFIED, families.Cox("breslow"), formula="poly(dose, 2) + site")
    yield "lasso path", *fit("array", Y, intercept=False)
    yield "ridge path", *fit("array", Y, l1_ratio=0, min_ratio=None)
    yield "one lambda", *fit("array", Y, lambdas=0.1, l1_ratio=0.5)
    yield "weighted path with an offset", *fit("array", COUNTS, "poisson", weights=WEIGHTS, offset=OFFSET)
    yield "cox path with an offset", *fit("array", SURVIVAL, "cox", weights=WEIGHTS, offset=OFFSET)
    yield "orthonormal groups", *fit("array", Y, groups=GROUPS, standardize="groups")
    yield "orthonormal frame", *fit("frame", LABELS, "binomial", standardize="groups", penalty=penalties.MCP())
    yield "imputed frame", *fit("gaps", Y, standardize=True, penalty={"site": 0}, **IMPUTED)
    yield "path cut short", *fit("array", Y, max_active=2)
    gram = sk.grpnet_gram(X.T @ X / N_ROWS, X.T @ Y / N_ROWS, yty=Y @ Y / N_ROWS, groups=GROUPS, n_lambdas=4)
    yield "gram path", gram, path_calls(gram, "array")


def selections():
    def fit(kind, y, family="gaussian", **options):
        cv = sk.cv_grpnet(INPUTS[kind], y, family, folds=3, n_lambdas=4, min_ratio=0.05, n_jobs=1, **options)
        calls = [*path_calls(cv, kind), ("coef_at", None, {"lam": "1se"})]
        if options.get("keep_predictions", True):
            calls.append(("out_of_fold", None, {}))
        return cv, calls

    yield "gaussian cv", *fit("array", Y, groups=GROUPS, constraints=constraints.NonNegative())
    yield "binomial cv", *fit("gaps", LABELS, "binomial", measure="auc", **IMPUTED)
    yield "multinomial cv", *fit("frame", CLASSES, "multinomial", standardize=True)
    yield "relaxed cv", *fit("array", Y, relax=True)
    yield "relaxed cox cv", *fit("array", SURVIVAL, "cox", relax=True)
    yield "formula cv", *fit("frame", Y, formula="cr(dose, df=4) + site", keep_predictions=False)
    yield "stability selection", sk.stability_selection(X, Y, false_positives=2, n_pairs=4, n_jobs=1), []


def networks():
    def fit(kind, y, family="gaussian", **options):
        result = sk.convex_relu(INPUTS[kind], y, family, gates=4, n_lambdas=3, min_ratio=0.1, **options)
        last = {"lam": float(result.lambdas[-1])}
        calls = [("predict", f"new {kind}", last)]
        if not result.gated:
            calls.append(("network", None, last))
        return result, calls

    network, calls = fit("array", Y)
    yield "network", network, calls
    yield "one network", network.network(network.lambdas[-1]), []
    yield "gated network", *fit("array", LABELS, "binomial", gated=True, refine=0, bias=False, standardize=False)
    network, calls = fit("gaps", CLASSES, "multinomial", **IMPUTED)
    yield "network of a frame", network, calls
    yield "one network of a frame", network.network(network.lambdas[-1]), []


def scores():
    trait = DATA["calls"][:, :3].clip(0) @ [1.0, -1.0, 1.0] + Y / 3
    table = pd.DataFrame({"IID": DATA["samples"]["id"], "age": X[:, 1], "site": DATA["columns"]["site"]})
    table = table.assign(height=trait, ill=1 + (trait > 0.8), time=np.exp(-trait), died=EVENTS).iloc[2:]
    calls = [("predict", "genotypes", {}), ("match", "genotypes", {})]
    traits = {"gaussian": "height", "binomial": "ill", "cox": ("time", "died")}
    for family, columns in traits.items():
        options = {"covariates": ["age", "site"], "family": family, "n_lambdas": 6, "min_ratio": 0.1}
        score = sk.polygenic_score(INPUTS["genotypes"], table, columns, **options)
        yield f"{family} score", score, calls


def other_results():
    bowl = (INPUTS["plane"] ** 2).sum(axis=1) + Y[:20] / 5
    calls = [("predict", "new plane", {}), ("predict", "new plane", {"smooth": 0.1})]
    yield "convex fit", sk.convex_regression(INPUTS["plane"], bowl), calls
    bounded = sk.convex_regression(INPUTS["plane"], -bowl, shape="concave", lipschitz=2.0, rho=0.01)
    yield "concave fit", bounded, calls
    yield (
        "convex fit of a frame",
        sk.convex_regression(INPUTS["plane frame"], bowl),
        [("predict", "new plane frame", {})],
    )
    yield "nnls", sk.nnls(X, Y), []
    yield "bvls", sk.bvls(X, PAIRS, -0.2, 0.5), []
    yield "simplex", sk.simplex_lstsq(X, Y), []
    t = np.linspace(0, 1, N_ROWS)
    yield "spikes", sk.deconvolve_spikes(t, np.exp(-200 * (t - 0.4) ** 2), width=0.05), []
    trace = np.convolve(np.arange(200) % 37 == 5, 0.9 ** np.arange(60))[:200] + np.resize(Y, 200) / 30
    yield "trace", sk.deconvolve_traces(trace, 10.0), []
    yield "traces", sk.deconvolve_traces(np.stack([trace, 2 * trace]), 10.0, decay=1.0, rise=0.1, drift=10.0), []


def fitted_estimators():
    def fit(estimator, kind, y):
        methods = ["predict", "predict_proba", "decision_function"]
        calls = [(method, f"new {kind}", {}) for method in methods if hasattr(estimator, method)]
        if hasattr(estimator, "predict_survival"):
            calls.append(("predict_survival", f"new {kind}", {"times": [2.0, 9.0]}))
        if hasattr(estimator, "table"):
            calls.append(("table", None, {}))
        return estimator.fit(INPUTS[kind], y), calls

    search = {"alphas": 4, "min_ratio": 0.05, "cv": 3, "n_jobs": 1}
    linear = [
        (estimators.GroupElasticNet, Y, {"alpha": 0.05}),
        (estimators.GroupElasticNetCV, Y, search | {"l1_ratio": [0.5, 1.0]}),
        (estimators.GroupLogisticRegression, LABELS, {"class_weight": "balanced"}),
        (estimators.GroupLogisticRegressionCV, CLASSES, search),
        (estimators.GroupCox, SURVIVAL, {"alpha": 0.05}),
    ]
    for kind, y, options in linear:
        name = kind.__name__
        yield name, *fit(kind(groups=GROUPS, constraints=CONSTRAINTS["box"], **options), "array", y)
        yield f"{name} of a frame", *fit(kind(standardize=True, **IMPUTED, **options), "gaps", y)
        formula = "bs(dose, df=4) + center(age) * site"
        yield (
            f"{name} of a formula",
            *fit(kind(formula=formula, penalty=penalties.SparseGroup(), **options), "frame", y),
        )
    yield "relaxed GroupElasticNetCV", *fit(estimators.GroupElasticNetCV(relax=True, **search), "array", PAIRS)
    yield "tweedie GroupElasticNet", *fit(estimators.GroupElasticNet(0.05, family=families.Tweedie()), "array", COUNTS)
    small = {"gates": 4, "n_alphas": 3, "min_ratio": 0.1}
    for kind, y in [(estimators.ConvexReLURegressor, Y), (estimators.ConvexReLUClassifier, CLASSES)]:
        yield kind.__name__, *fit(kind(**small), "array", y)
        yield f"{kind.__name__} of a frame", *fit(kind(alpha=0.02, **small, **IMPUTED), "gaps", y)
    bowl = (INPUTS["plane"] ** 2).sum(axis=1)
    yield "ConvexRegressor", *fit(estimators.ConvexRegressor(), "plane", bowl)
    searching = estimators.ConvexRegressor(rho="cv", rhos=[0.1, 0.01], cv=2)
    yield "ConvexRegressor of a frame", *fit(searching, "plane frame", bowl)


def record(model, calls, can_save=True):
    entry = {
        "pickle": pickle.dumps(model, PROTOCOL),
        "fields": snapshot(model),
        "answers": [(*each, snapshot(call(model, *each, INPUTS))) for each in calls],
    }
    if can_save and hasattr(model, "save"):
        model.save("model.npz")
        entry["file"] = Path("model.npz").read_bytes()
        entry["loaded fields"] = snapshot(sk.load("model.npz"))
    return entry


def models():
    found = {}
    for source in (paths, selections, networks, scores, other_results, fitted_estimators):
        for name, model, calls in source():
            found[name] = record(model, calls)
    validated = pickle.loads(found["ConvexReLURegressor"]["pickle"]).fit_
    found["network with a validation curve"] = record(validated, [("predict", "new array", {})])

    # Only the formula reads these two names.
    shift = 2.0  # noqa: F841
    numpy = np  # noqa: F841
    local = sk.grpnet(INPUTS["frame"], Y, formula="numpy.arctan(dose + shift) + site", n_lambdas=4)
    found["formula with a local variable"] = record(local, path_calls(local, "frame"), can_save=False)
    own = sk.grpnet(X, Y, OwnHuber(0.7), n_lambdas=4)
    found["own family"] = record(own, [("predict", "new array", {"kind": "link"})])
    found["loaded own family"] = record(sk.load("model.npz"), [("predict", "new array", {"kind": "link"})])
    for name in ("formula of splines", "relaxed cox cv", "network of a frame", "gaussian score"):
        Path("model.npz").write_bytes(found[name]["file"])
        calls = [answer[:3] for answer in found[name]["answers"]]
        found[f"loaded {name}"] = record(sk.load("model.npz"), calls, can_save=False)
    return found


def write_plink_files():
    calls = DATA["calls"]
    for name, part in {"a": slice(0, 7), "b": slice(7, None)}.items():
        names = {"iid": DATA["samples"]["id"], "sid": DATA["variants"]["id"][part]}
        to_bed(f"{name}.bed", np.where(calls < 0, np.nan, calls)[:, part].copy(), names)
    with pgenlib.PgenWriter(b"c.pgen", N_ROWS, variant_ct=N_VARIANTS, nonref_flags=False) as writer:
        writer.append_biallelic_batch(np.ascontiguousarray(np.where(calls < 0, -9, calls).T, np.int8))
    Path("c.psam").write_text("#IID\n" + "".join(f"{name}\n" for name in DATA["samples"]["id"]))
    Path("c.pvar").write_text("#CHROM POS ID REF ALT\n" + "".join(f"1 {j + 1} rs{j} G A\n" for j in range(N_VARIANTS)))


def matrices():
    write_plink_files()
    codes = np.column_stack([X[:, 0], np.arange(N_ROWS) % 3, np.arange(N_ROWS) % 4])
    sparse = sp.csc_array(X * (X > 0.5))
    haplotypes = rng.integers(2, size=(N_ROWS, 3, 2))
    ancestry = matrix.PhasedAncestry(haplotypes, rng.integers(2, size=haplotypes.shape), 2)
    genotypes = INPUTS["genotypes"]
    found = {
        "dense": matrix.Dense(X),
        "dense float32": matrix.Dense(np.asfortranarray(X, np.float32)),
        "sparse": matrix.Sparse(sparse),
        "one-hot": matrix.OneHot(codes, categorical=[1, 2]),
        "one-hot frame": matrix.OneHot(INPUTS["frame"]),
        "interactions": matrix.Interactions(codes, categorical=[1, 2]),
        "interactions of a frame": matrix.Interactions(INPUTS["frame"][["dose", "site", "stage"]], hierarchical=False),
        "kronecker": matrix.KroneckerEye(X[:30], 2),
        "standardized": matrix.Standardized(sparse),
        "subset": matrix.ColumnSubset(X, [4, 0, 0]),
        "stack": matrix.hstack([X, sparse, genotypes]),
        "relu": matrix.ConvexReLU(X, X[:3].T),
        "gated relu": matrix.ConvexReLU(X, X[:3].T, gated=True),
        "design of a network": sk.convex_relu(X, Y, gates=2, refine=0, n_lambdas=2).design(X),
        "genotypes": genotypes,
        "some genotypes": genotypes.subset(samples=np.arange(5, 40), variants=[3, 1, 8]),
        "bed": matrix.Genotypes.from_bed("a"),
        "beds": matrix.Genotypes.from_bed(["a", "b"], count="A2"),
        "pgen": matrix.Genotypes.from_pgen("c"),
        "dosages": matrix.Dosages.from_pgen("c"),
        "ancestry": ancestry,
        "some ancestry": ancestry.subset(samples=np.arange(30)),
    }
    entries = {}
    for name, each in found.items():
        entries[name] = {"pickle": pickle.dumps(each, PROTOCOL), "entries": each.toarray()}
        labels = ("shape", "feature_names", "groups", "variants", "samples")
        entries[name]["labels"] = {label: snapshot(getattr(each, label)) for label in labels if hasattr(each, label)}
    ancestry.save("ancestry")
    entries["ancestry"]["file"] = Path("ancestry").read_bytes()
    return entries


def arguments():
    """Families, penalties, constraints and responses, each with a path that it gives."""
    options = {name: {"family": family, "y": y} for name, (family, y) in RESPONSES.items()}
    options |= {name: {"penalty": penalty, "y": Y} for name, penalty in PENALTIES.items()}
    options |= {name: {"constraints": constraint, "y": Y} for name, constraint in CONSTRAINTS.items()}
    entries = {}
    for name, given in options.items():
        given |= {"groups": GROUPS, "lambdas": [0.1, 0.03], "tol": 1e-9}
        entries[name] = {"pickle": pickle.dumps(given, PROTOCOL), "coef": sk.grpnet(X, **given).coef}
    return entries


def others():
    path = sk.grpnet(X, Y, n_lambdas=3)
    found = {name: getattr(estimators, name)() for name in estimators.__all__}
    found |= {"summary": path.summary(), "warning": sk.ConvergenceWarning("not converged")}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimators.GroupLogisticRegression(1e-4, max_iter=1).fit(X, LABELS)
    found["estimator's warning"] = caught[0].message
    return {name: {"pickle": pickle.dumps(each, PROTOCOL), "repr": repr(each)} for name, each in found.items()}


def main(file):
    warnings.simplefilter("ignore", UserWarning)  # the grids are short on purpose
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        fixture = {"data": DATA, "models": models(), "matrices": matrices(), "arguments": arguments()}
        fixture["others"] = others()
        fixture["pgen files"] = {path.name: path.read_bytes() for path in Path().glob("c.*")}
    with lzma.open(file, "xb") as stream:  # a fixture is never replaced
        pickle.dump(fixture, stream, PROTOCOL)


if __name__ == "__main__":
    main(sys.argv[1])
