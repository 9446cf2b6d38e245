"""What the report shows a pricing committee: out-of-sample results, findings and the audit trail, without noise."""

import html
import re
import shutil
from collections import defaultdict

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy import stats

import ratefit
from ratefit.report.plots import base as plots
from ratefit.report.tables import impact_tables
from tests.cost.book import on_rows, simulate, with_files
from tests.support import RUN, cli, fit, motor, saved, table_of, write


@pytest.fixture(autouse=True)
def drawn(monkeypatch):
    """The arguments of each plot, by its name. Nothing is drawn."""
    arguments_by_plot = defaultdict(list)

    def record_arguments(plot, *arguments):
        arguments_by_plot[plot.__name__].append(arguments)
        return b""

    monkeypatch.setattr(plots, "svg", record_arguments)
    return arguments_by_plot


def report_text(element="", *flags, workbook=False):
    """Write the report, and return the text of one HTML element or of the whole page."""
    with pytest.MonkeyPatch.context() as patch:
        if not workbook:
            patch.setattr("ratefit.run.reporting.render_workbook", lambda _: b"")
        cli("report", *flags)
    page = (RUN / "report.html").read_text()
    page = re.search(f"(?s)<{element}.*?</{element}>", page)[0] if element else page.partition("</style>")[2]
    return html.unescape(re.sub(r"(\s|<[^>]+>)+", " ", page))


def test_with_a_fold_for_each_policy_the_out_of_fold_results_have_a_closed_form(drawn):
    """With one factor, a Poisson's rate is the other policies' claims over their exposure."""
    rows = motor(60).assign(year=lambda book: 2023 + book.index % 2, today=lambda book: 100.0 + book["age"] % 3 * 50)
    fit(rows.drop(columns="age"), exposure="exposure", mean=["use"])
    cli("impact", "--against", "today")
    cli("report", "--folds", 60)
    others = rows.groupby("use")[["claims", "exposure"]].transform("sum") - rows[["claims", "exposure"]]
    rows["rate"] = others["claims"] / others["exposure"]
    rows["expected"], figures = rows["rate"] * rows["exposure"], ["exposure", "claims", "expected"]
    ratios = {title: table for table, title in drawn["actual_expected_plot"]}
    for name in ("year", "region"):
        assert ratios[name][figures].to_numpy() == pytest.approx(rows.groupby(name)[figures].sum().to_numpy())

    def grouped(labels, values):
        upper_bounds = [float(label.partition("<")[2]) for label in labels[:-1]]
        return rows.groupby(np.searchsorted(upper_bounds, values, "right"))

    ((lift, _),) = drawn["lift_plot"]
    ((double, *_),) = drawn["double_lift_plot"]
    assert lift[figures].to_numpy() == pytest.approx(grouped(lift["level"], rows["rate"])[figures].sum().to_numpy())
    rows["old"] = rows["today"] * rows["exposure"]
    ratio = rows["rate"] / rows["today"] * rows["today"].sum() / rows["rate"].sum()
    totals = grouped(double["new_over_old"], ratio)[["claims", "old", "expected"]].sum()
    assert double[["actual", "old", "new"]].to_numpy() == pytest.approx(
        (totals * rows["claims"].sum() / totals.sum()).to_numpy()
    )


def test_levels_that_only_follow_noise_show_no_lift(drawn):
    random = np.random.default_rng(0)
    fit({"claims": random.poisson(3, 2000), "shop": [f"S{row % 100}" for row in range(2000)]}, mean=["shop"])
    cli("report")
    rates = saved("relativities")["relativity"][1:]
    ((lift, _),) = drawn["lift_plot"]
    assert rates.quantile(0.95) / rates.quantile(0.05) > 1.4
    assert (lift["claims"] / lift["exposure"]).between(2.6, 3.4).all()


def test_the_first_screen_names_an_omitted_column_a_trend_and_a_better_current_premium():
    random = np.random.default_rng(0)
    rows = pd.DataFrame(
        {
            name: random.choice(levels, 20_000)
            for name, levels in {
                "use": ["a", "b"],
                "channel": ["web", "broker"],
                "colour": ["red", "blue"],
                "year": [2023, 2024],
            }.items()
        }
    )
    rows["today"] = 100 * np.where(rows["channel"] == "web", 1.5, 1) * np.where(rows["use"] == "a", 1, 2)
    rows["claims"] = random.poisson(rows["today"] / 1000 * np.where(rows["year"] == 2024, 1.3, 1))
    rows = rows.assign(
        had_claim=np.sign(rows["claims"]), policy_id=rows.index, born=["01/02/2003", "02/03/2004"] * 10_000
    )
    fit(rows, mean=["use"])
    assert "has not been compared with current premiums" in report_text("header")
    cli("impact", "--against", "today", "--limit", 0.15)
    summary, page = report_text("header"), report_text()
    by_year = rows.groupby("year")["claims"].sum() / rows.groupby("year").size() / rows["claims"].mean()
    match = re.search(r'changes with "year": the A/E of claims is (\S+)% for 2024 and (\S+)% for 2023', summary)
    assert list(map(float, match.groups())) == pytest.approx(100 * by_year[::-1].to_numpy(), abs=1)
    assert "The current premium predicts better" in summary
    assert '"channel"' in summary
    assert "colour" not in summary
    assert "The limit on rate changes is not in the tariff" in page
    assert "seem to be outcomes of the claims are not tested: had_claim." in page
    assert "policy_id" not in page
    rise = saved("impact").query("level == 'from +10% to +15%'")["policies"].item() / len(rows)
    assert f"rise by over 10% {rise:.0%}" in summary


def test_an_impact_against_another_run_is_redone_out_of_sample_while_that_run_lasts():
    cli("fit", write(motor(), mean=["use"], output="old"))
    fit(motor(), mean=["use", "region"], family=["poisson", "nbi"])
    cli("impact", "--against-run", "old")
    assert "in sample" not in report_text()
    shutil.rmtree("old")
    assert "This double lift is in sample" in report_text()
    assert "The rate impact is left out of the report, as it is that of nbi" in cli("report", "--model", "poisson").err
    fit(motor(), mean=["use"])
    assert "has not been compared with" in report_text("header")


def test_without_folds_the_report_says_that_the_tariff_is_not_cross_validated():
    fit(motor(), mean=["use"])
    assert "The tariff has not been cross-validated" in report_text("header", "--folds", 0)
    fit({"claims": [0, 3], "use": ["a", "a"]})
    assert "no claims left to fit" in report_text("header")


def test_the_audit_trail_has_each_setting_and_the_members_of_groups():
    variables = {
        "area": {"column": "region", "groups": {"Coast": ["East", "South"]}},
        "age": {"bands": [30], "clip": [20, 70]},
    }
    fit(
        motor(),
        where="age > 19",
        mean=["area", "age", "use"],
        variables=variables,
        relativities={"use": {"trade": 1.2}},
    )
    audit_trail = report_text(workbook=True).partition(" Audit trail Data ")[2]
    for words in (
        "where age > 19",
        "area.groups Coast: [East, South]",
        "age.clip 20, 70",
        "relativities use: {trade: 1.2}",
    ):
        assert words in audit_trail
    assert f'{(motor()["age"] <= 19).sum()} with "where" not met: age > 19' in audit_trail
    assert f"The ID of this fit is {ratefit.load().record['fit_id']}." in audit_trail
    assert "The config is config.yaml" in audit_trail
    assert f"ratefit {ratefit.__version__}, numpy {np.__version__}" in audit_trail
    rows = list(openpyxl.load_workbook(RUN / "tariff.xlsx")["Variables"].iter_rows(min_row=3, values_only=True))
    assert rows[:2] == [
        ("area", "region", "labels", "Coast", "East, South"),
        ("age", "age", "bands, at least 20, at most 70", None, None),
    ]


@pytest.mark.parametrize(
    ("name", "twice"), [("BonusMalus", 1), ("ncd_years", 1), ("prior_claims", 1), ("bm", 1), ("bmi", 0)]
)
def test_a_term_that_already_charges_for_past_claims(name, twice):
    fit(motor(400).rename(columns={"age": name}), mean=[name], family="nbi")
    body = report_text("body", "--folds", 0).partition(" Audit trail Data ")[0]
    for output in (body, cli("bonus-malus").err, cli("scale", "--levels", 3, "--up", 1).err):
        assert output.count(f'"{name}" seems to charge for past claims') == twice


def test_a_poissons_indices_are_only_in_the_csv():
    fit(motor(), mean=["use"], family=["poisson", "nbi"], tariff="poisson")
    output, page = cli("bonus-malus").out, report_text(workbook=True)
    assert "Claims do not change the premiums of poisson" in output
    assert ("poisson: use" in output, "nbi: use" in output) == (False, True)
    assert ("Bonus-malus table of poisson" in page, "Bonus-malus table of nbi" in page) == (False, True)
    assert "Bonus-malus" not in openpyxl.load_workbook(RUN / "tariff.xlsx").sheetnames
    for table in (saved("bonus_malus"), table_of("bonus-malus")):
        assert table.query("model == 'poisson'")["premium_index"].tolist() == [100] * 52


def test_fit_ends_with_the_tariff_and_the_next_command():
    rows = motor().assign(**{"Current premium": 100})
    *_, tariff, drivers, step = fit(rows, exposure="exposure", mean=["use"], average_cost=500).out.splitlines()
    rates, mean = (
        rows.groupby("use")["claims"].sum() / rows.groupby("use")["exposure"].sum(),
        rows["claims"].sum() / rows["exposure"].sum(),
    )
    assert tariff == (
        f"The selected model is poisson. Its pure premium averages {500 * mean:,.2f} a policy-year, "
        "and its A/E is 100.0%."
    )
    low, high = rates / mean - 1
    assert drivers == f"Main drivers (bottom to top decile, against the average): use ({low:+.0%} to {high:+.0%})."
    assert step == "Next: ratefit impact --against 'Current premium', and then ratefit report"


def test_each_variable_of_a_book_with_perils_has_one_plot_of_the_total_premium(drawn):
    policies, claims = simulate()
    perils = {"column": "cover", "models": {"glass": {"mean": ["power"]}}}
    cli("fit", with_files(policies, claims, mean=["use"], perils=perils, rebalance=True))
    cli("report")
    combined = {effect.name: effect.rows for effect, _ in drawn["levels_plot"] if not effect.terms}
    priced = table_of("predict", "data.csv")
    for name, peril in (("use", "third party"), ("power", "glass")):
        peril_premium = priced[f"premium_{peril}"]
        rows = on_rows(policies, claims).groupby(name)[["paid", "exposure"]].sum()
        mean = np.average(peril_premium, weights=priced["exposure"])
        total = np.average(priced["premium"], weights=priced["exposure"])
        assert combined[name]["relativity"].tolist() == pytest.approx(
            (1 + (peril_premium.groupby(priced[name]).first() - mean) / total).tolist()
        )
        assert combined[name]["observed"].tolist() == pytest.approx((rows["paid"] / rows["exposure"] / total).tolist())
    *peril_lifts, (lift, _) = drawn["lift_plot"]
    assert lift["cost"].sum() == pytest.approx(claims["paid"].sum())
    assert lift["expected_cost"].sum() == pytest.approx(sum(table["expected_cost"].sum() for table, _ in peril_lifts))


def test_the_ae_is_as_priced_and_a_later_year_that_is_mispriced_is_a_finding():
    rows = pd.DataFrame({"year": [2023, 2024] * 2000, "claims": [0, 0, 1, 1, 0, 1, 0, 0] * 500})
    fit(rows, mean=["year"], variables={"year": {"type": "factor", "price_at": 2024}})
    cli("validate", "--holdout-where", "year == 2024")
    summary = report_text("header")
    assert "75.0% A/E of claims, as priced on 1,500 actual claims; 100.0% as fitted" in summary
    assert "(hold-out where year is 2024), the A/E was 200% for the claims." in summary
    cli("validate")
    assert "the A/E was" not in report_text("header")


def test_the_ae_of_a_book_with_perils_is_as_priced():
    policies, claims = simulate()
    variables = {"use": {"price_at": policies["use"][0]}}
    config = with_files(policies, claims, mean=["use", "power"], variables=variables, perils={"column": "cover"})
    output = cli("fit", config).out
    priced = table_of("predict", "data.csv")
    level = priced["premium"] @ priced["exposure"] / claims["paid"].sum()
    assert abs(level - 1) > 0.02
    assert f"at their priced values, the A/E is {1 / level:.1%}." in " ".join(output.split())
    assert f"{1 / level:.1%} A/E of cost, as priced" in report_text("header", "--folds", 0)


def test_the_margin_of_a_few_cells_is_that_of_their_counts():
    """These cells are not overdispersed, so the margin is that of a Poisson's exact interval."""
    fit(
        {"claims": [5, 40, 300, 55], "cell": list("aabb"), "exposure": [1, 8, 6, 1.1]},
        mean=["cell"],
        exposure="exposure",
    )
    margin = (stats.chi2.ppf(0.975, 802) - stats.chi2.ppf(0.025, 800)) / 4 / 400
    assert f"\u00b1{margin:.1%} uncertainty of the rate level" in report_text("header")
    assert "split into 4 parts" in report_text()


def test_the_margin_includes_the_step_to_the_year_that_is_sold():
    """The variance of the log of one year's count over the total is 1 / count - 1 / total."""
    cells = {"claims": [150, 150, 50, 50], "year": [2023, 2023, 2024, 2024], "exposure": [300, 300, 90, 90]}
    fit(cells, mean=["year"], exposure="exposure", variables={"year": {"type": "factor", "price_at": 2024}})
    sold, fitted = map(float, re.findall(r"\u00b1([\d.]+)%", report_text("header")))
    assert sold == pytest.approx(np.hypot(fitted, 196 * np.sqrt(1 / 100 - 1 / 400)), abs=0.1)


def test_a_tariff_that_sorts_risks_the_wrong_way_out_of_sample_is_a_finding():
    """Left out, a row of many claims lowers its own level's rate."""
    fit({"claims": [1, 9, 1, 9], "shop": list("aabb")}, mean=["shop"])
    summary = report_text("header")
    assert "0.1 x lift out of sample" in summary
    assert "highest-rated policies did no worse" in summary


def test_a_column_that_only_the_severity_has_is_still_tested_on_the_claims():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"zone": ["a", "b"] * 3000, "young": random.random(6000) < 0.04})
    rows["claims"] = random.poisson(np.where(rows["zone"] == "a", 0.2, 0.5) * np.where(rows["young"], 9, 1))
    fit(rows.assign(paid=random.gamma(2 * rows["claims"], 100)), amount="paid", severity={"mean": ["zone"]})
    summary = report_text("header")
    assert '"young" is not in the tariff' in summary
    assert 'Also predictive: "zone"' in summary
    assert "zone (in part) 2 claims" in report_text()


@pytest.mark.parametrize(("has_it", "lacks_it"), [("frequency", "severity"), ("severity", "frequency")])
def test_a_finding_names_the_component_that_lacks_a_predictive_column(has_it, lacks_it):
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"zone": ["a", "b"] * 3000})
    rows["claims"] = random.poisson(np.where(rows["zone"] == "a", 0.2, 0.5))
    rows["paid"] = random.gamma(2 * rows["claims"], np.where(rows["zone"] == "a", 100, 200))
    keys = {"mean": ["zone"]} if has_it == "frequency" else {"severity": {"mean": ["zone"]}}
    fit(rows, amount="paid", **keys)
    assert f'"zone" is missing from the {lacks_it} model, and is predictive' in report_text("header")


def test_the_rate_level_of_a_later_year_and_an_inadequate_current_premium_are_findings():
    rows = pd.DataFrame({"year": [2023, 2024] * 200, "claims": [1, 3] * 200, "today": 100})
    rows["paid"] = rows["claims"] * np.tile([50, 50, 150, 150], 100)
    fit(rows, amount="paid", mean=["year"], variables={"year": {"type": "factor", "unseen": 2024}})
    cli("impact", "--against", "today", "--limit", 0.1)
    page = report_text()
    assert 'later "year" takes the rate of 2024, which is about 50% above the average rate' in page
    assert "The expected cost of claims alone is 200% of the current premium" in page
    assert "Without the limit, premiums would rise by over 25% for 50% of the policies." in page
    assert "The largest increase would be 50%." in page
    fit(rows, mean=["year"], variables={"year": {"type": "factor"}})
    assert 'A policy of a later "year" has no rate' in report_text("header")


@pytest.mark.slow
def test_a_current_premium_that_wins_only_by_chance_is_no_finding(drawn):
    """The new model is the true one, and the current premium is the truth times noise."""
    won = 0
    for seed in range(6):
        random = np.random.default_rng(seed)
        rate = np.tile([0.2, 0.4], 1500)
        rows = {
            "use": ["a", "b"] * 1500,
            "claims": random.poisson(rate),
            "today": rate * random.lognormal(0, 0.2, 3000),
        }
        fit(rows | {"paid": random.gamma(0.2 * rows["claims"], 5) + 0.01 * rows["claims"]}, mean=["use"], amount="paid")
        cli("impact", "--against", "today")
        assert "predicts better" not in report_text()
        table, *_ = drawn["double_lift_plot"][-1]
        old, new = table[["old", "new"]].sub(table["actual"], axis=0).abs().sum()
        won += old < new
    assert won


@pytest.mark.parametrize(
    ("keys", "name"),
    [
        ({"mean": ["use*age"]}, "use and age"),
        ({"mean": ["use*region"], "variables": {"use": {"base": "trade"}}}, "use and region"),
        ({"mean": ["skew"]}, "skew"),
        ({"family": "zip", "zero": ["use"]}, "use"),
        ({"family": "zip", "mean": ["use"], "zero": ["use", "age"]}, "use and age"),
    ],
)
def test_a_tariffs_only_driver_has_the_range_of_its_premiums(keys, name):
    """Alone, `use` would show its effect at an age of 0, in the base region, or before the zero share."""
    rows, random = motor(), np.random.default_rng(0)
    trade, rows["skew"] = rows["use"] == "trade", np.exp(rows["age"] / 15) / 100
    rows["claims"] = random.poisson(2 * np.exp(0.03 * trade * (rows["age"] - 50)))
    rows["claims"] *= random.random(len(rows)) > np.where(trade, 0.6, 0.2)
    fit(rows.drop(columns="exposure"), **keys)
    premiums = np.sort(table_of("predict", "data.csv")["premium"])
    tenths = premiums.reshape(10, -1).mean(axis=1)
    (driver,) = ratefit.load().record["drivers"]
    assert driver["term"] == name
    assert [driver["low"], driver["high"]] == pytest.approx(tenths[[0, -1]] / tenths.mean(), rel=1e-3)
    assert driver["spread"] == pytest.approx(np.log(premiums).std(), abs=1e-3)


def test_a_small_level_with_a_very_high_rate_shows_in_its_drivers_range():
    """The mean rate is 0.112, and the top decile has 0.04 at 0.4 and 0.06 at 0.1."""
    rows = {"car": ["new", "old"], "claims": [160, 960], "exposure": [400, 9600]}
    assert "car (-11% to +96%)" in fit(rows, exposure="exposure", mean=["car"]).out
    assert "car -11% to +96%" in report_text("header", "--folds", 0)


@pytest.mark.slow
@pytest.mark.parametrize("users", [["glass"], ["glass", "third party"]])
def test_a_row_that_a_peril_dropped_is_not_priced_at_nothing(users, drawn):
    policies, claims = simulate()
    policies["power"] = policies["power"].mask(policies.index % 3 == 0)
    perils = {"column": "cover", "models": {name: {"mean": ["power"]} for name in users}}
    output = cli("fit", with_files(policies, claims, perils=perils, on_missing="drop")).out
    priced = table_of("predict", "data.csv").dropna(subset="premium")
    mean, years = np.average(priced["premium"], weights=priced["exposure"]), priced["exposure"].sum()
    assert len(priced) == 2000
    assert f"averages {mean:,.2f} a policy-year" in output
    assert saved("premiums")["exposure"].sum() == pytest.approx(years)
    page = report_text()
    assert f"{mean:,.2f} mean pure premium per policy-year, over {years:,.0f} policy-years" in page
    assert re.search("glass[^.]*: The fit leaves out 1,000 rows of 3,000", page)
    assert "Also set aside in glass 1,000 with" in page
    assert drawn["lift_plot"][-1][0]["exposure"].sum() == pytest.approx(years)


def test_fit_ends_with_the_level_as_priced_and_mentions_a_severitys_offset():
    rows = pd.DataFrame({"year": [2023, 2024] * 200, "claims": [1, 3] * 200, "value": 2})
    keys = {"mean": ["year"], "variables": {"year": {"type": "factor", "price_at": 2024}}}
    output = " ".join(fit(rows, **keys).out.split())
    as_priced = "With the control variables at their priced values, the A/E is 66.7%."
    assert f"its A/E is 100.0%, with the control variables at their actual values. {as_priced}" in output
    rows["paid"] = rows["claims"] * np.tile([50, 50, 150, 150], 100)
    output = " ".join(fit(rows, amount="paid", **keys).out.split())
    assert "80,000.00, with the control variables at their actual values. It averages 300.00 a policy-year." in output
    assert f"a policy-year. {as_priced}" in output
    assert "own offsets multiply these rates" in fit(rows, amount="paid", severity={"offset": "value"}).out


def test_a_part_of_the_book_is_named_and_has_its_own_sampling_error(drawn):
    """The current premium is the truth times noise, and wins on some twentieths of the book."""
    random, rate, won = np.random.default_rng(0), np.tile([0.2, 0.4], 4000), 0
    rows = {"use": ["a", "b"] * 4000, "claims": random.poisson(rate), "today": rate * random.lognormal(0, 0.1, 8000)}
    fit(rows | {"part": np.arange(8000) // 400}, mean=["use"])
    for part in range(6):
        cli("impact", "--against", "today", "--where", f"part == {part}")
        summary = report_text("header")
        assert f"at the same total, in the fitted book where part is {part}." in summary
        assert "predicts better" not in summary
        old, new = impact_tables.double_lift_errors(drawn["double_lift_plot"][-1][0])
        won += old < new
    assert won


@pytest.mark.parametrize(("power", "per_year"), [(1, 12), (0.5, 12), (0.5, 0.1)])
def test_claims_that_are_not_proportional_to_exposure_are_a_finding(power, per_year):
    """Rows of 30 and 120 years are tariff cells, whose size is no policy's term."""
    rows = pd.DataFrame({"months": [3, 12] * 2000})
    rows["claims"] = np.random.default_rng(0).poisson((rows["months"] / 12) ** power)
    fit(rows, exposure="months", exposure_per_year=per_year)
    match = re.search(
        r"proportional to exposure: .* (\S+)% for 3 to 6 months and (\S+)% for a year or more", report_text("header")
    )
    assert bool(match) == ((power, per_year) == (0.5, 12))
    if match:
        rates = rows.groupby("months")["claims"].mean() / [3, 12] / (rows["claims"].sum() / rows["months"].sum())
        assert list(map(float, match.groups())) == pytest.approx(100 * rates.to_numpy(), abs=1)


def test_a_year_that_is_a_factor_is_no_test_of_the_claims():
    rows = pd.DataFrame({"year": [2023, 2024] * 200, "claims": [1, 3] * 200, "paid": [50, 150, 150, 450] * 100})
    fit(rows, amount="paid", mean=["year"], variables={"year": {"type": "factor"}})
    assert "The frequency model has year as a factor, so the claims balance by construction" in report_text()


def test_the_rate_table_shows_a_smooth_from_end_to_end():
    age = np.repeat(np.arange(20, 60), 50)
    claims = np.random.default_rng(0).poisson(age / 40)
    fit({"age": age, "claims": claims}, mean=["age"], variables={"age": {"smooth": True}})
    shown = re.findall(r"age (\S+) 50 ", report_text("body", "--folds", 0).partition("Rate table")[2])
    assert shown == ["<21", *(f"{start}-<{start + 1}" for start in range(24, 59, 5)), ">=59"]
