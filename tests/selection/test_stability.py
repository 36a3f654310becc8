"""Stability selection, against halves fitted one by one."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import sparsekit as sk
from sparsekit._validation.splits import complementary_halves


@pytest.fixture
def sparse_truth(rng):
    X = rng.normal(size=(160, 60))
    return X, 2 * X[:, 0] - 2 * X[:, 7] + rng.normal(size=160)


@pytest.mark.parametrize("penalty", [None, "mcp", "adaptive", "sparse-group"])
def test_frequencies_are_those_of_separate_fits(sparse_truth, penalty):
    (X, y), options = sparse_truth, {"groups": 2, "penalty": penalty, "standardize": True, "tol": 1e-8}
    chosen, counts = sk.stability_selection(X, y, n_pairs=4, false_positives=2, **options), np.zeros(30)
    assert (chosen.q, chosen.bound) == (5, pytest.approx(25 / 15))
    for half in complementary_halves(4, np.random.default_rng(0), None, np.ones(160)):
        path = sk.grpnet(X[half.test], y[half.test], **options)
        counts[path.active_groups(path.lambdas[np.argmax([*(path.n_active > 5), True]) - 1])] += 1
    assert chosen.frequencies == dict(enumerate(counts / 8))
    assert chosen.selected.tolist() == np.flatnonzero(counts >= 6).tolist()


@pytest.mark.parametrize(
    "family", ["binomial", "probit", "poisson", "gamma", "huber", "cox", "multinomial", "multigaussian"]
)
def test_every_family_finds_the_truth(sparse_truth, family):
    X, y = sparse_truth
    y = {
        "binomial": y > 0,
        "probit": y > 0,
        "cox": sk.Surv(np.exp(y), np.arange(160) % 3 > 0),
        "multinomial": np.digitize(y, [-1, 1]),
        "multigaussian": np.column_stack([y, -y]),
    }.get(family, np.exp(y / 4))
    assert sk.stability_selection(X, y, family, n_pairs=8, threshold=0.9).selected.tolist() == [0, 7]


def test_threads_and_storage_change_nothing(sparse_truth):
    X, y = sparse_truth
    expected = sk.stability_selection(X, y, n_pairs=6).frequencies
    assert sk.stability_selection(X, y, n_pairs=6, n_jobs=2).frequencies == expected
    assert sk.stability_selection(sp.csc_array(X), y, n_pairs=6).frequencies == expected
    assert sk.stability_selection(X, y, n_pairs=6, seed=1).frequencies != expected


def test_halves_are_complementary_and_stratified():
    labels = (np.arange(41) < 6).astype(np.intp)
    halves = complementary_halves(5, np.random.default_rng(0), labels, np.ones(41))
    for first, second in zip(halves[::2], halves[1::2], strict=True):
        assert sorted([*first.test, *second.test]) == list(range(41))
        assert labels[first.test].sum() == 3
    assert len({half.test.tobytes() for half in halves}) == 10


def test_a_frame_is_reported_by_name_and_drawn(sparse_truth, capsys):
    X, y = sparse_truth
    frame = pd.DataFrame(X[:, :20]).add_prefix("x$").assign(job=np.where(X[:, 7] > 0, "a", None))
    penalty = {"x$0": 0, "x$7": np.inf}
    chosen = sk.stability_selection(frame, y, penalty=penalty, missing="impute", n_pairs=5, threshold=1, progress=True)
    assert chosen.selected.tolist() == ["job"]
    assert set(chosen.frequencies) == set(frame) - set(penalty)
    assert "10 of 10 halves" in capsys.readouterr().err
    ax = chosen.plot(pytest.importorskip("matplotlib.figure").Figure().subplots(), top=3)
    assert [bar.get_width() for bar in ax.patches] == sorted(chosen.frequencies.values())[:-4:-1]
    assert ax.get_yticklabels()[0].get_text() == "job"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"threshold": 0.5}, "threshold must be above 0.5.*nothing bounds"),
        ({"threshold": 1.1}, "at most 1"),
        ({"false_positives": 0}, "false_positives must be"),
        ({"false_positives": 0.01}, "could not choose even one"),
        ({"false_positives": 1e300}, "could choose them all"),
        ({"groups": 60}, "at least 2 penalised groups"),
        ({"n_pairs": 0}, "n_pairs must be"),
        ({"l1_ratio": 0}, "l1_ratio is 0"),
        ({"weights": np.arange(160) < 9}, "at least 10 rows"),
        ({"lambdas": 1e-4, "n_pairs": 1}, "already lets in more than"),
    ],
)
def test_settings_that_cannot_work_say_why(sparse_truth, options, message):
    with pytest.raises(ValueError, match=message):
        sk.stability_selection(*sparse_truth, **options)


def test_trouble_in_the_halves_is_reported(sparse_truth):
    X, y = sparse_truth
    with pytest.raises(ValueError, match="only one in class 'rare'"):
        sk.stability_selection(X, np.where(np.arange(160), "common", "rare"), "binomial")
    with pytest.warns(UserWarning, match="2 of 4 halves could not be fitted"):
        sk.stability_selection(X, 1.0 * (np.arange(160) == 0), "poisson", n_pairs=2)
    with pytest.warns(sk.ConvergenceWarning, match="halves did not converge"):
        sk.stability_selection(X, y, "huber", n_pairs=2, max_iter=1, tol=1e-13)


def test_the_result_says_when_the_halves_could_choose_too_few(rng):
    X = rng.normal(size=(200, 100))
    few = sk.stability_selection(X[:, :13], X[:, :6].sum(axis=1) + rng.normal(size=200), n_pairs=5)
    for text in (repr(few), few._repr_html_()):
        assert "only q = 2" in text and "false_positives" in text
    many = sk.stability_selection(X, X[:, :2].sum(axis=1) + rng.normal(size=200), n_pairs=5)
    assert "false_positives" not in repr(many)
