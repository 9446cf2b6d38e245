"""`init` drafts what an actuary would keep on simulated books of awkward kinds, or else stops and asks."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

import ratefit
from tests.cost.test_init import draft_config, init_command
from tests.data.test_policy_changes import BOOK, IS_SHORT, closed_form, rates
from tests.support import cli, fit_frame, notices_of, portfolio, refused, shaped_book


def fit_poisson(draft):
    return ratefit.fit(draft | {"family": "poisson"})


def premiums(run, **columns):
    return run.predict(pd.DataFrame(columns))["premium"].tolist()


def employers(size=6000):
    random = np.random.default_rng(1)
    hours = random.lognormal(10, 1.2, size).round()
    share = np.where(random.random(size) < 0.3, random.random(size), 0).round(3)
    injuries = random.poisson(hours * 2e-5 * np.exp(share))
    return pd.DataFrame(
        {
            "share_at_height": share,
            "night_hours": (hours * random.random(size) * (random.random(size) < 0.5)).round(),
            "hours_worked": hours,
            "trade": random.choice(["roofing", "paving"], size),
            "injuries": injuries,
            "serious_injuries": random.binomial(injuries, 0.2),
        }
    )


def test_the_whole_count_and_the_whole_hours_are_chosen_and_a_share_is_a_rating_variable():
    draft = draft_config(employers())
    assert (draft["claims"], draft["exposure"]) == ("injuries", "hours_worked")
    assert "share_at_height" in draft["mean"]
    assert "serious_injuries" not in draft["mean"]


def test_a_draft_that_would_discard_many_claims_stops_until_the_column_is_named():
    random = np.random.default_rng(2)
    book = pd.DataFrame({"exposure": random.uniform(0.2, 1, 3000).round(2), "use": random.choice(["a", "b"], 3000)})
    book["claims"] = random.poisson(0.3 * book["exposure"])
    book.loc[:999, "exposure"] = 0
    share = book["claims"][:1000].sum() / book["claims"].sum()
    refused(*init_command(book), words=[f"discard {share:.0%} of the claims", "--exposure"])
    assert "[draft-discards-much]" in cli(*init_command(book, None, "--exposure", "exposure")).err


@pytest.mark.parametrize(("column", "text"), [("exposure", "about 0.5"), ("end_date", "see note 4")])
def test_a_stray_text_in_the_exposure_stops_the_draft(column, text):
    days = np.random.default_rng(2).integers(30, 366, 400)
    book = pd.DataFrame({"claims": np.arange(400) % 5 // 4, "exposure": (days / 365).round(2)})
    if column == "end_date":
        start = pd.Timestamp("2023-01-01") + pd.to_timedelta(book.index % 90, "D")
        book = book[["claims"]].assign(start_date=start, end_date=start + pd.to_timedelta(days, "D"))
    book = book.astype(str)
    book.loc[7:13, column] = [f"{text}{suffix}" for suffix in ("", *"abcdef")]
    refused(*init_command(book), words=[f'"{column}"', f'"{text}"'])


def test_a_column_name_with_a_joined_emoji_is_written_as_yaml():
    name = "use \U0001f468\u200d\U0001f527"
    book = pd.DataFrame({"claims": np.arange(400) % 5 // 4, name: ["a", "b"] * 200})
    assert draft_config(book)["mean"] == [name]


def test_columns_that_are_zero_together_are_not_taken_for_outcomes():
    random = np.random.default_rng(3)
    has_trailer = random.random(20_000) < 0.3
    weight = np.where(has_trailer, random.integers(5, 35, 20_000) * 100, 0)
    book = pd.DataFrame({"trailer_axles": np.ceil(weight / 1200), "trailer_weight": weight, "exposure": 1.0})
    run = fit_poisson(draft_config(book.assign(claims=random.poisson(np.where(weight > 2400, 0.4, 0.15)))))
    assert premiums(run, trailer_axles=[0, 3], trailer_weight=[0, 3000]) == pytest.approx([0.15, 0.4], rel=0.1)


def test_a_rare_level_leaves_its_factor_in_the_severity():
    random = np.random.default_rng(4)
    vehicle = random.choice(["car", "truck", "camper"], 20_000, p=[0.795, 0.2, 0.005])
    claims = random.poisson(0.15, 20_000)
    paid = random.gamma(np.maximum(2 * claims, 1e-9), np.where(vehicle == "truck", 2500, 1000)).round(2)
    book = pd.DataFrame({"vehicle": vehicle, "exposure": 1.0, "claims": claims, "paid": paid})
    assert premiums(fit_poisson(draft_config(book)), vehicle=["car", "truck"]) == pytest.approx([300, 750], rel=0.08)


@pytest.mark.parametrize("marked_by", ["exposure", "type"])
def test_a_cancellation_with_a_row_and_dates_of_its_own_is_not_taken_for_a_change(marked_by):
    expiry = BOOK["start"] + pd.Timedelta(days=365)
    written = BOOK.assign(end=expiry, exposure=365 / 365.25, type="New business")
    cancelled = BOOK.assign(
        start=BOOK["end"], end=expiry, exposure=BOOK["exposure"] - 365 / 365.25, claims=0, type="Cancellation"
    )
    rows = pd.concat([written, cancelled[IS_SHORT]]).rename(columns={"policy": "VSNR"})
    draft = draft_config(rows[["VSNR", "region", "start", "end", marked_by, "claims"]])
    assert rates(fit_poisson(draft)) == closed_form(BOOK)


def test_a_term_beside_a_payroll_is_priced_for_a_whole_year():
    random = np.random.default_rng(10)
    book = pd.DataFrame(
        {"payroll": random.lognormal(12, 1, 8000).round(), "term_years": random.uniform(0.1, 1, 8000).round(3)}
    )
    book["claims"] = random.poisson(2e-6 * book["payroll"] * book["term_years"])
    run = fit_poisson(draft_config(book, None, "--exposure", "payroll"))
    assert premiums(run, payroll=[1]) == pytest.approx([2e-6], rel=0.08)


def test_a_flag_of_high_risk_is_kept_and_one_that_may_leak_is_called_doubtful():
    random = np.random.default_rng(11)
    is_chronic = random.random(4000) < 0.1
    health = pd.DataFrame({"chronic": is_chronic * 1, "claims": random.poisson(np.where(is_chronic, 14, 1.4))})
    assert draft_config(health)["mean"] == ["chronic"]
    claims = random.poisson(0.15, 20_000)
    motor = pd.DataFrame(
        {"claims": claims, "garage": np.where(random.random(20_000) < np.where(claims, 0.7, 0.02), "Y", "N")}
    )
    assert "[doubtful-columns]" in cli(*init_command(motor)).err


def test_a_failed_geocoding_in_some_rows_leaves_the_map_in_the_draft():
    book = shaped_book(4000).rename(columns={"town": "postcode"})
    book = book.assign(lon=book.pop("x") / 50 + 4, lat=book.pop("y") / 50 + 50)
    book.loc[::20, ["lon", "lat"]] = 0
    assert draft_config(book)["variables"]["postcode"] == {"near": ["lon", "lat"]}


def test_keys_of_eighteen_digits_and_dates_that_count_days_do_not_confuse_a_claims_file():
    policies = BOOK[["region", "exposure"]].assign(policy=BOOK.index + 10**17)
    claims = policies.loc[BOOK.index.repeat(BOOK["claims"]), ["policy"]]
    claims = claims.assign(
        loss_date=19_000 + claims.index % 300, paid=np.random.default_rng(12).gamma(2, 500, len(claims))
    )
    draft = draft_config(policies, claims)
    assert draft["amount"] == "paid"
    assert rates(fit_poisson(draft), "frequency") == closed_form(BOOK)


def fleets():
    random = np.random.default_rng(5)
    index = pd.MultiIndex.from_product(
        [range(700, 900), range(1, 6), [2022, 2023]], names=["fleet_id", "vehicle_no", "year"]
    )
    policies = index.to_frame(index=False).assign(exposure=random.uniform(0.3, 1, len(index)).round(2))
    counts = random.poisson(0.4 * policies["exposure"])
    claims = policies.loc[policies.index.repeat(counts), ["fleet_id", "vehicle_no", "year"]]
    return policies, claims.assign(paid=random.gamma(2, 500, len(claims)).round(2))


def test_a_join_on_several_columns_is_found_or_can_be_named():
    policies, claims = fleets()
    assert set(draft_config(policies, claims)["claims"]["match"]) == {"fleet_id", "vehicle_no", "year"}
    renamed = claims.rename(columns={"fleet_id": "contract"})
    draft = draft_config(policies, renamed, "--match", "fleet_id=contract,vehicle_no,year")
    run = fit_poisson(draft)
    assert run.cost.set_index("item")["claims"][["in_file", "unmatched"]].tolist() == [len(claims), 0]
    refused(*init_command(policies, claims, "--match", "fleet_id,nothing"), words=["--match", '"nothing"'])


def test_a_column_that_counts_a_rows_claims_is_found():
    policies, claims = fleets()
    rows = claims.groupby(["fleet_id", "vehicle_no", "year"])["paid"].agg(n_claims="size", paid="sum").reset_index()
    draft = draft_config(policies, rows)
    assert (draft["claims"]["count"], draft["amount"]) == ("n_claims", "paid")


def no_claims_discount_book():
    """Return five years of a mature book, and the sixth with each policy's true rate."""
    random = np.random.default_rng(6)
    size = 6000
    risk, level, years = random.gamma(1, 0.2, size), np.zeros(size, int), []
    for year in range(2012, 2026):
        claims = random.poisson(risk)
        years.append(pd.DataFrame({"policy": range(size), "year": year, "ncd": level, "claims": claims, "truth": risk}))
        level = np.where(claims > 0, np.maximum(level - 2 * claims, 0), np.minimum(level + 1, 5))
    return pd.concat(years[-6:-1]).drop(columns="truth").assign(exposure=1.0), years[-1]


def test_a_no_claims_level_is_never_priced_by_a_panel_model():
    book, next_year = no_claims_discount_book()
    draft = draft_config(book)
    assert draft["family"] == ["poisson"]
    by_hand = ratefit.fit(draft | {"family": ["poisson", "nbi"]})
    assert by_hand.comparison.set_index("model")["aic"].idxmin() == "nbi"
    assert by_hand.tariff == "poisson"
    assert notices_of(by_hand, "panel-with-past-claims")
    unnamed = fit_frame(book.rename(columns={"ncd": "step"}), policy="policy", family=["poisson", "nbi"], mean=["step"])
    assert unnamed.tariff == "poisson"
    means = by_hand.predict(next_year.drop(columns="claims")).groupby("ncd")[["premium", "truth"]].mean().loc[[0, 5]]
    assert means["premium"].tolist() == pytest.approx(means["truth"].tolist(), rel=0.1)


def test_the_draft_does_not_sell_the_level_of_an_immature_year():
    random = np.random.default_rng(7)
    book = pd.DataFrame({"year": random.integers(2021, 2025, 40_000), "exposure": 1.0})
    book["claims"] = random.poisson(np.where(book["year"] == 2024, 0.12, 0.2))
    run = fit_poisson(draft_config(book))
    assert premiums(run, year=[2025]) == pytest.approx([0.2], rel=0.06)


def test_protected_variables_and_impossible_values_are_pointed_out():
    random = np.random.default_rng(8)
    age = random.integers(20, 80, 3000)
    book = pd.DataFrame({"age": age, "licence_years": random.integers(0, age - 17), "exposure": 1.0})
    book = book.assign(holder=random.choice(["M", "F"], 3000), claims=random.poisson(0.2, 3000))
    assert "[impossible-values]" not in cli(*init_command(book)).err
    book.loc[:6, "licence_years"] = book["age"] + 2
    stderr = " ".join(cli(*init_command(book)).err.split())
    assert 'The draft rates on "holder"' in stderr
    assert '"licence_years" and "age" give a licence before the age of 14 in 7 rows' in stderr


@pytest.mark.parametrize(("rows", "columns", "values"), [(600, 40, range(150)), (300, 520, ["a", "b"])])
def test_a_book_with_too_many_columns_gets_a_draft_that_fits_and_names_the_rest(rows, columns, values):
    random = np.random.default_rng(9)
    book = pd.DataFrame({f"v{number}": random.choice(values, rows) for number in range(columns)})
    book["claims"] = random.poisson(np.where(book["v7"] > book["v7"].sort_values().iloc[rows // 3], 1.0, 0.2))
    draft = draft_config(book, None, "--claims", "claims", "--exposure", "1")
    assert "v7" in draft["mean"]
    text = Path("config.yaml").read_text()
    assert all(f"#   {name}: " in text for name in book.columns[:-1] if name not in draft["mean"])
    assert fit_poisson(draft).ok


@pytest.mark.slow
def test_the_drafts_of_the_mines_and_the_fleets():
    cli("init", portfolio("us_mines"))
    mines = yaml.safe_load(Path("config.yaml").read_text())
    assert (mines["claims"], mines["exposure"], "where" in mines) == ("NUM_INJURIES", "EMP_HRS_TOTAL", False)
    assert {"PCT_HRS_UNDERGROUND", "PCT_HRS_DREDGE"} <= set(mines["mean"])
    Path("config.yaml").unlink()
    cli("init", portfolio("fleet_policies"), "--claims-file", portfolio("fleet_claims"))
    fleet = yaml.safe_load(Path("config.yaml").read_text())
    assert fleet["claims"]["match"] == ["PolicyID", "LicNb", "BeginDate"]
    priced = fit_poisson(fleet).premiums
    net_cost = pd.read_csv(portfolio("fleet_claims"))["ClaimCharge"].sum()
    assert priced["premium"] @ priced["exposure"] == pytest.approx(net_cost)
