"""Discrimination-free prices, against the health example of Lindholm, Richman, Tsanakas and Wüthrich (2022)."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import contingency

import ratefit
from tests.selected_rates.books import book, fit_book, premiums
from tests.support import fit_frame, notices_of, reference

# 45% are women, 30% smoke, and 80% of smokers are women.
SHARES = {("woman", "smoker"): 0.24, ("man", "smoker"): 0.06, ("woman", "nonsmoker"): 0.21, ("man", "nonsmoker"): 0.49}
PRICES = reference("discrimination_free_prices")


@pytest.fixture(scope="module")
def health():
    """A fit that reproduces the paper's best-estimate prices, from cells that have exactly their expected claims."""
    cells = pd.concat(
        pd.DataFrame({"age": PRICES["age"], "rate": PRICES[f"best_{gender}_{habit}"]}).assign(
            gender=gender, habit=habit, exposure=round(1e9 * share)
        )
        for (gender, habit), share in SHARES.items()
    )
    cells["claims"] = (cells["exposure"] * cells["rate"]).round()
    cells["risk"] = cells["age"].astype(str) + " " + cells["habit"]
    return cells, fit_frame(cells, family="poisson", mean=["risk", "gender", "risk:gender"], protected=["gender"])


def test_the_published_prices_are_reproduced_before_rescaling(health):
    cells, run = health
    rescaled_by = run.selection_costs["base_factor"].item()
    for habit in ("smoker", "nonsmoker"):
        risks = pd.DataFrame({"risk": PRICES["age"].astype(str) + f" {habit}"})
        assert_allclose(premiums(run, risks) / rescaled_by, PRICES[f"free_{habit}"], rtol=1e-7)
    assert premiums(run, cells) @ cells["exposure"] == pytest.approx(cells["claims"].sum(), rel=1e-9)


def test_each_group_has_its_actual_over_expected_and_each_variable_its_association(health):
    cells, run = health
    totals = cells.assign(expected=premiums(run, cells) * cells["exposure"]).groupby("gender")
    assert_allclose(run.protected["ratio"], totals["claims"].sum() / totals["expected"].sum())
    cross_table = cells.pivot_table("exposure", "risk", "gender").to_numpy().astype(np.int64)
    assert run.proxies["cramers_v"].item() == pytest.approx(contingency.association(cross_table), rel=1e-6)


@pytest.mark.parametrize("age", [{"bands": [25, 40, 60]}, {"smooth": True}, {"type": "numeric"}])
def test_the_price_is_the_mean_over_the_whole_books_mix(age):
    keys = {"mean": ["region", "use", "age", "use:age", "use:region"], "variables": {"age": age}, "amount": "cost"}
    run, plain = fit_book(protected=["use"], **keys), fit_book(**keys)
    frame = book()
    shares = frame.groupby("use")["exposure"].sum() / frame["exposure"].sum()
    averaged = sum(share * premiums(plain, frame.assign(use=use)) for use, share in shares.items())
    averaged *= (premiums(plain) @ frame["exposure"]) / (averaged @ frame["exposure"])
    run.save("run")
    for tariff in (run, ratefit.load("run"), ratefit.load(run.export())):
        assert_allclose(premiums(tariff, frame.drop(columns="use")), averaged, rtol=1e-8)


def test_a_severity_that_lacks_the_protected_variable_gets_a_notice():
    run = fit_book(protected=["use"], amount="cost", severity={"mean": ["region"]})
    assert "severity" in notices_of(run, "protected-not-fitted")[0]
    run = fit_book(protected=["use"], amount="cost", severity={"mean": ["region"]}, mean=["region"])
    assert "use" in set(run.severity_terms["term"]) & set(run.terms["term"])
