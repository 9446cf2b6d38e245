"""Smooths, random effects, spatial terms and `auto` levels, through the commands. The books are simulated."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import stats

import ratefit
from ratefit.analysis.validation import folds
from tests.support import RUN, SHAPES, cli, fit, fit_frame, read, refused, saved, table_of, write
from tests.support import shaped_book as book

pytestmark = pytest.mark.usefixtures("no_table_layout")

KEYS = {"mean": [*SHAPES, "use"], "variables": SHAPES}
AUTO = {"mean": ["age", "make"], "variables": {"age": {"bands": "auto"}, "make": {"groups": "auto"}}}


def relativities(run, term):
    return run.relativities.query("term == @term").set_index("level")["relativity"]


def test_a_price_is_the_product_of_the_saved_rate_table():
    frame = book()
    fit(frame, **KEYS)
    cli("predict", "data.csv", "--run", RUN / "models" / "poisson.json", "--output", "priced.csv")
    table = saved("relativities").set_index(["term", "level"])["relativity"]
    end_steps = {20: "<21", 79: ">=79"}
    steps = frame["age"].map(lambda age: end_steps.get(age, f"{age}-<{age + 1}"))
    factors = [table[name][column].to_numpy() for name, column in frame.assign(age=steps)[KEYS["mean"]].items()]
    assert read("priced.csv")["premium"].to_numpy() == pytest.approx(table.iloc[0] * np.prod(factors, axis=0))
    assert list(saved("terms")) == ["model", "parameter", "term", "levels", "effective_df", "penalty", "level_std_dev"]
    assert saved("terms")["levels"].tolist()[1:] == [60, 9, 64, 2]
    assert saved("terms")["effective_df"].sum() == pytest.approx(saved("comparison")["parameters"].item())
    assert saved("relativities").query("term in @SHAPES")["credibility"].dropna().between(0, 1).all()


def test_an_unseen_value_takes_its_step_the_collective_or_its_neighbours():
    fit(book(), **KEYS)
    run = ratefit.load(RUN)
    known = {"age": 40, "make": "M0", "town": "T07", "x": 70, "y": 0, "use": "own"}
    changes = [{}, {"age": 40.7}, {"age": 79}, {"age": 104}, {"make": "new"}, {"town": "new", "x": None}]
    changes += [{"town": "new", "x": 69}, {"town": "new", "x": 1}, {"town": "new", "x": 9000}]
    pd.DataFrame([known | change for change in changes]).to_csv("new.csv", index=False)
    messages = cli("predict", "new.csv").err
    prices = saved("predictions")["premium"]
    ratios = prices / prices[0]
    assert (ratios[1], prices[3]) == (1, prices[2])
    assert ratios[4] == pytest.approx(1 / relativities(run, "make")["M0"])
    assert ratios[[5, 8]].tolist() == pytest.approx([1 / relativities(run, "town")["T07"]] * 2)
    assert ratios[[6, 7]].tolist() == pytest.approx(
        [1, relativities(run, "town")["T00"] / relativities(run, "town")["T07"]], rel=0.1
    )
    assert all(words in messages for words in ("the collective rate", "rate of its neighbours", "its end steps"))
    without_coordinates = run.predict(pd.DataFrame([known, known | {"town": "new"}]).drop(columns=["x", "y"]))
    assert without_coordinates["premium"].tolist() == pytest.approx(prices[[0, 5]].tolist())


def test_many_values_get_about_a_hundred_round_steps_and_an_empty_cell_gets_a_level():
    frame = book().assign(value=np.random.default_rng(1).lognormal(9, 1, 12_000))
    frame.loc[:999, "value"] = np.nan
    frame.loc[:999, "claims"] = frame["claims"] * 3
    run = fit_frame(frame, family="poisson", mean=["value"], variables={"value": {"smooth": True}}, on_missing="level")
    steps = relativities(run, "value")
    cuts = [float(label.partition("-<")[0]) for label in steps.index[1:-2]]
    assert 90 <= len(cuts) <= 110
    assert all(cut == float(f"{cut:.3g}") for cut in cuts)
    assert run.predict(frame[:1])["frequency"].item() == pytest.approx(frame["claims"][:1000].mean(), rel=0.01)
    assert steps["missing"] > 3


@pytest.mark.parametrize("unit", [1 / 365, 0.1, -0.07, 1234.567, 1e-9 / 3])
def test_each_of_a_few_values_has_a_step_to_itself_however_it_rounds(unit):
    frame = pd.DataFrame({"value": (np.arange(140) + 90) * unit, "claims": np.arange(140) % 2})
    run = fit_frame(frame, family="poisson", mean=["value"], variables={"value": {"smooth": True}})
    assert run.relativities["exposure"].tolist()[1:] == [1] * 140


def test_a_smooth_date_can_be_a_control():
    days = np.random.default_rng(1).integers(1461, size=12_000)
    claims = np.random.default_rng(2).poisson(np.where(days < 731, 0.5, 1.0))
    frame = pd.DataFrame({"start": np.datetime64("2020-01-01") + days, "claims": claims})
    fit(frame, mean=["start"], variables={"start": {"smooth": True, "price_at": "2023-07-01"}})
    assert saved("premiums")["premium"].item() == pytest.approx(1, rel=0.05)
    assert saved("controls")["relativity"].iloc[5] == pytest.approx(0.5, rel=0.08)


def test_auto_recovers_the_true_levels_and_what_it_chose_can_be_pasted():
    frame = book()
    fit(frame, **AUTO)
    chosen = json.loads((RUN / "run.json").read_text())["auto"]
    first = saved("relativities")
    assert chosen["age"] == {"bands": [30, 60]}
    assert list(chosen["make"]["groups"].values()) == [[f"M{3 * j + k}" for k in range(3)] for j in range(3)]
    assert all("approximate" in note for note in saved("parameters")["note"][1:])
    assert len(ratefit.load(RUN).diagnose().residuals) == len(frame)
    fit(frame, mean=AUTO["mean"], variables=chosen)
    pd.testing.assert_frame_equal(saved("relativities"), first)


def test_select_adds_the_one_true_pair_and_its_config_fits_as_written():
    variables = SHAPES | {"power": {"smooth": True}}
    write(book(pair=0.5), mean=[*variables, "use"], variables=variables)
    steps = table_of("select", "config.yaml", "--interactions")
    assert steps["term"].tolist()[1:] == ["age:power"]
    assert table_of("fit", RUN / "selected.yaml")["aic"].item() == pytest.approx(steps["aic"].iloc[-1], abs=0.2)
    corners = pd.DataFrame(
        {"age": [35, 35, 55, 55], "power": [11, 2, 2, 11], "make": "M0", "town": "T00", "use": "own"}
    )
    assert np.log(ratefit.load().predict(corners)["premium"]) @ [1, -1, 1, -1] == pytest.approx(1, abs=0.25)
    assert len(ratefit.select({"claims": "claims", "family": "poisson"} | KEYS, book(), interactions=True).steps) == 1


@pytest.mark.slow
@pytest.mark.parametrize("learned", [KEYS, AUTO, {"mean": ["x2"], "variables": {"x2": {"smooth": True}}}, "pairs"])
def test_validation_is_a_fit_from_scratch_on_each_fold(learned, monkeypatch):
    frame = book(6000, pair=0.6).assign(x2=lambda rows: rows["x"] + np.random.default_rng(1).normal(0, 9, 6000))
    config = {"claims": "claims", "family": "poisson"}
    pairs = {"mean": ["age", "power", "use"], "variables": {name: {"smooth": True} for name in ("age", "power")}}

    def settings(rows):
        if learned == "pairs":
            return ratefit.select(config | pairs, rows, interactions=True).config
        return config | learned

    is_even = frame.index % 2 == 0

    def split_by_parity(records, seed, fold_count, fold):
        in_fold = is_even if fold == 1 else ~is_even
        return folds.BlockSplit(records.take(np.flatnonzero(~in_fold)), records.take(np.flatnonzero(in_fold)))

    monkeypatch.setattr(folds, "_split_fold", split_by_parity)
    scores = ratefit.fit(settings(frame), frame).validate(2)
    log_probabilities = []
    for held_out in (is_even, ~is_even):
        training = frame[~held_out]
        mean = ratefit.fit(settings(training), training).predict(frame[held_out])["frequency"]
        log_probabilities += stats.poisson.logpmf(frame["claims"][held_out], mean).tolist()
    assert scores["log_score"].item() == pytest.approx(np.mean(log_probabilities), abs=2e-5)


def test_tests_on_penalised_terms_say_that_they_are_approximate():
    frame = book()
    write(
        frame,
        family=["poisson", "nbi"],
        mean=["use", "age", "power"],
        variables=dict.fromkeys(["age", "power"], SHAPES["age"]),
    )
    output = cli("anova", "config.yaml", "--model", "nbi", "--format", "csv")
    table = output.table.set_index("term")
    assert "not tested" not in output.err
    assert table["note"].fillna("").str.contains("approximate").tolist() == [False, False, True, True]
    assert table["p_value"]["age"] < 1e-20 < 0.05 < table["p_value"]["power"]
    cli("fit", "config.yaml")
    assert "approximate" in saved("tests")["note"].item()


def test_penalised_terms_form_no_risk_classes_but_a_class_may_name_their_values():
    frame = book()
    fit(frame, family="nbi", **KEYS)
    run = ratefit.load(RUN)
    prices = run.predict(frame)["premium"]
    dispersion = saved("comparison")["dispersion"].item()
    assert saved("premiums")["premium"].tolist() == pytest.approx(prices.groupby(frame["use"]).mean().tolist())
    names = [word for name in KEYS["mean"] for word in ("--class", f"{name}={frame[name][0]}")]
    table = table_of("bonus-malus", "--years", 3, "--claims", 2, *names).iloc[-1]
    assert table["premium"] == pytest.approx(prices[0] * (1 + 2 * dispersion) / (1 + 3 * prices[0] * dispersion))
    # The same rates as an offset, with the same dispersion, must give the same bonus-malus scale.
    fixed = {"mean": {"intercept": 0}, "dispersion": {"intercept": float(np.log(dispersion))}}
    with_offset = fit_frame(frame.assign(rate=prices), family="nbi", offset="rate", fixed=fixed).scale(5, 2).levels
    assert table_of("scale", "--levels", 5, "--up", 2)["relativity"].tolist() == pytest.approx(
        with_offset["relativity"], rel=1e-4
    )


@pytest.mark.parametrize(
    ("variables", "words"),
    [
        ({"make": {"smooth": True}}, ["line 2", "is text", "`credibility: true`"]),
        ({"make": {"bands": "auto"}}, ["is text", "`groups: auto`"]),
        ({"age": {"smooth": "up"}}, ["variables.age.smooth", "increasing"]),
        ({"town": {"near": True}}, ["variables.town.near", "coordinates"]),
        ({"town": {"near": ["x"]}}, ["two columns"]),
        ({"town": {"near": ["x", "lat"]}}, ['"lat"']),
        ({"town": {"near": ["x", "use"]}}, ['"use"', "not a number"]),
        ({"use": {"near": ["x", "y"]}}, ["fewer than 3 places"]),
        ({"age": {"smooth": True, "credibility": True}}, ["`smooth` and `credibility`", "Keep one"]),
        ({"age": {"smooth": True, "bands": "auto"}}, ["`smooth` and `bands: auto`"]),
        ({"age": {"smooth": True, "spline": 4}}, ["`smooth`", "`spline`"]),
        ({"town": {"near": ["x", "y"], "credibility": True}}, ["Keep one"]),
        ({"age": {"smooth": True, "penalty": -1}}, ["variables.age.penalty", "from 0 up"]),
        ({"age": {"penalty": 1}}, ["variables.age.penalty", "Add one of those"]),
    ],
)
def test_a_wrong_declaration_is_refused_with_a_remedy(variables, words):
    refused("fit", write(book(300), mean=list(variables), variables=variables), words=words)


def test_a_level_under_a_penalty_cannot_be_fixed():
    refused("fit", write(book(300), relativities={"make": {"M1": 2}}, **KEYS), words=["relativities.make", "`offset`"])


def test_an_outlying_coordinate_is_named_and_leaves_the_rest_of_the_map_alone():
    frame = book()
    clean = fit_frame(frame, family="poisson", **KEYS)
    town = frame["town"][0]
    frame.loc[0, "x"] = 7e5
    spoilt = fit_frame(frame, family="poisson", **KEYS)
    assert f'off the map, in some rows or all, for 1 level ("{town}")' in spoilt.warnings[0]
    assert relativities(spoilt, "town").drop(town).tolist() == pytest.approx(
        relativities(clean, "town").drop(town).tolist(), rel=0.1
    )


def test_a_collective_far_from_the_books_average_and_a_curve_against_the_claims_are_warned_of():
    frame = book().assign(claims=lambda rows: rows["claims"] * ((rows["make"] > "M2") | (rows.index % 20 == 0)))
    variables = {"make": {"credibility": True, "base": "M4"}, "age": {"smooth": "increasing"}}
    run = fit_frame(frame, family="nbi", mean=["make", "age"], variables=variables)
    ratio = run.predict(frame.assign(make="new"))["premium"].mean() / run.predict(frame)["premium"].mean()
    assert f"collective rate, which is {ratio:.2g} times" in " ".join(run.warnings)
    assert "constrained to be increasing, and the claims run the other way" in " ".join(run.warnings)
    assert run.terms.set_index("term").loc["age"].tolist()[-3:] == [0, 1e9, 0]


def test_auto_makes_no_group_of_the_unluckiest_among_thousands_of_low_volume_levels():
    random = np.random.default_rng(3)
    frame = pd.DataFrame({"agent": random.integers(3000, size=20_000), "claims": random.poisson(0.1, 20_000)})
    run = fit_frame(frame, family="poisson", mean=["agent"], variables={"agent": {"groups": "auto"}})
    assert list(run.record["auto"]["agent"]["groups"]) == ["all"]


def test_a_draft_has_smooth_numbers_credibility_for_many_levels_and_a_map():
    frame = book().rename(columns={"x": "long", "y": "lat"})
    frame.assign(model=[f"m{n % 400}" for n in frame.index]).to_csv("book.csv", index=False)
    cli("init", "book.csv")
    assert yaml.safe_load(Path("config.yaml").read_text())["variables"] == {
        "age": {"smooth": True},
        "power": {"smooth": True},
        "make": {"credibility": True},
        "town": {"near": ["long", "lat"]},
        "use": {"type": "factor"},
        "model": {"credibility": True},
    }
