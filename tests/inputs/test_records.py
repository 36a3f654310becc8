"""The records of checked inputs have the arguments of `grpnet`, and no fit can change them."""

import dataclasses
import inspect

import pytest

import sparsekit as sk
from sparsekit._inputs import KEYWORDS, Options, parse
from sparsekit._paths import front


def values_of(options):
    records = options.reading, options.specification, options.settings
    return {name: value for record in records for name, value in vars(record).items()} | {
        "weights": options.weights,
        "offset": options.offset,
    }


def test_each_keyword_of_grpnet_is_one_field_with_the_same_default():
    assert sorted(KEYWORDS) == sorted(sk.grpnet.__kwdefaults__)
    assert values_of(Options()) == sk.grpnet.__kwdefaults__
    for name, default in sk.grpnet_gram.__kwdefaults__.items():
        assert name == "yty" or sk.grpnet.__kwdefaults__[name] == default


def test_grpnet_passes_every_keyword_to_its_field(monkeypatch):
    def start_path(X, y, family, options):
        raise LookupError(options)

    monkeypatch.setattr(front, "start_path", start_path)
    given = {name: place for place, name in enumerate(KEYWORDS, 1)}
    with pytest.raises(LookupError) as caught:
        sk.grpnet(None, None, **given)
    assert values_of(caught.value.args[0]) == given == values_of(Options.from_keywords(given))


def test_checking_the_settings_keeps_every_field():
    source = inspect.getsource(type(Options().settings).checked)
    assert [field.name for field in dataclasses.fields(Options().settings) if f"{field.name}=" not in source] == []


def test_the_records_are_frozen(rng):
    inputs = parse(rng.normal(size=(9, 2)), rng.normal(size=9), "gaussian", Options())
    for record in inputs, inputs.data, inputs.objective, inputs.settings:
        with pytest.raises(dataclasses.FrozenInstanceError):
            setattr(record, dataclasses.fields(record)[0].name, None)


@pytest.mark.verified_afterwards
@pytest.mark.parametrize("choose", [sk.cv_grpnet, sk.stability_selection])
def test_folds_do_not_check_the_arguments_again(rng, monkeypatch, choose):
    X, calls = rng.normal(size=(40, 30)), []
    check = sk.families.Binomial.check
    monkeypatch.setattr(sk.families.Binomial, "check", lambda family, y: calls.append(1) or check(family, y))
    choose(X, X[:, 0] + rng.normal(size=40) > 0, "binomial", n_lambdas=5, min_ratio=0.05)
    assert len(calls) == 1
