"""The body of the report names no config key, flag, command or path. The audit trail has every notice in full."""

import html
import re
import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import ratefit
from ratefit.notice_codes import CODES
from ratefit.notices import notice
from ratefit.report import committee_wording
from ratefit.report.committee_wording import notice_for_committee
from ratefit.report.tables.family_titles import FAMILY_TITLES
from ratefit.report.tables.formats import format_value
from tests.cost.book import simulate, with_files
from tests.support import ROOT, RUN, cli, fit, motor, write

pytestmark = pytest.mark.usefixtures("no_pictures", "no_table_layout")

KEYS = (
    "price_at|rebalance|min_level_claims|max_balance_error|fail_on|exposure_per_year|average_cost|std_errors|on_missing"
)
TECHNICAL = re.compile(rf"`|--[a-z]|\b({KEYS})\b|==|\.(csv|xlsx|json|yaml)\b|\.\./|ratefit (?!stored)[a-z]")


def visible_text(markup):
    return html.unescape(re.sub(r"(\s|<[^>]+>)+", " ", markup))


def checked_body_and_audit_trail(path=RUN / "report.html"):
    """Return the text of both parts, having checked that the body names nothing technical."""
    body, _, audit_trail = Path(path).read_text().partition("</style>")[2].partition('<h2 id="record">')
    assert audit_trail
    assert "<code>" not in body
    assert not TECHNICAL.search(visible_text(body)), TECHNICAL.search(visible_text(body))
    return visible_text(body), visible_text(audit_trail)


def assert_notices_in_full(run, audit_trail):
    assert run.warnings
    for message in run.warnings:
        assert visible_text(html.escape(message.replace("`", " "))).strip() in audit_trail


def test_a_run_with_failed_checks_a_control_a_hold_out_file_and_an_impact_against_a_plan():
    book = motor(600).assign(
        year=lambda rows: 2023 + rows.index % 2, days=lambda rows: (180 * rows["exposure"]).round()
    )
    book.assign(age=book["age"] + 1).to_csv("later.csv", index=False)
    cli("fit", write(book, mean=["use"], output="old"))
    cli("export", "old", "--output", "rates")
    fit(
        book,
        code=1,
        exposure="days",
        family=["nbi", "poisson"],
        mean=["use", "region", "year"],
        variables={"year": {"type": "factor", "price_at": 2024}},
        relativities={"use": {"trade": 1.2}},
        checks={"min_level_claims": 5000, "fail_on": ["serious"]},
    )
    cli("validate", "--holdout", "later.csv")
    cli("scale", "--levels", 4, "--up", 2, "--model", "nbi")
    cli("impact", "later.csv", "--against-run", "rates/plan.json", "--where", "year == 2024", "--by", "use")
    for flags in ([], ["--folds", 0]):
        cli("report", *flags)
        body, audit_trail = checked_body_and_audit_trail()
        assert "in a separate book where year is 2024." in body
        assert 'In the frequency model, the effect of use "trade" was set in advance, and not estimated.' in body
        assert "The exported rate tables do not include the rescaling." in body
        assert "Validation: hold-out on separate data" in body
        assert "later.csv where year is 2024, against the run" in audit_trail
        assert "hold-out on later.csv" in audit_trail
        assert_notices_in_full(ratefit.load(RUN), audit_trail)
    assert "Cross-validation was switched off." in body
    assert "--folds 0" in audit_trail


def test_a_book_with_perils_and_a_stale_table():
    policies, claims = simulate(1000)
    claims.loc[:40, "policy"] = "P9999"
    perils = {"column": "cover", "models": {"glass": {"where": "glass == yes"}}}
    keys = {"mean": ["use"], "severity": {"family": "lognormal", "cap": 3000}, "on_unmatched": "drop"}
    cli("fit", with_files(policies, claims, perils=perils, rebalance=True, **keys))
    (RUN / "perils" / "glass" / "validation.csv").write_text("model\npoisson\n")
    cli("report")
    body, audit_trail = checked_body_and_audit_trail()
    assert "glass is yes" in body
    assert_notices_in_full(ratefit.load(RUN), audit_trail)
    body, audit_trail = checked_body_and_audit_trail(RUN / "perils" / "glass" / "report.html")
    assert "not known to be of this fit" in body
    assert "validation.csv" in audit_trail


@pytest.mark.parametrize(
    "run", ["format_1/run", "release_101406b/run", "release_eb1e20e/run", "release_eb1e20e/perils"]
)
def test_a_run_that_was_stored_with_older_wording(run, monkeypatch):
    release, name = run.split("/")
    monkeypatch.chdir(shutil.copytree(ROOT / "tests" / "stored" / release, "stored"))
    stored = ratefit.load(name)
    _, audit_trail = checked_body_and_audit_trail(stored.report(folds=0))
    if release == "release_eb1e20e":  # The report of an earlier format replaces the stored advice on balance.
        assert_notices_in_full(stored, audit_trail)


@pytest.mark.parametrize(
    ("message", "shown"),
    [
        ("It is 3.5% out. Set `rebalance: true`. Try other terms.", "It is 3.5% out. Try other terms."),
        ("It is out. Say which with --per year.", "It is out."),
        ("It is out. --per says which.", "It is out."),
        ("It is out. Run ratefit fit again.", "It is out."),
        ("It is out. Open it with ratefit.load(folder).", "It is out."),
        ("It is out. The figures are in terms.csv.", "It is out."),
        ("It is out. Look in ../data. Or in /data. Or in C:\\data.", "It is out."),
        ('"a.csv" has the level "x. `Y` --z". Its A/E is 2.', '"a.csv" has the level "x. `Y` --z". Its A/E is 2.'),
        ("An earlier ratefit stored this run.", "An earlier ratefit stored this run."),
    ],
)
def test_a_sentence_that_names_a_key_a_flag_a_command_or_a_path_is_left_out(message, shown):
    assert notice_for_committee(notice("uncoded", message)) == shown


def test_a_finding_that_itself_names_a_key_is_replaced_by_a_headline():
    old_wording = notice("rebalanced", "the fit's own balance is 1.1, so `rebalance` scales premiums by 0.9.")
    assert notice_for_committee(old_wording.for_model("../a.csv").for_peril("glass")) == (
        "glass: ../a.csv: the model's expected total differs from the actual total, so an off-balance factor is "
        "applied. The audit trail has the details."
    )
    assert notice_for_committee(notice("few-dates", "`type` is not set.")).startswith(
        'There is a notice of the kind "few dates".'
    )


def test_each_headline_is_for_a_code_and_names_nothing_technical():
    assert set(committee_wording._HEADLINES) <= set(CODES)
    assert not TECHNICAL.search(" ".join(committee_wording._HEADLINES.values()))


@pytest.mark.parametrize(
    ("family", "sentence"),
    [("poisson", "The model is Poisson."), ("nbi", f"The model is {FAMILY_TITLES['nbi']} (nbi).")],
)
def test_without_a_cost_the_report_speaks_of_claim_frequency_and_names_the_family_once(family, sentence):
    fit(motor(300), mean=["use"], family=family)
    cli("report", "--folds", 0)
    body, _ = checked_body_and_audit_trail()
    assert sentence in body
    assert "mean claim frequency" in body
    assert "pure premium" not in body.lower()
    assert "Base premium" not in dict(
        openpyxl.load_workbook(RUN / "tariff.xlsx")["Base rate"].iter_rows(max_col=2, values_only=True)
    )


def test_a_year_has_no_separator_and_no_idle_decimals():
    assert [format_value(value, "year") for value in (2018, 2018.0, 2018.25)] == ["2018", "2018", "2018.25"]
    assert [format_value(2018.0, column) for column in ("premium", "premium_car")] == ["2,018.00"] * 2
    book = motor(400).assign(year=np.resize([2017, 2019], 400), built=np.resize([2010, 2011, 2015], 400))
    variables = {"year": {"type": "numeric", "price_at": 2018}, "built": {"type": "numeric"}}
    output = fit(book, family="nbi", mean=["year", "built"], variables=variables)
    cli("report", "--folds", 0)
    body, _ = checked_body_and_audit_trail()
    assert "Pricing at year 2018 " in body
    assert "Every policy is priced at year 2018." in body
    assert "2,01" not in body + output.out
    workbook = openpyxl.load_workbook(RUN / "tariff.xlsx")
    cells = [cell for name in ("Base rate", "Premiums", "Bonus-malus") for row in workbook[name] for cell in row]
    years = [cell for cell in cells if isinstance(cell.value, int | float) and 2010 <= cell.value <= 2019]
    assert len(years) > 2
    assert {cell.number_format for cell in years} == {"General"}
