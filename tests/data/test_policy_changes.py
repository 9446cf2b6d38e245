"""Each way of recording changes, cancellations, recoveries and copies gives the tariff of the clean records.

The clean records are built first, by plain arithmetic, and the fault is then put into them.
"""

import sqlite3

import numpy as np
import pandas as pd
import pytest

import ratefit
from tests.support import cli, fit_frame, notices_of, refused, serious_codes, write

DAY = pd.Timedelta(days=1)


def clean_book(size=600, seed=0):
    random = np.random.default_rng(seed)
    start = pd.Timestamp("2022-01-01") + pd.to_timedelta(random.integers(0, 365, size), "D")
    days = np.where(random.random(size) < 0.3, random.integers(20, 340, size), 365)
    region = random.choice(["North", "South"], size)
    claims = random.poisson(np.where(region == "South", 0.9, 0.5) * days / 365.25)
    return pd.DataFrame(
        {
            "policy": [f"P{number:04}" for number in range(size)],
            "region": region,
            "start": start,
            "end": start + days * DAY,
            "exposure": days / 365.25,
            "claims": claims,
            "paid": np.where(claims > 0, random.gamma(np.maximum(claims, 1) * 2, 500), 0).round(2),
        }
    )


BOOK = clean_book()
IS_SHORT = BOOK["exposure"] < 0.99


def rates(run, column="premium"):
    return run.predict(pd.DataFrame({"region": ["North", "South"]}))[column].tolist()


def closed_form(book, column="claims"):
    totals = book.groupby("region")[[column, "exposure"]].sum()
    return pytest.approx((totals[column] / totals["exposure"]).tolist(), rel=1e-7)


def fit_regions(frame, **keys):
    return fit_frame(frame, family="poisson", mean=["region"], **keys)


@pytest.fixture(params=[None, 97], ids=["one block", "many blocks"])
def any_block_size(request, monkeypatch):
    if request.param:
        monkeypatch.setattr("ratefit.io.columnar.BLOCK_ROWS", request.param)
        monkeypatch.setattr("ratefit.io.text.streams.CHUNK_BYTES", 20 * request.param)


def with_cancellation_dates():
    frame = BOOK.drop(columns="exposure")
    return frame.assign(cancelled=frame["end"].where(IS_SHORT), end=frame["start"] + 365 * DAY)


def test_the_earliest_of_several_ends_stops_the_cover():
    run = fit_regions(with_cancellation_dates(), exposure={"from": "start", "to": ["end", "cancelled"]})
    assert rates(run) == closed_form(BOOK)
    assert serious_codes(run) == []


def test_a_cancellation_date_that_the_exposure_ignores_is_a_serious_notice():
    run = fit_regions(with_cancellation_dates(), exposure={"from": "start", "to": "end"})
    assert "`to: [end, cancelled]`" in notices_of(run, "cover-may-end-early")[0]


def with_mid_term_changes():
    """Return the clean rows, and shuffled rows in which each short one runs on beside the change that follows it."""
    expiry = BOOK["start"] + 365 * DAY
    changes = BOOK.assign(start=BOOK["end"], end=expiry, region="South", claims=BOOK.index % 2, paid=0.0)[IS_SHORT]
    changes["exposure"] = (changes["end"] - changes["start"]).dt.days / 365.25
    as_written = pd.concat([BOOK.assign(end=expiry), changes]).sample(frac=1, random_state=1)
    return pd.concat([BOOK, changes]), as_written.drop(columns="exposure")


@pytest.mark.usefixtures("any_block_size")
def test_a_row_stops_where_its_policys_next_starts_wherever_that_is_in_the_file():
    clean, as_written = with_mid_term_changes()
    run = fit_regions(as_written, policy="policy", exposure={"from": "start", "to": "end", "overlaps": "trim"})
    assert rates(run) == closed_form(clean)
    assert serious_codes(run) == []


def test_overlaps_are_serious_unless_the_rows_only_touch_or_are_separate_risks():
    clean, as_written = with_mid_term_changes()
    dates = {"from": "start", "to": "end"}
    assert serious_codes(fit_regions(as_written, policy="policy", exposure=dates)) == ["overlapping-cover"]
    assert serious_codes(fit_regions(clean, policy="policy", exposure=dates)) == []
    fleet = BOOK.assign(policy=BOOK.index // 3, vehicle=BOOK.index % 3)
    for keys in ({"overlaps": "keep"}, {"by": ["policy", "vehicle"], "overlaps": "trim"}):
        run = fit_regions(fleet, policy="policy", exposure=dates | keys)
        assert (rates(run), serious_codes(run)) == (closed_form(BOOK), [])


def test_a_claim_in_an_overlap_goes_to_the_change_that_was_in_force():
    clean, as_written = with_mid_term_changes()
    claims = clean.loc[clean["claims"] > 0].assign(loss_date=lambda rows: rows["start"] + 3 * DAY)
    claims[["policy", "loss_date"]].to_csv("claims.csv", index=False)
    run = fit_regions(
        as_written.drop(columns=["claims", "paid"]),
        claims={"path": "claims.csv", "match": ["policy"], "date": "loss_date"},
        exposure={"from": "start", "to": "end", "overlaps": "trim"},
    )
    assert rates(run) == closed_form(clean.assign(claims=clean["claims"].clip(upper=1)))


def test_trimming_needs_to_know_the_policy():
    config = write(BOOK, exposure={"from": "start", "to": "end", "overlaps": "trim"})
    refused("fit", config, words=["`policy`"])


def with_reversals():
    """Return rows in which each short policy is written for a year and then cancelled, some with a claim taken back."""
    taken_back = (BOOK.index % 5 == 0) & IS_SHORT
    written = BOOK.assign(
        exposure=365 / 365.25, claims=BOOK["claims"] + taken_back, paid=BOOK["paid"] + 70 * taken_back
    )
    reversals = BOOK.assign(exposure=BOOK["exposure"] - 365 / 365.25, claims=-1 * taken_back, paid=-70.0 * taken_back)
    return pd.concat([written, reversals[IS_SHORT]]).drop(columns=["start", "end"])


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize("is_shuffled", [False, True])
@pytest.mark.parametrize("keys", [{"policy": "policy"}, {}])
def test_reversals_net_off_exposure_claims_and_cost(keys, is_shuffled):
    frame = with_reversals().sample(frac=1, random_state=2) if is_shuffled else with_reversals()
    run = fit_regions(frame, reversals="net", amount="paid", severity={"mean": ["region"]}, **keys)
    assert rates(run, "frequency") == closed_form(BOOK)
    assert rates(run) == closed_form(BOOK, "paid")
    assert serious_codes(run) == []


def test_netted_rows_give_the_clean_likelihood_and_the_clean_hold_out():
    keys = {"family": "nbi", "mean": ["region"], "policy": "policy"}
    clean, netted = fit_frame(BOOK, **keys), fit_frame(with_reversals(), reversals="net", **keys)
    assert netted.comparison["log_likelihood"].item() == pytest.approx(clean.comparison["log_likelihood"].item())
    scores = netted.validate(holdout=with_reversals()).drop(columns="fit_id")
    pd.testing.assert_frame_equal(scores, clean.validate(holdout=BOOK).drop(columns="fit_id"), rtol=1e-6)
    # The fit is at its Poisson limit, so a policy's history must change nothing.
    assert scores["gini"].nunique() == 1


def test_a_reversal_with_nothing_to_reverse_is_a_serious_notice():
    frame = with_reversals()
    orphans = frame.assign(policy=frame["policy"].mask((frame["exposure"] < 0) & (frame["claims"] == 0), "other"))
    assert serious_codes(fit_regions(orphans, reversals="net", policy="policy")) == ["reversals-unmatched"]


def claims_of(book):
    claims = book.loc[book.index.repeat(book["claims"]), ["policy", "start"]].reset_index(drop=True)
    amounts = np.random.default_rng(3).gamma(2, 500, len(claims)).round(2)
    return claims.assign(paid=amounts, claim_no=claims.index + 1000).rename(columns={"start": "loss_date"})


CLAIMS = claims_of(BOOK)
POLICIES = BOOK[["policy", "region", "exposure"]]


def fit_claims(claims, claim_keys=None, **keys):
    claims.to_csv("claims.csv", index=False)
    claim_keys = {"path": "claims.csv", "match": ["policy"]} | (claim_keys or {})
    return fit_regions(POLICIES, claims=claim_keys, **{"amount": "paid"} | keys)


def total_premium(run):
    return run.premiums["premium"] @ run.premiums["exposure"]


def test_negative_totals_lower_the_premium_to_the_net_cost_and_dropping_them_is_serious():
    claims = CLAIMS.assign(paid=CLAIMS["paid"].mask(CLAIMS.index % 9 == 0, -400.0))
    with pytest.raises(ratefit.RatefitError, match="`recoveries: net`"):
        fit_claims(claims)
    run = fit_claims(claims, recoveries="net")
    assert total_premium(run) == pytest.approx(claims["paid"].sum())
    assert run.cost.set_index("item")["amount"]["recoveries"] == -400 * (CLAIMS.index % 9 == 0).sum()
    assert serious_codes(run) == []
    assert serious_codes(fit_claims(claims, {"where": "paid >= 0"})) == ["recoveries-left-out"]


def test_a_recovery_on_a_row_of_its_own_is_netted_within_its_claim():
    recoveries = CLAIMS[::4].assign(paid=(-0.3 * CLAIMS["paid"]).round(2))
    run = fit_claims(pd.concat([CLAIMS, recoveries]), {"id": "claim_no"})
    assert rates(run, "frequency") == closed_form(BOOK)
    assert total_premium(run) == pytest.approx(CLAIMS["paid"].sum() + recoveries["paid"].sum())


@pytest.mark.usefixtures("any_block_size")
@pytest.mark.parametrize("columns", [["policy", "paid"], ["policy", "loss_date", "paid", "claim_no"]])
def test_extracts_that_overlap_are_warned_of_and_their_copies_can_be_dropped(columns):
    CLAIMS[columns][:250].to_csv("extract_1.csv", index=False)
    CLAIMS[columns][200:].to_csv("extract_2.csv", index=False)
    keys = {"path": "extract_*.csv"} | ({"id": "claim_no"} if "claim_no" in columns else {})
    [message] = notices_of(fit_claims(CLAIMS, keys), "duplicate-claims")
    assert "extract_2.csv, line 2" in message
    assert f"{CLAIMS['paid'][200:250].sum():,.2f}" in message
    run = fit_claims(CLAIMS, keys | {"duplicates": "drop"})
    assert (rates(run, "frequency"), serious_codes(run)) == (closed_form(BOOK), [])
    assert total_premium(run) == pytest.approx(CLAIMS["paid"].sum())


def test_the_latest_valuation_of_a_claim_replaces_the_earlier_one():
    revalued = CLAIMS[::3].assign(paid=CLAIMS["paid"] + 100)
    run = fit_claims(pd.concat([CLAIMS, revalued]), {"id": "claim_no", "duplicates": "latest"})
    assert total_premium(run) == pytest.approx(CLAIMS["paid"].sum() + 100 * len(revalued))


def test_standard_amounts_that_repeat_by_chance_are_not_taken_for_copies():
    claims = CLAIMS[["policy"]].assign(paid=CLAIMS["paid"].mask(CLAIMS.index * 7 % 11 < 5, 1204.0))
    assert claims.duplicated().any()
    assert serious_codes(fit_claims(claims)) == []


def test_a_row_that_stands_for_several_claims_is_fitted_as_a_total_on_the_policy_is():
    rows = BOOK.loc[BOOK["claims"] > 0, ["policy", "claims", "paid"]].rename(columns={"claims": "n_claims"})
    severity = {"mean": ["region"]}
    run = fit_claims(rows, {"count": "n_claims"}, severity=severity)
    assert (rates(run, "frequency"), rates(run)) == (closed_form(BOOK), closed_form(BOOK, "paid"))
    on_rows = fit_regions(BOOK, amount="paid", severity=severity)
    assert run.severity_comparison["log_likelihood"].item() == pytest.approx(
        on_rows.severity_comparison["log_likelihood"].item()
    )
    assert "claim-count-ignored" in serious_codes(fit_claims(rows))


def test_a_birth_in_the_future_from_a_two_digit_year_is_named_and_cured_by_the_century():
    years = 1932 + BOOK.index % 65
    frame = BOOK.assign(birth=[f"15/06/{year % 100:02}" for year in years])
    variables = {"born": {"column": "birth", "transform": "year"}}
    keys = {"claims": "claims", "exposure": "exposure", "family": "poisson", "mean": ["born"], "variables": variables}
    frame.to_csv("book.csv", index=False)
    reading = {"path": "book.csv"}
    assert "`century_start" in notices_of(ratefit.fit(keys | {"data": reading}), "implausible-dates")[0]
    run = ratefit.fit(keys | {"data": reading | {"century_start": 1920}})
    expected = fit_frame(
        BOOK.assign(born=years), family="poisson", mean=["born"], variables={"born": {"type": "factor"}}
    )
    assert serious_codes(run) == []
    pd.testing.assert_frame_equal(run.premiums, expected.premiums)


@pytest.mark.usefixtures("no_pictures")
def test_perils_with_every_kind_of_correction_reach_the_impact_the_report_and_the_export():
    rows = CLAIMS.assign(cover=np.where(CLAIMS.index % 3 == 0, "glass", "damage"), n=1 + CLAIMS.index % 2)
    rows["recovered"] = np.where(rows.index % 7 == 0, rows["paid"] + 50, 0)
    pd.concat([rows, rows[:30]]).drop(columns="claim_no").to_csv("claims.csv", index=False)
    config = write(
        with_reversals().drop(columns=["claims", "paid"]).assign(current=500.0),
        claims={"path": "claims.csv", "match": ["policy"], "count": "n", "duplicates": "drop"},
        exposure="exposure",
        policy="policy",
        reversals="net",
        amount=["paid", "-recovered"],
        recoveries="net",
        perils={"column": "cover"},
        mean=["region"],
        rebalance=True,
    )
    cli("fit", config)
    run = ratefit.load()
    net_cost = (rows["paid"] - rows["recovered"]).sum()
    premiums = run.predict(POLICIES)["premium"]
    assert premiums @ POLICIES["exposure"] == pytest.approx(net_cost)
    summary = run.impact(against="current", per="year").summary
    assert [summary["old_premium"], summary["tariff_premium"]] == pytest.approx([500 * len(POLICIES), premiums.sum()])
    assert "recovery adjustment" in run.report().read_text().lower()
    with sqlite3.connect(":memory:") as database:
        POLICIES.to_sql("policies", database, index=False)
        priced = pd.read_sql((run.export() / "tariff.sql").read_text(), database)
    assert priced["premium"] @ POLICIES["exposure"] == pytest.approx(net_cost)


def valuations():
    """Return an earlier extract, in which some claims cost less, and the latest."""
    earlier = CLAIMS[CLAIMS["loss_date"] < "2022-10-01"]
    return earlier.assign(paid=earlier["paid"].mask(earlier.index % 2 == 0, 100.0)), CLAIMS


def test_the_latest_valuation_is_found_by_its_date_or_else_the_order_is_questioned():
    earlier, latest = valuations()
    keys = {"id": "claim_no", "duplicates": "latest"}
    dated = pd.concat([latest.assign(valuation_date="2023-12-31"), earlier.assign(valuation_date="2022-09-30")])
    run = fit_claims(dated, keys)
    assert (total_premium(run), serious_codes(run)) == (pytest.approx(CLAIMS["paid"].sum()), [])
    assert serious_codes(fit_claims(pd.concat([latest, earlier]), keys)) == ["valuations-fall"]


def test_extracts_are_ordered_by_their_losses_and_dropping_copies_does_not_hide_their_valuations():
    earlier, latest = valuations()
    latest.to_csv("extract_april.csv", index=False)
    earlier.to_csv("extract_september.csv", index=False)
    claims = {"path": "extract_*.csv", "match": ["policy"], "date": "loss_date", "id": "claim_no"}
    policies = BOOK[["policy", "region", "start", "end"]]
    keys = {"exposure": {"from": "start", "to": "end"}, "amount": "paid"}
    run = fit_regions(policies, claims=claims | {"duplicates": "latest"}, **keys)
    assert total_premium(run) == pytest.approx(CLAIMS["paid"].sum())
    assert "payments-look-cumulative" in serious_codes(
        fit_regions(policies, claims=claims | {"duplicates": "drop"}, **keys)
    )


def test_recoveries_that_the_config_ignores_or_adds_are_named():
    salvage = CLAIMS.assign(salvage=np.where(CLAIMS.index % 4 == 0, 50.0, 0))
    assert "`amount: [paid, -salvage]`" in notices_of(fit_claims(salvage), "recoveries-unused")[0]
    assert fit_claims(salvage, amount=["paid", "-salvage"], recoveries="net").warnings == []
    on_rows = fit_regions(BOOK.assign(subrogation=BOOK["paid"] / 10), amount="paid")
    assert "-subrogation" in notices_of(on_rows, "recoveries-unused")[0]
    rows = pd.concat([CLAIMS.assign(trans_type="Payment"), CLAIMS[::4].assign(trans_type="Recovery", paid=5.0)])
    assert serious_codes(fit_claims(rows, {"id": "claim_no"})) == ["recoveries-added"]


def test_a_negative_placeholder_is_not_netted_off_in_silence():
    claims = CLAIMS.assign(paid=CLAIMS["paid"].mask(CLAIMS.index < 4, -9999))
    assert "-9,999" in notices_of(fit_claims(claims, recoveries="net"), "placeholder-amount")[0]


def test_leaving_out_many_claims_for_a_missing_value_is_serious():
    has_no_amount = CLAIMS.index % 10 == 0
    run = fit_claims(CLAIMS.assign(paid=CLAIMS["paid"].mask(has_no_amount)), {"where": "paid != ''"})
    assert f"{has_no_amount.mean():.1%} of all the claims" in notices_of(run, "many-claims-left-out")[0]
    run = fit_regions(BOOK.assign(exposure=BOOK["exposure"].mask(BOOK.index < 60, 0)), where="exposure > 0")
    share = BOOK["claims"][:60].sum() / BOOK["claims"].sum()
    assert f"{share:.1%} of all the claims" in notices_of(run, "many-claims-left-out")[0]
    assert serious_codes(fit_regions(BOOK, where="exposure > 0.5")) == []
