"""A rating plan prices as the coefficients do, and can be saved, changed and priced with on its own."""

import io
import json
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import ratefit
from ratefit.report.excel.calculator import Calculator
from ratefit.report.excel.sheets import new_workbook
from ratefit.store.formats.plan_file import parse_plan
from tests.support import ROOT, cli, fit_frame, motor, read, recalculated, refused, table_of

STORED = ROOT / "tests" / "stored" / "release_eb1e20e"
POLICIES = STORED / "policies.csv"
BOOK = motor(600)


@pytest.fixture(scope="module")
def simple_plan(tmp_path_factory):
    """A Poisson run on two factors, with an average cost of 500, and the text of its plan."""
    run = fit_frame(BOOK, family="poisson", mean=["region", "use"], average_cost=500)
    return run, (run.export(tmp_path_factory.mktemp("export")) / "plan.json").read_text()


def write_edited_plan(text, change):
    """Write a plan after applying `change` to its JSON, and return the name of the file."""
    plan = json.loads(text)
    change(plan)
    Path("plan.json").write_text(json.dumps(plan))
    return "plan.json"


def frequency_part(plan):
    return plan["perils"][0]["frequency"]["parts"][0]


def level_row(plan, level):
    return next(row for table in frequency_part(plan)["tables"] for row in table["rows"] if row["levels"] == [level])


def test_a_plan_of_one_factor_holds_each_levels_claims_over_its_exposure():
    folder = fit_frame(BOOK, family="poisson", mean=["region"]).export("export")
    plan = json.loads((folder / "plan.json").read_text())
    totals = BOOK.groupby("region")[["claims", "exposure"]].sum()
    for level, rate in (totals["claims"] / totals["exposure"]).items():
        assert frequency_part(plan)["base"] * level_row(plan, level)["value"] == pytest.approx(rate, rel=1e-9)
    assert "coefficients" not in (folder / "plan.json").read_text()


@pytest.mark.parametrize(("folder", "model"), [("run", "nbi"), ("run", "zip"), ("run", "sum"), ("perils", None)])
def test_a_plan_on_its_own_gives_the_runs_rates_and_the_same_export(folder, model):
    run = ratefit.load(STORED / folder)
    first = run.export("first", model=model)
    plan = ratefit.load_model(first / "plan.json")
    priced = plan.predict(POLICIES)
    expected = run.predict(POLICIES, model)
    assert priced.pop("variance").fillna(0).eq(0).all()  # 0 where a policy has no cover
    pd.testing.assert_frame_equal(priced, expected.drop(columns="variance"), rtol=1e-13)
    second = plan.export("second")
    for file in (first / "plan.json", first / "quotes.csv", *first.glob("tables/*")):
        assert (second / file.relative_to(first)).read_bytes() == file.read_bytes(), file.name


def test_the_exported_rounded_tariff_works_in_predict_and_impact():
    run = ratefit.load(STORED / "perils")
    folder = run.export("export", round=2)
    quotes = read(folder / "quotes.csv", dtype=str)
    priced = ratefit.load_model(folder / "plan.json").predict(quotes.drop(columns="premium"))
    assert priced["premium"].tolist() == pytest.approx(quotes["premium"].astype(float).tolist(), rel=1e-12)

    impact = run.impact(against_run=folder / "plan.json", keep_level=True)
    largest = json.loads((folder / "export.json").read_text())["largest_change"]
    rounded = table_of("predict", POLICIES, "--run", folder / "plan.json")["premium"]
    changes = rounded / run.predict(POLICIES)["premium"] - 1
    assert changes.abs().max() == pytest.approx(abs(largest), rel=1e-9) and abs(largest) > 1e-3
    assert impact.summary["old_premium"] == pytest.approx(rounded.sum(), rel=1e-9)

    arguments = POLICIES, "--against", "current_premium", "--keep-level", "--per", "year"
    exported_impact = table_of("impact", *arguments, "--run", folder / "plan.json")
    assert exported_impact["new_premium"].iloc[0] == pytest.approx(rounded.sum(), rel=1e-9)


def test_a_changed_relativity_and_base_change_just_their_premiums(simple_plan):
    run, text = simple_plan

    def change(plan):
        level_row(plan, "South")["value"] *= 1.25
        frequency_part(plan)["base"] *= 0.9

    priced = ratefit.load_model(write_edited_plan(text, change)).predict(BOOK)["premium"]
    expected = run.predict(BOOK)["premium"] * 0.9 * np.where(BOOK["region"] == "South", 1.25, 1)
    assert priced.tolist() == pytest.approx(expected.tolist(), rel=1e-12)


def test_adjustments_apply_in_their_order_in_predict_and_in_the_calculator(simple_plan):
    run, text = simple_plan
    steps = [{"kind": "rounding", "decimals": 1}, {"kind": "factor", "factor": 1.05, "reason": "Expenses"}]
    file = write_edited_plan(text, lambda plan: plan["adjustments"].extend(steps))
    table = run.relativities.set_index("level")["relativity"]
    expected = (
        500 * 1.05 * table[""] * table[BOOK["region"]].round(1).to_numpy() * table[BOOK["use"]].round(1).to_numpy()
    )
    priced = ratefit.load_model(file).predict(BOOK)
    assert priced["premium"].tolist() == pytest.approx(expected.tolist(), rel=1e-12)
    assert priced["frequency"].tolist() == pytest.approx(run.predict(BOOK)["frequency"].tolist(), rel=1e-12)

    with new_workbook() as (book, styles, buffer):
        Calculator(book, book.add_worksheet("Calculator"), styles).write(parse_plan(Path(file).read_bytes(), file))
    book = openpyxl.load_workbook(io.BytesIO(buffer.getvalue()))
    for title, entry in book["Calculator"].iter_rows(max_col=2):
        if entry.data_type != "f" and title.value in ("region", "use"):
            entry.value = {"region": "South", "use": "trade"}[title.value]
    book.save("book.xlsx")
    lines = dict(recalculated([Path("book.xlsx")])[0]["Calculator"].iter_rows(max_col=2, values_only=True))
    assert lines["Premium"] == pytest.approx(expected[(BOOK["region"] == "South") & (BOOK["use"] == "trade")][0])


def test_the_export_of_an_edited_plan_lists_its_adjustments_and_does_not_call_itself_the_expected_cost(simple_plan):
    step = {"kind": "factor", "factor": 1.25, "reason": "Expenses"}
    plan = ratefit.load_model(write_edited_plan(simple_plan[1], lambda plan: plan["adjustments"].append(step)))
    readme = (plan.export("again") / "README.txt").read_text()
    assert (
        "1. The average cost of a claim is set to 500.\n  2. The premium is multiplied by 1.25 (reason: Expenses).\n"
    ) in readme
    assert "no expenses" not in readme
    assert "no expenses" in (simple_plan[0].export("of_the_run") / "README.txt").read_text()


def test_the_export_of_a_plan_describes_each_kind_of_adjustment_in_a_sentence():
    steps = [
        {"kind": "off-balance", "peril": "glass", "component": "frequency", "factor": 1.02},
        {"kind": "off-balance", "component": "severity", "factor": 0.98},
        {"kind": "load", "factor": 1.1},
        {"kind": "rounding", "decimals": 3},
    ]
    text = (ratefit.load(STORED / "perils").export("export") / "plan.json").read_text()
    plan = ratefit.load_model(write_edited_plan(text, lambda plan: plan.update(adjustments=steps)))
    readme = (plan.export("again") / "README.txt").read_text()
    assert (
        "  1. For glass, the claim frequency is multiplied by an off-balance factor of 1.02.\n"
        "  2. The severity is multiplied by an off-balance factor of 0.98.\n"
        "  3. The premium is multiplied by a large-loss load of 1.1, which also allows for nil claims.\n"
        "  4. The relativities of the premium are rounded to 3 decimals.\n"
    ) in readme


def test_an_adjustment_of_one_peril_leaves_the_others():
    run = ratefit.load(STORED / "perils")
    step = {"kind": "factor", "peril": "glass", "factor": 2}
    file = write_edited_plan(
        (run.export("export") / "plan.json").read_text(), lambda plan: plan["adjustments"].append(step)
    )
    priced = ratefit.load_model(file).predict(POLICIES)
    before = run.predict(POLICIES)
    assert priced["premium"].tolist() == pytest.approx((before["premium"] + before["premium_glass"]).tolist())


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda plan: level_row(plan, "South").update(value=-1), ['table "region"', '"South" should be a positive']),
        (lambda plan: level_row(plan, "South").update(value="1,2"), ['"South" should be a positive']),
        (lambda plan: level_row(plan, "South").update(value=True), ['"South" should be a positive']),
        (lambda plan: level_row(plan, "South").update(levels=["West"]), ['"West" stands on the row of "South"']),
        (
            lambda plan: frequency_part(plan)["tables"][0]["rows"].append(level_row(plan, "South")),
            ["a cell comes twice"],
        ),
        (lambda plan: frequency_part(plan)["tables"][0]["keys"]["region"].pop(), ["keys do not fit"]),
        (lambda plan: frequency_part(plan).update(base=0), ["base of the frequency should be a positive"]),
        (
            lambda plan: plan["adjustments"].append({"kind": "factor", "factor": 0}),
            ["adjustment 2: `factor` should be greater than 0"],
        ),
        (
            lambda plan: plan["adjustments"].append({"kind": "factor", "factor": 2, "perils": "x"}),
            ['2: unknown key "perils"'],
        ),
        (lambda plan: plan["adjustments"].append({"kind": "factor", "factor": 1e31}), ["or equal to 1e+30."]),
        (lambda plan: plan["adjustments"].append({"factor": 2}), ["adjustment 2: `kind` is missing"]),
        (lambda plan: plan["adjustments"].append({"kind": "factor"}), ["adjustment 2: `factor` is missing"]),
        (lambda plan: plan["adjustments"].append({"kind": "Factor"}), ['Did you mean "factor"?']),
        (lambda plan: plan["adjustments"].append(1.05), ["adjustment 2: this should be"]),
        (lambda plan: level_row(plan, "South").pop("value"), ['table "region", row "South": `value` is missing']),
        (lambda plan: frequency_part(plan).update(base="0,1"), ['part "frequency": `base` should be a valid number']),
        (lambda plan: plan["adjustments"].append({"kind": "factor", "factor": 2, "peril": "x"}), ['no peril "x"']),
        (lambda plan: plan["adjustments"].append({"kind": "discount"}), ["discount", "rounding"]),
        (
            lambda plan: frequency_part(plan)["tables"].append(frequency_part(plan)["tables"][0]),
            ["has been added, removed"],
        ),
        (lambda plan: frequency_part(plan)["tables"][0]["rows"].pop(), ['table "region" of the frequency, a row']),
        (lambda plan: frequency_part(plan).update(floor=5), ["a key outside the tables"]),
        (lambda plan: plan["adjustments"].append({"kind": "average-cost", "amount": 9}), ["adjustment 2", "once"]),
        (lambda plan: plan["adjustments"].extend([{"kind": "factor", "factor": 1}] * 1000), ["limit of 1,000"]),
        (lambda plan: plan.update(format_version=99), ["newer format"]),
    ],
)
def test_an_edit_that_makes_no_sense_is_refused(simple_plan, change, words):
    BOOK.to_csv("data.csv", index=False)
    refused("predict", "data.csv", "--run", write_edited_plan(simple_plan[1], change), words=["plan.json", *words])


@pytest.mark.parametrize(
    ("text", "words"), [('500.0, "amount": 600', ['"amount" comes twice']), ("500.0,", ["line 7 is not valid JSON"])]
)
def test_a_mistake_in_the_json_is_located(simple_plan, text, words):
    BOOK.to_csv("data.csv", index=False)
    Path("plan.json").write_text(simple_plan[1].replace('"amount": 500.0', f'"amount": {text}'))
    refused("predict", "data.csv", "--run", "plan.json", words=words)


def test_a_mistake_in_a_book_with_perils_names_its_peril():
    text = (ratefit.load(STORED / "perils").export("export") / "plan.json").read_text()

    def rows_of_glass(plan):
        (glass,) = (peril for peril in plan["perils"] if peril["peril"] == "glass")
        return next(table for table in glass["frequency"]["parts"][0]["tables"] if not table["formula_in"])["rows"]

    for change, words in [
        (lambda plan: rows_of_glass(plan)[0].update(value=-1), "glass: in the table .* should be a positive"),
        (lambda plan: rows_of_glass(plan).pop(), "glass: in the table .* a row or a key"),
        (lambda plan: rows_of_glass(plan)[0].pop("value"), 'peril "glass", part "frequency", table .* is missing'),
    ]:
        with pytest.raises(ratefit.RatefitError, match=words):
            ratefit.load_model(write_edited_plan(text, change))


def test_a_slope_is_edited_as_the_docs_write_it():
    text = (fit_frame(BOOK, family="poisson", mean=["age"]).export("export") / "plan.json").read_text()

    def with_slope(value):
        return ratefit.load_model(
            write_edited_plan(text, lambda plan: frequency_part(plan)["tables"][0]["rows"][0].update(value=value))
        )

    younger, older = with_slope([[0, 0.05]]).predict(pd.DataFrame({"age": [30, 40]}))["premium"]
    assert older / younger == pytest.approx(np.exp(0.05 * 10), rel=1e-12)
    with pytest.raises(ratefit.RatefitError, match=re.escape("nested as in [[0, 0]], with 1 x 2 numbers")):
        with_slope([0, 0.05])


def test_a_plan_in_utf_16_is_read_and_one_in_a_code_page_is_refused_with_its_line(simple_plan):
    run, text = simple_plan
    Path("plan.json").write_text(text, "utf-16")
    assert ratefit.load_model("plan.json").predict(BOOK)["premium"].equals(run.predict(BOOK)["premium"])
    Path("plan.json").write_text(text.replace('"name": "poisson"', '"name": "révisé"'), "cp1252")
    with pytest.raises(ratefit.RatefitError, match="line 4 is not in UTF-8"):
        ratefit.load_model("plan.json")


def test_the_value_of_a_row_that_the_fit_could_not_estimate_cannot_be_changed():
    rows = pd.DataFrame({"one": list("aaaabb"), "two": list("xxyyyy"), "claims": [1, 2, 0, 0, 3, 1]})
    text = (fit_frame(rows, family="poisson", mean=["one", "two"]).export("export") / "plan.json").read_text()
    assert any(level_row(json.loads(text), "b")["drifts"])
    with pytest.raises(ratefit.RatefitError, match="a row with `drifts`"):
        ratefit.load_model(write_edited_plan(text, lambda plan: level_row(plan, "b").update(value=1.0)))


def test_a_plan_that_an_editor_has_rewritten_is_the_same_plan(simple_plan):
    run, text = simple_plan
    Path("plan.json").write_text(re.sub(r"(\d)\.0\b", r"\1", json.dumps(json.loads(text), sort_keys=True)), "utf-8-sig")
    assert ratefit.load_model("plan.json").predict(BOOK)["premium"].equals(run.predict(BOOK)["premium"])


def test_what_needs_the_fitted_model_says_so(simple_plan):
    BOOK.to_csv("data.csv", index=False)
    file = write_edited_plan(simple_plan[1], lambda plan: None)
    refused("predict", "data.csv", "--run", file, "--intervals", words=["--intervals needs the fitted model"])
    refused("export", file, "--round", 2, "--output", "again", words=["Add a `rounding`"])
    assert "The first 10" in cli("predict", "data.csv", "--run", file).out


def test_a_plan_or_an_export_that_is_named_wrongly_gets_a_remedy_that_works(simple_plan):
    BOOK.to_csv("data.csv", index=False)
    simple_plan[0].export("rates")
    refused("report", "rates/plan.json", words=["is a rating plan", "Name a run folder"])
    refused("predict", "data.csv", "--run", "nope.json", words=["There is no file nope.json"])
    refused("impact", "--run", "rates/plan.json", "--against", "age", words=["Name a file of policies"])
    assert simple_plan[0].impact(against_run="rates/plan.json").summary["against_run"] == "rates/plan.json"


def test_tables_of_the_two_components_are_multiplied_out_whatever_the_order_of_their_variables():
    frame = BOOK.assign(size=BOOK["exposure"] * 3, paid=BOOK["claims"] * (300 + 7 * (BOOK.index % 50)))
    severity = {"family": "gamma", "mean": ["size*age", "use*region"]}
    keys = {"amount": "paid", "severity": severity, "variables": {"age": {"spline": 2}}}
    run = fit_frame(frame, family="poisson", mean=["age*size", "region*use"], **keys)
    text = (run.export("export") / "plan.json").read_text()
    file = write_edited_plan(text, lambda plan: plan["adjustments"].append({"kind": "rounding", "decimals": 12}))
    priced = ratefit.load_model(file).predict(frame)["premium"]
    assert priced.tolist() == pytest.approx(run.predict(frame)["premium"].tolist(), rel=1e-10)


def test_relativities_too_large_to_write_still_price_and_are_not_exported():
    fixed = {"mean": {"intercept": -800, "use": {"trade": 799}}}
    frame = BOOK.assign(claims=BOOK["claims"] * (BOOK["use"] == "trade"))
    run = fit_frame(frame, family="poisson", mean=["use"], fixed=fixed)
    assert run.predict(frame.query("use == 'trade'"))["frequency"].to_numpy() == pytest.approx(np.exp(-1))
    with pytest.raises(ratefit.RatefitError, match="too large or too small"):
        run.export("export")
