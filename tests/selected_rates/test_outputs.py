"""Every command and every output prices with the selected rates."""

from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ratefit
from tests.export.systems import SYSTEMS, assert_premiums, read_quotes
from tests.rate_level import books as rate_level
from tests.selected_rates.books import KEYS, book, premiums, tariff_premiums, write_tariff
from tests.support import cli, recalculated, refused, table_of, write

pytestmark = pytest.mark.usefixtures("no_pictures")

# Between them these split a band and a group, put steps on a slope, and zone a factor.
EVERY_KIND = {
    "family": ["poisson", "nbi"],
    "amount": "cost",
    "mean": ["region", "use", "age", "make", "value", "use:region"],
    "severity": {"mean": ["region", "weight"]},
    "variables": {
        "region": {"groups": {"EW": ["East", "West"]}},
        "age": {"bands": [25, 40, 60]},
        "make": {"credibility": True, "zones": 4},
        "value": {"transform": "log"},
    },
    "selections": [
        {"variable": "region", "levels": ["West"], "scale": 1.1, "why": "=Coast <b>"},
        {"variable": "age", "from": 80, "scale": 0.9},
        {"variable": "value", "from": 30, "scale": 1.2},
        {"round": 3},
    ],
}


def wide_book():
    frame = book(4000)
    return frame.assign(value=5 + frame.index % 41, weight=1 + frame.index % 7 / 10)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    folder = tmp_path_factory.mktemp("selected")
    wide_book().to_csv(folder / "data.csv", index=False)
    words = {"report": {"title": "Review <i>2027</i>", "author": "Pricing", "notes": "First.\n\n=Second."}}
    config = {"data": str(folder / "data.csv"), "claims": "claims", "exposure": "exposure", **EVERY_KIND, **words}
    fitted = ratefit.fit(config)
    fitted.save(folder / "run")
    fitted.export()
    return fitted


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_export_prices_as_predict_does(run, system):
    policies = wide_book().head(400).assign(make=lambda frame: frame["make"].replace("M07", "a new make"))
    assert_premiums(system, run.folder / "export", policies, premiums(run, policies))
    assert_premiums(system, run.folder / "export", *read_quotes(run.folder / "export"))


def test_a_saved_run_its_model_files_and_its_plan_price_alike(run):
    frame, stored = wide_book(), ratefit.load(run.folder)
    assert_allclose(premiums(stored, frame), premiums(run, frame), rtol=1e-12)
    assert_allclose(premiums(ratefit.load_model(run.folder / "export/plan.json"), frame), premiums(run, frame))
    for model in run.models:
        alone = ratefit.load_model(run.folder / f"models/{model}.json")
        for indicated in (False, True):
            assert_allclose(
                premiums(alone, frame, indicated=indicated), premiums(run, frame, model=model, indicated=indicated)
            )
    for name in ("selections", "selection_costs", "zones", "premiums"):
        pd.testing.assert_frame_equal(
            getattr(stored, name), getattr(run, name), check_dtype=False, check_categorical=False
        )


def test_the_factors_of_explain_multiply_to_the_premium(run):
    for tariff in (run, ratefit.load(run.folder / "export")):
        prices = tariff.predict(wide_book(), explain=True)
        assert {"base_rate", "factor_region", "factor_age", "factor_make"} <= set(prices)
        assert_allclose(prices.filter(regex="^(base_rate|factor_)").prod(axis=1), prices["premium"])
    wide_book().to_csv("new.csv", index=False)
    assert "base rate" in cli("predict", "new.csv", "--run", run.folder, "--explain").out


def test_the_risk_classes_and_the_diagnosis_have_the_selected_premiums(run):
    frame = wide_book()
    classes = run.premiums.query("model == @run.tariff")
    for indicated, column in ((False, "premium"), (True, "indicated_premium")):
        by_use = (premiums(run, frame, indicated=indicated) * frame["exposure"]).groupby(frame["use"]).sum()
        assert_allclose((classes[column] * classes["exposure"]).groupby(classes["use"], observed=True).sum(), by_use)
        table = run.diagnose(run.tariff, by="use", indicated=indicated).actual_expected
        assert_allclose(table["expected_cost"], by_use)


def test_the_report_and_the_workbook_have_the_reasons_under_the_actuarys_words(run):
    page = run.report().read_text()
    for text in ("<h1>Review &lt;i&gt;2027", "Prepared by Pricing", "=Second.", "Reason: =Coast &lt;b&gt;", "zone 4"):
        assert text in page
    workbook = openpyxl.load_workbook(run.folder / "tariff.xlsx")
    assert workbook["Notes"]["A1"].value == "Review <i>2027</i>"
    headings, *rows = workbook["Selected rates"].iter_rows(min_row=2, values_only=True)
    assert_allclose(pd.DataFrame(rows, columns=headings)["selected"], run.selections["selected"])
    assert all(cell.data_type != "f" for name in ("Notes", "Selections") for row in workbook[name] for cell in row)
    other_model = next(name for name in run.models if name != run.tariff)
    assert "Reason: =Coast" in run.report(other_model, folds=0).read_text()
    assert "Reason: =Coast" not in run.report(folds=0, indicated=True).read_text()


@pytest.mark.slow
def test_the_calculator_has_the_selected_rates(run):
    run.report(folds=0)
    workbook = openpyxl.load_workbook(run.folder / "tariff.xlsx")
    risk = {"region": "West", "use": "work", "age": ">=80", "make": "M04", "value": 33, "weight": 1.2}
    for label, entry in workbook["Calculator"].iter_rows(max_col=2):
        if label.value in risk and entry.data_type != "f":
            entry.value = risk[label.value]
    workbook.save("changed.xlsx")
    [done] = recalculated(["changed.xlsx"])
    figures = dict(done["Calculator"].iter_rows(max_col=2, values_only=True))
    assert figures["Premium"] == pytest.approx(premiums(run, pd.DataFrame([risk | {"exposure": 1}])).item())


def test_each_command_takes_the_selected_rates_or_with_a_flag_the_indicated_ones():
    keys = KEYS | {"family": "nbi", "exposure": "exposure", "average_cost": 100}
    frame = book().assign(claims=lambda frame: frame["claims"] * (1 + frame.index % 2))
    cli("fit", write(frame, **keys), "--output", "plain")
    output = cli("fit", write(None, **keys, selections=[{"variable": "use", "set": {"work": 2}}]))
    assert "What each selection costs" in output.out
    commands = {
        "premium": ["predict", "data.csv"],
        "poisson_deviance": ["validate", "--folds", 2],
        "ratio": ["diagnose", "--by", "use"],
        "expected": ["monitor", "data.csv"],
        "new_premium": ["impact", "--against", "age", "--per", "year"],
    }
    for column, command in commands.items():
        plain = table_of(*command, *(["--run"] if command[0] in ("predict", "monitor", "impact") else []), "plain")
        assert_allclose(table_of(*command, "--indicated")[column], plain[column])
        assert not np.allclose(table_of(*command)[column], plain[column])
    selected, indicated, plain = (table_of("bonus-malus", *options) for options in ([], ["--indicated"], ["plain"]))
    assert_allclose(indicated["premium"], plain["premium"])
    assert_allclose(selected["premium_index"], plain["premium_index"])
    assert not np.allclose(selected["premium"], plain["premium"])
    cli("export", "--indicated", "--output", "own")
    assert_allclose(premiums(ratefit.load("own")), premiums(ratefit.load("plain")))
    refused("predict", "data.csv", "--run", "own", "--indicated", words=["run folder"])


def test_indicate_brings_the_premium_to_current_rates_by_re_rating():
    frame = book().assign(year=lambda frame: 2022 + frame.index % 3)
    text = Path(write_tariff()).read_text().replace("0.25", "500")
    annual = tariff_premiums(frame, text)
    frame["charged"] = annual * frame["exposure"] * (0.8 + 0.1 * (frame["year"] - 2022))
    keys = rate_level.yearly_config(current_tariff=write_tariff(text), loadings={"variable": 0.3})
    earned = (annual * frame["exposure"]).groupby(frame["year"]).sum()
    for indication in ({"earned_premium": "charged"}, {}):
        result = ratefit.indicate(keys | {"indication": indication}, frame)
        assert_allclose(result["projected_premium"][:3], earned)
        assert result.summary["indicated_change"] == pytest.approx(frame["cost"].sum() / earned.sum() / 0.7 - 1)
