"""Scores against the optimality conditions, the truth of a simulation, and PLINK 2."""

import pickle
from types import SimpleNamespace

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from plink_tools import needs_plink2, plink2, plink_sums
from scipy.special import expit

import sparsekit as sk
from sparsekit.matrix import Dosages, Genotypes

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
N, P = 600, 300
COVARIATES = ["age", "site"]


def impute(calls):
    return np.where(calls < 0, calls.mean(axis=0, where=calls >= 0), calls)


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    rng, prefix = np.random.default_rng(0), tmp_path_factory.mktemp("cohort") / "a"
    calls = np.where(rng.random((N, P)) < 0.01, -1, rng.binomial(2, rng.uniform(0.1, 0.5, P), (N, P)))
    names = {"iid": [f"{i:03}" for i in range(N)], "allele_1": ["A"] * P, "allele_2": ["G"] * P}
    to_bed(f"{prefix}.bed", np.where(calls < 0, np.nan, calls), names | {"chromosome": ["1"] * 200 + ["2"] * 100})
    genetic, age, site = (
        impute(calls)[:, :10] @ np.resize([0.7, -0.7], 10),
        rng.normal(50, 9, N),
        rng.integers(3, size=N),
    )
    eta = genetic - genetic.mean() + (age - 50) / 20 + (site == 1)
    onset, censoring = rng.exponential(np.exp(-eta)), rng.exponential(2, N)
    columns = {"IID": names["iid"], "age": age, "site": np.array(list("xyz"))[site], "height": eta + rng.normal(size=N)}
    columns |= {
        "ill": 1 + (rng.random(N) < expit(eta)),
        "time": np.minimum(onset, censoring),
        "died": onset < censoring,
    }
    G, table = Genotypes.from_bed(prefix), pd.DataFrame(columns)
    score = sk.polygenic_score(G, table, "height", covariates=COVARIATES)
    return SimpleNamespace(prefix=prefix, G=G, calls=calls, table=table, genetic=genetic, score=score)


def design(cohort, score, rows):
    table = cohort.table[rows]
    columns = [table["age"] if name == "age" else table["site"] == name[-1] for name in score.covariates]
    return np.column_stack([*columns, impute(cohort.calls[rows])])


@pytest.mark.parametrize("refit", [True, False])
@pytest.mark.parametrize(("trait", "family"), [("height", "gaussian"), ("ill", "binomial")])
def test_the_fit_is_optimal_and_stops_after_the_best(trait, family, refit, cohort):
    shuffled = cohort.table.sample(frac=1, random_state=0)
    score = sk.polygenic_score(cohort.G, shuffled, trait, covariates=COVARIATES, family=family, refit=refit)
    rows, y = ~score.held_out | refit, cohort.table[trait].to_numpy() - (trait == "ill")
    (coef, intercept), X = score.path.coef_at(score.best_lambda), design(cohort, score, rows)
    mean = expit if family == "binomial" else lambda eta: eta
    pulls = X.T @ (y[rows] - mean(X @ coef + intercept)) / (rows.sum() * score.best_lambda)
    used = score.weights != 0
    np.testing.assert_allclose(pulls[:3], 0, atol=2e-4)
    np.testing.assert_allclose(pulls[3:][used], np.sign(score.weights[used]), atol=2e-4)
    assert np.abs(pulls).max() < 1 + 2e-4 and np.array_equal(score.weights, coef[3:])
    assert np.corrcoef(score.predict(cohort.G), cohort.genetic)[0, 1] > 0.8
    assert score.best_index + 3 < len(score.path.lambdas) < 90 and "turned" in score.path.stop_reason
    assert score.held_out.sum() == 120 and score.samples.tolist() == cohort.table["IID"].tolist()
    if not refit:
        fitted, y = score.path.predict(design(cohort, score, score.held_out)), y[score.held_out, None]
        losses = (y - fitted) ** 2 if family == "gaussian" else -2 * np.log(np.where(y, fitted, 1 - fitted))
        np.testing.assert_allclose(score.validation_deviance, losses.mean(axis=0))


def test_survival(cohort):
    score = sk.polygenic_score(cohort.G, cohort.table, ("time", "died"), covariates=COVARIATES, family="cox")
    y, X = sk.Surv(cohort.table["time"], cohort.table["died"]), design(cohort, score, np.ones(N, bool))
    expected = sk.grpnet(X, y, "cox", penalty=dict.fromkeys(range(3), 0), lambdas=score.best_lambda)
    np.testing.assert_allclose(score.weights, expected.coef[0, 3:], atol=1e-3)
    assert np.corrcoef(score.predict(cohort.G), cohort.genetic)[0, 1] > 0.9


@pytest.mark.parametrize(("trait", "family"), [("ill", "binomial"), (("time", "ill"), "cox")])
def test_small_batches_do_not_swamp_the_validation_loss(trait, family, cohort, rng):
    table = cohort.table.assign(batch=[f"b{k}" for k in rng.integers(70, size=N)], ill=cohort.table["ill"] - 1)
    table["ill"] *= (cohort.genetic > np.median(cohort.genetic)) | (rng.random(N) < 0.1)
    score = sk.polygenic_score(cohort.G, table, trait, covariates="batch", family=family)
    fitted = table[~score.held_out].groupby("batch")["ill"].sum()
    assert fitted[table["batch"][score.held_out]].min() > 0 == fitted.min()
    assert np.corrcoef(score.predict(cohort.G), cohort.genetic)[0, 1] > 0.6


def test_dropped_samples_are_reported(cohort):
    table = cohort.table[2:].copy()
    table.loc[[2, 3], "height"], table.loc[[3, 4], "age"], table.loc[5, "site"] = [np.nan, -9], np.nan, None
    table.loc[6, "IID"] = "stranger"
    with pytest.warns(UserWarning, match="593 samples are used and 8 dropped: 3 not in the table") as caught:
        score = sk.polygenic_score(cohort.G, table, "height", covariates=COVARIATES)
    assert {reason: ids.tolist() for reason, ids in score.dropped.items()} == {
        "not in the table": ["000", "001", "006"],
        "not genotyped": ["stranger"],
        "missing height": ["002", "003"],
        "missing age": ["004"],
        "missing site": ["005"],
    }
    assert len(caught) == 1 and "2 missing height" in repr(score) and "1 missing site" in score.summary()
    kept = sk.polygenic_score(cohort.G.subset(samples=slice(7, N)), cohort.table[7:], "height", covariates=COVARIATES)
    np.testing.assert_allclose(score.weights, kept.weights, atol=1e-12)


@needs_plink2
def test_plink_gives_the_same_sums_and_its_pgen_the_same_score(cohort, tmp_path):
    cohort.score.write_scores(tmp_path / "w")
    sums = plink_sums(tmp_path / "w", "--bfile", cohort.prefix)
    np.testing.assert_allclose(sums, cohort.score.predict(cohort.G), atol=1e-5)
    np.testing.assert_allclose(sums, impute(cohort.calls) @ cohort.score.weights, atol=1e-5)
    plink2("--bfile", cohort.prefix, "--make-pgen", "--out", tmp_path / "a")
    for kind in (Genotypes, Dosages):
        score = sk.polygenic_score(kind.from_pgen(tmp_path / "a"), cohort.table, "height", covariates=COVARIATES)
        np.testing.assert_allclose(score.weights, cohort.score.weights, atol=1e-3)


def test_another_cohort_is_matched_by_id_and_allele(cohort, rng):
    calls, weights = cohort.calls.copy(), cohort.score.weights.copy()
    variants = {field: values.copy() for field, values in cohort.G.variants.items()}
    calls[:, :2] = np.where(calls[:, :2] < 0, -1, 2 - calls[:, :2])
    variants["counted"][:6], variants["other"][:6] = list("GGTAAG"), list("AACCG0")
    variants["id"][4], variants["id"][-1], variants["counted"][-1] = "renamed", "sid7", "T"  # a second ALT of sid7
    calls[:, 5], weights[[2, 3, 4, 5, -1]], order = 2, 0, rng.permutation(P)
    other = Genotypes(calls[:, order], variants={field: values[order] for field, values in variants.items()})
    with pytest.warns(UserWarning, match=r"are absent \(sid5.* 2 have alleles that do not match \(sid3, sid4\)"):
        np.testing.assert_allclose(cohort.score.predict(other), impute(cohort.calls) @ weights)
    report = cohort.score.match(other)
    assert report["swapped"].tolist() == ["sid1", "sid2", "sid6"] and "sid7" in report["same"]
    with pytest.raises(ValueError, match="nothing is left to score"):
        cohort.score.predict(other.subset(variants=["renamed"]))


def test_variants_that_plink_cannot_score_get_no_weight(cohort, tmp_path):
    variants = {field: values.copy() for field, values in cohort.G.variants.items()}
    variants["position"][0], variants["id"][1], variants["id"][2] = -1, ".", "sid4"
    G = Genotypes(cohort.calls, variants=variants, samples=cohort.G.samples)
    for groups in (None, 7):
        with pytest.warns(UserWarning, match="1 with a negative position, 3 with a missing or repeated ID"):
            score = sk.polygenic_score(G, cohort.table, "height", groups=groups)
        assert not score.weights[:4].any() and score.weights[4:10].all()
        score.write_scores(tmp_path / "w")


def test_arguments_of_grpnet_are_for_the_variants(cohort):
    table = cohort.table.assign(w=1.0 + np.arange(N) % 2, o=cohort.table["age"] / 20, held=np.arange(N) < 100)
    options = {"weights": "w", "offset": "o", "validation": "held", "covariates": "site", "l1_ratio": 0.8}
    positive = sk.constraints.NonNegative()
    score = sk.polygenic_score(cohort.G, table, "height", penalty={"sid1": np.inf}, constraints=positive, **options)
    assert score.held_out.tolist() == table["held"].tolist() and score.weights[0] == 0 == score.weights.min()
    expected = sk.grpnet(
        design(cohort, score, np.ones(N, bool)),
        table["height"],
        **{"weights": table["w"], "offset": table["o"], "l1_ratio": 0.8, "lambdas": score.best_lambda},
        penalty={0: 0, 1: 0, 2: np.inf},
        constraints=dict.fromkeys(range(2, P + 2), positive),
    )
    np.testing.assert_allclose(score.path.coef_at(score.best_lambda)[0], expected.coef[0], atol=1e-3)


def test_poor_scores_say_so(cohort):
    with pytest.warns(UserWarning, match="still falling"):
        sk.polygenic_score(cohort.G, cohort.table, "height", min_ratio=0.6, n_lambdas=5)
    held = np.arange(N) < 200
    opposite = cohort.table.assign(held=held, height=np.where(held, -1, 1) * (cohort.genetic - cohort.genetic.mean()))
    with pytest.warns(UserWarning, match="no variant improves"):
        score = sk.polygenic_score(cohort.G, opposite, "height", validation="held", refit=False)
    assert not score.predict(cohort.G).any()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"trait": "Height"}, "no column 'Height': its columns are 'IID', 'age'"),
        ({"trait": "site"}, "row 0: column 'site' has '.', but it must hold plain numbers"),
        ({"trait": np.zeros(N)}, "trait must name columns"),
        ({"trait": ("time", "died")}, 'family="cox"'),
        ({"family": "cox"}, r"\(time, event\)"),
        ({"family": "binomial"}, "must be coded 2 and 1"),
        ({"family": "multinomial"}, "one weight for each variant"),
        ({"covariates": ["height"]}, "already the trait"),
        ({"validation": 0}, "validation must be"),
        ({"validation": 1e-3}, "only 1 of 600 samples are held out"),
        ({"validation": "age"}, "1 for a held-out sample"),
        ({"weights": np.ones(N)}, "weights must name a column"),
        ({"alpha": 1}, "no argument 'alpha'"),
        ({"G": np.zeros((N, P))}, "G must be a sparsekit.matrix.Genotypes"),
        ({"G": Genotypes(np.zeros((N, 2)))}, "G needs the IDs of its samples"),
        ({"relax": True}, "takes no argument 'relax'"),
        ({"formula": "age"}, "takes no argument 'formula'"),
    ],
)
def test_bad_arguments(arguments, message, cohort):
    with pytest.raises((TypeError, ValueError), match=message):
        sk.polygenic_score(**{"G": cohort.G, "table": cohort.table, "trait": "height"} | arguments)


def test_saving_and_pickling(cohort, tmp_path):
    with pytest.warns(UserWarning, match="1 not in the table"):
        score = sk.polygenic_score(cohort.G, cohort.table[1:], "height", covariates=COVARIATES)
    score.save(tmp_path / "s.npz")
    score.write_scores(tmp_path / "w")
    for copy in (sk.load(tmp_path / "s.npz"), pickle.loads(pickle.dumps(score))):
        assert copy.summary() == score.summary() and isinstance(copy, sk.PolygenicScore)
        for name in ("weights", "samples", "held_out", "dropped", "variants", "covariates", "best_lambda"):
            np.testing.assert_equal(getattr(copy, name), getattr(score, name))
        np.testing.assert_array_equal(copy.predict(cohort.G), score.predict(cohort.G))
        copy.write_scores(tmp_path / "again")
        assert (tmp_path / "again").read_bytes() == (tmp_path / "w").read_bytes()


def test_plots(cohort):
    matplotlib.use("Agg")
    score = cohort.score
    curve, best = score.plot().lines
    np.testing.assert_array_equal(curve.get_ydata(), score.validation_deviance)
    assert best.get_xdata()[0] == np.count_nonzero(score.weights)
    ax = score.plot(kind="weights")
    np.testing.assert_array_equal(ax.collections[0].get_offsets()[:, 1], score.weights[score.weights != 0])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1", "2"]
    plt.close("all")
