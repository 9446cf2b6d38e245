"""Every figure of the CSV files and the predictions, against the separate calculation."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ratefit
from tests.figures import wanted
from tests.figures.book import BOOK, CONFIG, COST, LATER, MODELS, MONTHS, policies
from tests.figures.matching import assert_figures, assert_sentence, report_table
from tests.figures.separate import Fit, fitted
from tests.support import RUN, cli, fit, read

every_model = pytest.mark.parametrize("name", MODELS)


@every_model
def test_parameters(review, name):
    actual, table = review.table("parameters", name), wanted.parameters(name)
    assert_figures(actual, table)
    assert actual["p_value"].to_numpy() == pytest.approx(2 * stats.norm.sf(actual["z"].abs()), rel=1e-9, abs=1e-300)


@pytest.mark.parametrize("by", ["aic", "sbc", "deviance"])
def test_comparison(review, by):
    assert_figures(review.table("comparison"), wanted.comparison())
    score = "global_deviance" if by == "deviance" else by
    table = wanted.comparison().sort_values(score)
    table = table.assign(difference=table[score] - table[score].min(), rank=range(1, len(table) + 1))
    assert_figures(cli("compare", review.folder, "--by", by, "--format", "csv").table, table)


def test_tests(review):
    assert_figures(review.table("tests"), wanted.significance())


@every_model
def test_relativities(review, name):
    assert_figures(review.table("relativities", name), wanted.relativities(name))


@every_model
def test_premiums(review, name):
    assert_figures(review.table("premiums", name), wanted.premiums(name))


@every_model
def test_predictions(review, name):
    frequency, variance = fitted(name).tariff(LATER)
    figures = {"frequency": frequency, "variance": variance, "premium": COST * frequency}
    table = LATER[["policy"]].assign(**figures, expected_claims=frequency * LATER["months"] / MONTHS)
    assert_figures(ratefit.load(review.folder).predict(LATER, name), table)
    if name == wanted.comparison()["model"][0]:
        assert_figures(review.table("predictions"), table)


@pytest.mark.parametrize("name", ["nbi", "curve", "sum", "poisson"])
def test_bonus_malus(review, name):
    assert_figures(review.table("bonus_malus", name), wanted.bonus_malus(name))


def test_bonus_malus_of_a_chosen_class_and_of_one_that_the_book_lacks():
    rows, keys = BOOK.query("region != 'East' or use != 'trade'"), MODELS["nbi"]
    run, separate = ratefit.fit(CONFIG | {"models": {"nbi": keys}}, rows), Fit(keys, rows)
    for values in ({"size": 2.5}, {}):
        risk = {"region": "East", "use": "trade", "year": 2024, "discount": 1.0} | values
        mean, a, _ = separate.parameter_function(rows.assign(**risk))(separate.coefficients)
        yearly, size = (
            np.average(column, weights=rows["count"] * rows.months) for column in (MONTHS * mean, rows["size"])
        )
        premium = COST * separate.rebalancing * yearly * (1 + a[0]) / (1 + a[0] * 2 * separate.rebalancing * yearly)
        actual = run.bonus_malus(2, 1, classes={"region": "East", "use": "trade"} | values).tail(1)
        assert_figures(actual, pd.DataFrame([{"size": values.get("size", size), "premium": premium}]))


def test_the_bonus_malus_scale(review):
    for name, table in zip(("scale", "scale_measures", "scale_drift"), wanted.ladder("nbi"), strict=True):
        assert_figures(review.table(name), table)


@every_model
def test_counts_residuals_and_their_quantiles(review, name):
    assert_figures(review.table("counts", name), wanted.counts(name))
    residuals = ratefit.load(review.folder).diagnose(name).residuals[name].to_numpy()
    below = np.vstack([np.zeros(len(BOOK)), wanted.count_probabilities(name).cumsum(axis=0)])
    low, high = (np.repeat(below[BOOK["claims"] + more, BOOK.index], BOOK["count"]) for more in (0, 1))
    # Each residual lies at a uniform draw across its count's step of the distribution function.
    draws = ((stats.norm.cdf(residuals) - low) / (high - low))[high - low > 1e-4]
    assert 0 < draws.min() < draws.max() < 1
    assert stats.kstest(draws, "uniform").pvalue > 0.01
    points = review.table("qq", name)
    rank = stats.norm.cdf(points["normal"]) * len(residuals) - 0.5
    assert rank == pytest.approx(rank.round(), abs=1e-6)
    assert rank.round()[[0, -1]].tolist() == [0, len(residuals) - 1]
    assert points["residual"].tolist() == pytest.approx(np.sort(residuals)[rank.round().astype(int)].tolist())


def test_anova(review):
    assert_figures(review.table("anova"), wanted.anova("nbi"))


def test_selection(review):
    trials = wanted.selection("curve")
    assert_figures(review.table("selection_trials"), trials[1:])
    assert_figures(review.table("selection"), trials[trials["taken"]].drop(columns="taken"))


def test_hold_out_validation(review):
    assert_figures(review.table("validation"), wanted.hold_out_validation())


def test_cross_validation_refits_and_rebalances_in_each_fold():
    """A weight up to 1 keeps a policy whole, so a fold for each policy is known without the seed."""
    rows = BOOK.assign(policy=BOOK.index % 4, count=1 - BOOK.index % 4 / 8)
    models = {name: MODELS[name] for name in ("zip", "zero_sum")}
    scores = ratefit.fit(CONFIG | {"policy": "policy", "models": models}, rows).validate(4)
    folds, forecasts = [fold for _, fold in rows.groupby("policy")], {}
    for name, keys in models.items():
        forecasts[name, False] = np.hstack([wanted.held_out(Fit(keys, rows.drop(f.index)), f) for f in folds])
    assert_figures(scores, wanted.validation(pd.concat(folds), forecasts, by_policy=True))


def test_experience_factors_and_their_scores():
    """Use changes within a policy, so its history's dispersion is a mean over the months of each."""
    rows = policies(480, seed=3, holders=80)
    past, later = rows[:400].query("policy != 'P7'"), rows[400:].assign(year=2024)
    keys = MODELS["nbi"]
    fit(past, **CONFIG | {"policy": "policy", "models": {"nbi": keys}})
    later.to_csv("later.csv", index=False)
    separate = Fit(keys, past, panel=True)
    history = past.assign(
        expected=separate.expected(past) * separate.rebalancing, trade=past["months"] * (past["use"] == "trade")
    )
    history = history.groupby("policy")[["claims", "expected", "trade", "months"]].sum().reindex(later["policy"])
    claims, expected = history[["claims", "expected"]].fillna(0).to_numpy().T
    trade = np.where(history["months"] > 0, history["trade"] / history["months"], later["use"] == "trade")
    shape = np.exp(-separate.coefficients[-2] - separate.coefficients[-1] * trade)
    factor, premium = (shape + claims) / (shape + expected), COST * separate.tariff(later)[0]

    output = cli("predict", "later.csv", "--history", "data.csv", "--format", "csv")
    figures = {"premium": premium, "experience_factor": factor, "experience_premium": premium * factor}
    assert_figures(output.table, pd.DataFrame(figures))
    totals = (79, 80, premium.sum(), premium @ factor, 100 * abs(premium @ factor / premium.sum() - 1))
    sentence = "found for {} of {} renewals. Experience rating changes the total premium from {} to {} ("
    sign = "+" if premium @ factor > premium.sum() else "-"
    assert_sentence(output.err, sentence + sign + "{}%)", *totals)

    a_priori = wanted.held_out(separate, later)
    _, later_expected = a_priori
    rated = stats.nbinom.logpmf(
        later["claims"], shape + claims, (shape + expected) / (shape + expected + later_expected)
    )
    cli("validate", "--holdout", "later.csv")
    scores = wanted.validation(later, {("nbi", False): a_priori, ("nbi", True): (rated, later_expected * factor)}, True)
    assert_figures(read("results/config/validation.csv"), scores)


@pytest.mark.parametrize("rate", [0.11, 0.18], ids=["too low", "too high"])
def test_checks_fail_just_past_their_limits(rate):
    model = MODELS["poisson"] | {
        "mean": ["region"],
        "relativities": {"intercept": rate, "region": {"East": 1, "South": 1}},
    }
    keys, totals = CONFIG | {"rebalance": False, "models": {"held": model}}, wanted.TOTALS
    balance = rate * (totals["exposure"] @ totals["discount"]) / totals["claims"].sum()
    fewest_claims = totals.groupby("region")["claims"].sum().min()
    assert (balance > 1) == (rate > 0.15)
    fit(
        BOOK,
        checks={"max_balance_error": float(abs(balance - 1) * 1.01), "min_level_claims": int(fewest_claims)},
        **keys,
    )
    limits = {"max_balance_error": float(abs(balance - 1) * 0.99), "min_level_claims": int(fewest_claims) + 1}
    output = fit(BOOK, checks=limits, code=1, **keys)
    assert_sentence(output.err, "failed for held: it expects {} times the actual claims. Set", balance)
    assert_sentence(output.err, "held: it expects {} times the actual claims, which is an A/E", balance)
    assert_sentence(output.err, '"region" has fewer than {} claims in "East" ({}).', fewest_claims + 1, fewest_claims)


@pytest.mark.parametrize(("balance", "warned"), [(0.97, True), (0.99, False), (1.01, False), (1.03, True)])
@pytest.mark.parametrize("rebalance", [False, True])
def test_a_balance_is_warned_of_when_it_is_out_by_over_two_per_cent(balance, warned, rebalance):
    output = fit({"claims": [0, 1, 2, 1]}, relativities={"intercept": balance}, rebalance=rebalance)
    assert (f"it expects {balance} times the actual claims" in output.err) == warned


def test_a_rebalanced_tariff_meets_a_limit_of_zero():
    assert "balance check" not in fit(BOOK, checks={"max_balance_error": 0}, **CONFIG).err


@pytest.mark.usefixtures("no_pictures")
def test_a_tariff_that_is_out_of_balance_shows_actual_over_expected():
    """The book has 4 claims. A fixed rate of 0.8 expects 3.2 of them, and one of 4 expects 16."""
    models = {"low": {"relativities": {"intercept": 0.8}}, "high": {"relativities": {"intercept": 4}}}
    fit({"claims": [0, 1, 2, 1]}, models=models)
    cli("report", "--folds", 0)
    page = (RUN / "report.html").read_text()
    assert "<strong>125.0%</strong> A/E of claims" in page
    assert [(row[0], row[-1]) for row in report_table(page, "<h3>Ranking")] == [("low", "1.250"), ("high", "0.250")]
    sheet = pd.read_excel(RUN / "tariff.xlsx", "Base rate", index_col=0, engine="openpyxl")
    assert sheet.loc["A/E of claims"].item() == pytest.approx(1.25)


@pytest.mark.usefixtures("no_pictures")
def test_a_model_with_the_lowest_aic_is_excluded_for_its_actual_over_expected():
    """The book has 20 claims, and a fixed rate of 2 expects 40. The Poisson's AIC suffers from the one large count."""
    models = {"high": {"family": "nbi", "relativities": {"intercept": 2}}, "poisson": {"family": "poisson"}}
    fit({"claims": [0] * 19 + [20]}, models=models)
    cli("report", "--folds", 0)
    assert "The model high is excluded, as its A/E of 50% is too far from 100%." in (RUN / "report.html").read_text()
