"""This module holds the cases that check the size of statistical tests.

Each case fits one simulated book on which a null hypothesis is true, and returns the p-values: NaN where there is none.
"""

from functools import partial

import numpy as np
import pandas as pd

import ratefit
from benchmarks.coverage.books import LAWS, Random, config, fit, fit_counts, gamma_claims, risks

PValues = dict[str, float]
SLOPES = ["x1", "x2", "x3"]
NOISE = {"a slope": "x1", "4 levels": "few", "25 levels": "many"}
ROBUST, QUASI = {"std_errors": "robust"}, {"family": "nbii", "method": "moment"}


def p_values_against(run: ratefit.Run, smaller: str) -> PValues:
    """Return, by model, the p-value of its nested test against the smaller model."""
    tests = run.tests.query("against == @smaller and test != 'vuong'")
    return dict(zip(tests["model"], tests["p_value"], strict=True))


def last_term_p_values(book: pd.DataFrame, models: dict[str, dict], **keys: object) -> PValues:
    """Return, by model, the p-value that `anova` gives its last term."""
    table = ratefit.anova(config(models=models, **keys), book)
    return table.drop_duplicates("model", keep="last").set_index("model")["p_value"].to_dict()


def overdispersion(random: Random) -> PValues:
    book = risks(random, 10_000)
    book["claims"] = random.poisson(book["rate"])
    models = {f"`{family}`": {"family": family} for family in (*LAWS, "nbii", "gpii", "zip", "zinbi")}
    models["`nbi` with a dispersion factor"] = {"family": "nbi", "dispersion": ["group"]}
    return p_values_against(fit_counts(book, models={"null": {}} | models), "null")


def dispersion_slopes(a: float, random: Random) -> PValues:
    book = risks(random, 1000)
    book = gamma_claims(random, book, 2 * book["rate"], a)
    models = {"poisson": {}, "constant": {"family": "nbi"}, "slopes": {"family": "nbi", "dispersion": SLOPES}}
    run = fit(book, models=models)
    wald = run.parameters.query("model == 'slopes' and term == 'x1'")["p_value"]
    p_values = {"three dispersion slopes against none": p_values_against(run, "constant").get("slopes", np.nan)}
    p_values["one of them in `parameters.csv`"] = wald.item() if len(wald) else np.nan
    if a < 1e-6:  # The Poisson null is true as well.
        p_values["the three against the Poisson"] = p_values_against(run, "poisson").get("slopes", np.nan)
    return p_values


def noise(random: Random) -> PValues:
    book = risks(random, 1000).assign(few=random.choice(list("pqrs"), 1000), many=random.integers(25, size=1000))
    book = gamma_claims(random, book, book["rate"] * 0 + 1, 0.5)
    models = {"`nbi`": {"family": "nbi"}, "quasi-Poisson": QUASI, "`nbi` by moments": QUASI | {"family": "nbi"}}
    models = {f"{name}, 4 levels": keys | {"mean": ["few"]} for name, keys in models.items()}
    models |= {f"robust Poisson, {name}": ROBUST | {"mean": [term]} for name, term in NOISE.items()}
    return last_term_p_values(book, models, variables={"many": {"type": "factor"}})


def low_volume_levels(random: Random) -> PValues:
    book = risks(random, 518).assign(group=np.repeat(list("abcde"), [500, 1, 2, 5, 10]))
    return last_term_p_values(gamma_claims(random, book, book["rate"] * 0 + 2, 0.5), {"robust Poisson": ROBUST})


def panel(random: Random) -> PValues:
    book = risks(random, 600, years=5)
    book = book.assign(group=np.array(list("abcd"))[book["policy"] % 4], rate=0.5)
    book = gamma_claims(random, book, book["rate"], 1 / 0.7)
    return last_term_p_values(book, {"robust Poisson": ROBUST, "`nbi`": {"family": "nbi"}}, policy="policy")


def fleets(random: Random) -> PValues:
    book = risks(random, 40, years=10)
    book = book.assign(group=np.array(list("abcd"))[book["policy"] % 4], rate=3.0)
    models = {f"robust Poisson, {name}": ROBUST | {"mean": [name]} for name in ("group", "year")}
    book = gamma_claims(random, book, book["rate"], 0.5)
    return last_term_p_values(book, models, policy="policy", variables={"year": {"type": "factor"}})


def vuong(random: Random) -> PValues:
    """Test two models that each lack one of two equal effects; then pad the second with 24 coefficients of noise."""
    book = risks(random, 1000).assign(many=random.integers(25, size=1000))
    book = gamma_claims(random, book, np.exp(0.3 * (book["x1"] + book["x2"])), 0.5)
    models = {"first": {"mean": ["x1"]}, "second": {"mean": ["x2"]}}
    equal = fit(book, family="nbi", models=models).tests.iloc[0]
    models["second"] = {"mean": ["x2", "many"]}
    padded = fit(book, family="nbi", models=models, variables={"many": {"type": "factor"}}).tests.iloc[0]
    padded_model_wins = (padded["model"] == "second") == (padded["adjusted_statistic"] > 0)
    return {
        "Vuong": equal["adjusted_p_value"],
        "Vuong, for one padded with noise": padded["adjusted_p_value"] if padded_model_wins else 1,
    }


def goodness_of_fit(count: int, mean: float, random: Random) -> PValues:
    book = risks(random, count)
    row = fit_counts(book.assign(claims=random.poisson(mean, count))).comparison.iloc[0]
    return {"Pearson": row["pearson_p_value"], "deviance": row["deviance_p_value"]}


CASES = {
    "Poisson, 10,000: against the Poisson": overdispersion,
    "Poisson, 1,000": partial(dispersion_slopes, 1e-9),
    "`nbi` at a = 0.3, 1,000": partial(dispersion_slopes, 0.3),
    "`nbi` at a = 1, 1,000": partial(dispersion_slopes, 1.0),
    "`nbi` at a = 0.5, 1,000: `anova` of noise": noise,
    "Levels of 1, 2, 5 and 10 records: `anova`": low_volume_levels,
    "Panel, 600 over 5 years: `anova` of 4 levels": panel,
    "Panel, 40 over 10 years: `anova`": fleets,
    "Two equally good models, 1,000": vuong,
    "30 Poisson cells of mean 7": partial(goodness_of_fit, 30, 7.0),
    "100 Poisson cells of mean 7": partial(goodness_of_fit, 100, 7.0),
    "600 Poisson cells of mean 30": partial(goodness_of_fit, 600, 30.0),
}
