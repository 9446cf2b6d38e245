"""Monitoring a tariff on a new period."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import ratefit
from benchmarks import immature_book
from tests.rate_level.books import fit_book as fit_immature_book
from tests.selected_rates.books import KEYS, TARIFF, book, fit_book, premiums, tariff_premiums, write_tariff
from tests.support import RUN, cli, fit_frame, read, refused, saved, write

pytestmark = pytest.mark.usefixtures("no_pictures")
AE_COLUMNS = ["model", "variable", "level", "exposure", "claims", "expected", "ratio", "lower", "upper"]


def new_book(south=1):
    """Another year of the same book, in which the south's claims and their cost may be multiplied."""
    frame = book(seed=5)
    more = book(seed=6).query("region == 'South' and claims > 0").assign(exposure=1e-6)
    return pd.concat([frame, *[more] * (south - 1)], ignore_index=True)


def rows_of(table, variable):
    return table[table["variable"] == variable].set_index("level")


def test_the_table_has_actual_against_expected_and_the_mix_by_every_variable():
    run = fit_book(amount="cost", mean=["region", "use", "age", "make"], variables={"age": {"smooth": True}})
    frame = new_book().query("region != 'East' or age > 50")
    table = run.monitor(frame, by="exposure")
    assert list(table["variable"].unique()) == ["region", "use", "age", "make", "exposure"]
    prices = run.predict(frame).assign(expected_cost=lambda prices: prices["premium"] * prices["exposure"])
    totals = prices.groupby("region")[["claims", "expected_claims", "cost", "expected_cost", "exposure"]].sum()
    regions = rows_of(table, "region")
    assert_allclose(regions[["claims", "expected", "cost", "expected_cost", "exposure"]], totals)
    assert_allclose(regions["share"], totals["exposure"] / frame["exposure"].sum())
    fitted_shares = book().groupby("region")["exposure"].sum() / book()["exposure"].sum()
    assert_allclose(regions["fitted_share"], fitted_shares)
    assert_allclose(table.groupby("variable")[["share", "fitted_share"]].sum(), 1)
    moved = (regions["share"] - fitted_shares).abs().sum() / 2
    assert table.mix.set_index("variable")["share_moved"]["region"] == pytest.approx(moved)

    by_premium = prices.groupby("premium")[["exposure", "cost"]].sum().cumsum() / totals[["exposure", "cost"]].sum()
    area = np.trapezoid([0, *by_premium["cost"]], [0, *by_premium["exposure"]])
    assert table.summary["gini"] == pytest.approx(1 - 2 * area, abs=1e-4)


def test_a_scheduled_job_fails_only_for_a_segment_that_is_out_by_more_than_the_margin():
    cli("fit", write(book(), exposure="exposure", **KEYS))
    new_book().to_csv("same.csv", index=False)
    new_book(south=2).to_csv("worse.csv", index=False)
    assert "No segment is" in cli("monitor", "same.csv", "--fail-over", 0.1).out
    assert list(saved("monitor")) == [*AE_COLUMNS, "share", "fitted_share"]
    assert "South" in cli("monitor", "worse.csv", "--fail-over", 0.1, code=1).out
    assert json.loads((RUN / "monitor.json").read_text())["alarms"][0]["level"] == "South"
    assert "South" in (RUN / "monitor.html").read_text()
    cli("monitor", "worse.csv", "--fail-over", 0.95)
    cli("monitor", "worse.csv")
    refused("monitor", "worse.csv", "--fail-over", 10, words=["--fail-over", "0.1"])


def test_the_test_of_a_level_is_the_exact_comparison_of_two_poisson_counts():
    fitted = pd.DataFrame({"kind": ["a"] * 100 + ["b"] * 100, "claims": [0, 0, 0, 0, 1] * 40})
    new = fitted.assign(claims=[0, 1, 1, 0, 1] * 20 + [0, 0, 0, 0, 1] * 20)
    (alarm,) = (
        fit_frame(fitted, family="poisson", mean=["kind"]).monitor(new).alarms.query("level == 'a'").to_dict("records")
    )
    # The significance level is halved for the whole book's own test, and halved again for the two levels.
    assert alarm["p_value"] == pytest.approx(4 * stats.binomtest(60, 80).pvalue, rel=1e-6)


def test_unchanged_books_seldom_raise_an_alarm():
    alarms = [not fit_book(book(2000, seed)).monitor(book(4000, seed + 100), fail_over=0).ok for seed in range(20)]
    assert sum(alarms) <= 2


def test_an_export_and_a_simple_file_are_compared_by_cost():
    run = fit_book(amount="cost", selections=[{"variable": "region", "max": 1.4}])
    new_book(south=2).to_csv("new.csv", index=False)
    run.export("export")
    cli("monitor", "new.csv", "--run", "export", "--fail-over", 0.1, code=1)
    table = read("monitor.csv")
    assert table[["expected", "ratio", "fitted_share"]].isna().all(axis=None)
    assert_allclose(table["expected_cost"], run.monitor("new.csv")["expected_cost"])

    text = TARIFF.replace("0.25", "500")
    frame = new_book(south=2)
    expected = (tariff_premiums(frame, text) * frame["exposure"]).groupby(frame["region"]).sum()
    assert "--loss-ratio" in cli("monitor", "new.csv", "--run", write_tariff(text)).err
    cli("monitor", "new.csv", "--run", "rates.csv", "--loss-ratio", 0.6, "--output", "checks")
    assert_allclose(rows_of(read("checks/monitor.csv"), "region")["expected_cost"], 0.6 * expected)
    frequencies = ratefit.load(write_tariff()).monitor(frame, claims="claims", exposure="exposure")
    assert_allclose(rows_of(frequencies, "region")["expected"], expected / 2000)


def test_a_new_level_is_left_out_with_a_warning_and_the_fitted_file_may_have_gone():
    cli("fit", write(book(), exposure="exposure", **KEYS))
    Path("data.csv").unlink()
    frame = new_book()
    frame.loc[:9, "region"] = "Isles"
    frame.to_csv("new.csv", index=False)
    output = cli("monitor", "new.csv")
    assert "no rate for 10 of 8,000 rows" in output.err
    assert "records cannot be read" in output.err
    regions = rows_of(saved("monitor"), "region")
    assert regions["expected"].sum() == pytest.approx(premiums(ratefit.load(), frame[10:]) @ frame["exposure"][10:])
    assert_allclose(regions["fitted_share"], book().groupby("region")["exposure"].sum() / book()["exposure"].sum())


def test_immature_claims_are_allowed_for_by_a_run_and_by_its_export():
    fitted, new = (immature_book.simulate(20_000, np.random.default_rng(seed)) for seed in (1, 2))
    run = fit_immature_book(fitted)
    latest = new.policies[new.policies["start"] >= "2025-01-01"]
    claims = new.transactions().query("policy in @latest.policy")
    for tariff in (run, ratefit.load(run.export("export"))):
        result = tariff.monitor(latest, claims_file=claims, as_of=immature_book.AS_OF, fail_over=0)
        assert result.ok
        assert result.summary["cost_ratio"] == pytest.approx(1, abs=0.15)
    years = (pd.Timestamp(immature_book.AS_OF) - pd.to_datetime(latest["start"])).dt.days / 365
    assert result.summary["cost"] < 0.5 * premiums(run, latest) @ years


def test_a_new_tariffs_first_policies_are_not_taken_for_a_steady_book():
    """Claims are reported after an exponential delay. Policies that have only just started have few reported."""
    random = np.random.default_rng(0)

    def dated_book(size, first_day, days):
        start = pd.Timestamp(first_day) + pd.to_timedelta(random.integers(0, days, size), "D")
        policies = pd.DataFrame({"policy": range(size), "start": start, "end": start + pd.Timedelta(days=365)})
        claims = policies.loc[policies.index.repeat(random.poisson(2, size))]
        loss = claims["start"] + pd.to_timedelta(random.integers(0, 365, len(claims)), "D")
        report = loss + pd.to_timedelta(random.exponential(100, len(claims)).round(), "D")
        return policies, claims[["policy"]].assign(loss=loss, report=report)

    keys = {
        "claims": {"match": "policy", "date": "loss", "reported": "report"},
        "exposure": {"from": "start", "to": "end"},
    }
    policies, claims = dated_book(30_000, "2020-01-01", 1826)
    run = ratefit.fit(
        keys | {"family": "poisson", "development": {"as_of": "2024-12-31"}}, policies, claims_file=claims
    )
    policies, claims = dated_book(30_000, "2025-01-01", 90)
    result = run.monitor(policies, claims_file=claims, as_of="2025-03-31", fail_over=0)
    assert result.summary["ratio"] == pytest.approx(1, abs=0.08)
    assert result.ok


def test_a_control_variable_is_at_its_own_value_unless_that_is_new():
    run = fit_book(variables=KEYS["variables"] | {"use": {"price_at": "private"}})
    assert_allclose(rows_of(run.monitor(book()), "region")["ratio"], 1)
    assert run.monitor(book().assign(use="hire")).summary["expected"] == pytest.approx(
        premiums(run) @ book()["exposure"]
    )


def test_a_simple_file_is_monitored_on_exposure_in_months():
    frame = (
        book().assign(exposure_months=lambda rows: (12 * rows["exposure"]).round()).drop(columns=["exposure", "cost"])
    )
    frame.to_csv("new.csv", index=False)
    result = ratefit.load(write_tariff()).monitor("new.csv")
    assert result.summary["expected"] == pytest.approx(tariff_premiums(frame) @ frame["exposure_months"] / 12)


def test_perils_are_monitored_on_claims_that_are_all_after_the_fits_date():
    fitted = immature_book.simulate(5000, np.random.default_rng(1))
    claims = fitted.transactions().assign(
        kind=lambda rows: np.where(pd.factorize(rows["claim"])[0] % 2, "glass", "theft")
    )
    run = fit_immature_book(fitted, claims, perils={"column": "kind"})
    later = pd.DateOffset(years=10)
    policies = fitted.policies.assign(start=fitted.policies["start"] + later, end=fitted.policies["end"] + later)
    claims = claims.assign(**{name: claims[name] + later for name in ("loss_date", "report_date", "booked_date")})
    assert run.monitor(policies, claims_file=claims, as_of="2035-12-31").summary["cost"] == pytest.approx(
        claims["change"].sum()
    )
