"""`interactions: auto`, on simulated books whose true pairs are known."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import ratefit
from tests.support import cli, fit, fit_frame, notices_of, refused, saved, shaped_book, write

VARIABLES = {"age": {"smooth": True}, "power": {"smooth": True}, "make": {"credibility": True}}
KEYS = {"family": "poisson", "mean": ["age", "power", "make", "use"], "variables": VARIABLES, "interactions": "auto"}


def pairs_of(run, model=None):
    terms = run.terms if model is None else run.terms.query("model == @model")
    return [term for term in terms["term"] if ":" in term]


@pytest.fixture(scope="module")
def book():
    return shaped_book(6000, pair=0.8)


def test_the_true_pair_is_added_and_priced_as_if_it_were_listed(book):
    automatic = fit_frame(book, **KEYS)
    listed = fit_frame(book, **KEYS | {"interactions": "none", "mean": [*KEYS["mean"], "age:power"]})
    assert pairs_of(automatic) == ["age:power"]
    pd.testing.assert_frame_equal(automatic.relativities, listed.relativities)
    assert automatic.record["config"]["models"]["poisson"]["interactions"] == "auto"


def test_a_book_without_a_pair_gets_none():
    assert "`interactions: auto` chose no pair" in fit(shaped_book(4000), **KEYS).err


def test_models_with_the_same_mean_share_a_search_and_one_may_do_without(book):
    models = {"a": {"family": "poisson"}, "b": {"family": "nbi"}, "plain": {"interactions": "none"}}
    output = fit(book, **KEYS, models=models)
    assert output.err.count("`interactions: auto` chose") == 1
    run = ratefit.load("results/config")
    assert [pairs_of(run, name) for name in models] == [["age:power"], ["age:power"], []]
    assert run.record["config"]["models"]["plain"]["interactions"] == "none"


def test_a_variable_with_fixed_relativities_gets_no_pair():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"a": random.choice(["x", "y"], 4000), "b": random.choice(["u", "v"], 4000)})
    frame["claims"] = random.poisson(np.where((frame["a"] == "y") & (frame["b"] == "v"), 1.5, 0.5))
    keys = {"family": "poisson", "mean": ["a", "b"], "interactions": "auto"}
    assert pairs_of(fit_frame(frame, **keys)) == ["a:b"]
    assert pairs_of(fit_frame(frame, **keys, relativities={"a": {"y": 1.2}})) == []


def test_a_severity_searches_only_if_its_own_section_says_so():
    random = np.random.default_rng(1)
    frame = pd.DataFrame({"a": random.choice(["x", "y"], 2000), "b": random.choice(["u", "v"], 2000), "claims": 1})
    frame["amount"] = random.gamma(4, np.where((frame["a"] == "y") & (frame["b"] == "v"), 200, 100)).round(2)
    for setting, expected in (("none", False), ("auto", True)):
        severity = {"family": "gamma", "mean": ["a", "b"], "interactions": setting}
        run = fit_frame(frame, family="poisson", amount="amount", interactions="auto", severity=severity)
        assert ("a:b" in set(run.severity_relativities["term"])) is expected


def test_each_fold_searches_for_itself(book):
    scores = {}
    for setting in ("auto", "none"):
        fit(book, **KEYS | {"interactions": setting})
        cli("validate", "--folds", 2)
        scores[setting] = saved("validation")["log_score"].iloc[0]
    assert scores["auto"] > scores["none"] + 0.005


def test_select_lists_the_pairs_in_place_of_the_key(book):
    selection = ratefit.select(write(book, **KEYS), interactions=True)
    assert selection.steps["term"].tolist()[1:] == ["age:power"]
    assert "interactions" not in str(selection.config)
    assert selection.config["models"]["poisson"]["screened"] == ["age:power"]


def test_a_selection_that_a_chosen_pair_undermines_gets_a_notice(book):
    selections = [{"variable": "power", "max": 1.0}]
    (message,) = notices_of(fit_frame(book, **KEYS, selections=selections), "pair-outside-selection")
    assert '"power"' in message and '"age:power"' in message
    selections.append({"variable": "age:power", "max": 1.0})
    assert not notices_of(fit_frame(book, **KEYS, selections=selections), "pair-outside-selection")


def test_another_value_is_refused_with_the_choices():
    refused("fit", write(shaped_book(100), interactions=True), words=["`interactions`", "auto"])


def test_among_very_many_pairs_the_true_ones_are_found_and_a_stand_in_is_not():
    random = np.random.default_rng(2)
    names = [f"x{number}" for number in range(15)]
    frame = pd.DataFrame(random.integers(10, size=(15_000, len(names))), columns=names)
    for copy, original in (("x4", "x0"), ("x5", "x1")):
        frame[copy] = np.where(random.random(len(frame)) < 0.7, frame[original], frame[copy])
    side = np.sign(frame - 4.5)
    frame["claims"] = random.poisson(0.5 * np.exp(0.2 * side["x0"] * side["x1"] + 0.12 * side["x2"] * side["x3"]))
    variables = {name: {"smooth": True} for name in names}
    run = fit_frame(frame, family="poisson", mean=names, variables=variables, interactions="auto")
    assert pairs_of(run) == ["x0:x1", "x2:x3"]


def test_the_draft_prices_boys_and_girls_alike_although_women_claim_more_than_men():
    random = np.random.default_rng(0)
    frame = pd.DataFrame({"gender": random.choice(["F", "M"], 30_000), "age": random.integers(70, size=30_000)})
    is_child = frame["age"] < 18
    truth = np.where(is_child, 0.15, np.where(frame["gender"] == "F", 0.35, 0.1))
    frame.assign(exposure=1.0, claims=random.poisson(truth)).to_csv("policies.csv", index=False)
    cli("init", "policies.csv")
    assert yaml.safe_load(Path("config.yaml").read_text())["interactions"] == "auto"
    ratios = ratefit.fit("config.yaml").predict(frame)["premium"] / truth
    assert ratios.groupby([frame["gender"], is_child]).mean().tolist() == pytest.approx([1] * 4, abs=0.15)
