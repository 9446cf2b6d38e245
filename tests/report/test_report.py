"""The report in a browser, the workbook in a spreadsheet program, and labels that must stay text."""

import shutil
from pathlib import Path

import numpy as np
import openpyxl
import pytest

import ratefit
from tests.support import RUN, SHAPES, cli, fit, motor, recalculated, saved, shaped_book, table_of

HOSTILE = ["=1+1", "@x", "<script>alert(1)</script>", "[bold]", "$a$", "-5", "$\\frac$", "\x1b[31m"]


@pytest.fixture
def hostile():
    frame = motor(800).assign(label=lambda rows: [HOSTILE[row % len(HOSTILE)] for row in rows.index])
    models = {
        "../x": {"family": "nbi"},
        "=<b>[red]": {"family": "poisson", "relativities": {"intercept": 9}},
    }
    return fit(frame, exposure="exposure", mean=["label", "age"], models=models, variables={"age": {"spline": 3}})


def test_labels_stay_text_in_the_terminal_in_csv_and_in_file_names(hostile):
    assert all(label in hostile.out for label in HOSTILE[:-1])
    assert "\x1b" not in hostile.out
    assert set(saved("premiums", "../x", dtype=str)["label"]) == {"'=1+1", "'@x", *HOSTILE[2:]}
    assert sorted(path.name for path in Path("results").iterdir()) == ["config"]
    assert len(list((RUN / "models").iterdir())) == 2
    assert table_of("predict", RUN / "premiums.csv")["premium"].notna().all()
    cli("diagnose")


def test_labels_stay_text_in_workbooks(hostile):
    cli("report")
    cli("predict", "data.csv", "--output", "out.xlsx")
    for sheet in (
        openpyxl.load_workbook(RUN / "tariff.xlsx")["Relativities"],
        openpyxl.load_workbook("out.xlsx").active,
    ):
        cells = [cell for row in sheet.iter_rows() for cell in row]
        assert {cell.value for cell in cells} >= set(HOSTILE[:-1])
        assert all(cell.data_type != "f" for cell in cells)


@pytest.mark.slow
def test_the_report_loads_in_a_browser_without_errors_or_requests(hostile):
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if not program:
        pytest.skip("Chromium is not on PATH")
    from playwright.sync_api import sync_playwright

    for command in (
        ["validate"],
        ["impact", "--against", "age", "--by", "label"],
        ["scale", "--levels", 5, "--up", 2],
        ["report"],
    ):
        cli(*command)
    address, faults, requests = (RUN / "report.html").resolve().as_uri(), [], []
    with sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=program, args=["--disable-quic"]).new_page()
        for event in ("console", "pageerror", "dialog", "requestfailed"):
            page.on(event, lambda fault: faults.append(fault))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        shown, headings = page.inner_text("body"), page.locator("h2").all_inner_texts()
        widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
        first_screen = page.evaluate("document.querySelector('header').getBoundingClientRect().bottom")
        assert page.locator("script, b").count() == 0
        assert "base" in page.locator(".warnings code").all_inner_texts()
    assert not faults
    assert [url for url in requests if not url.startswith("data:")] == [address]
    assert all(label in shown for label in HOSTILE[:-1])
    assert "Of 2 models, ../x has the lowest AIC" in shown
    assert headings == [
        "Rating variables",
        "Out-of-sample performance",
        "Rate impact",
        "Experience rating",
        "Appendix",
        "Audit trail",
    ]
    assert first_screen < 700
    assert len(widths) >= 10
    assert min(widths) > 0


@pytest.mark.slow
def test_the_calculator_recalculated_in_libreoffice_gives_predicts_premium():
    frame = motor().replace({"East": "=1+1", "North": "01", "South": "1"})
    frame = frame.assign(size=frame["age"] % 7 + 1.5, year=frame.index % 2, discount=1 - frame.index % 3 / 10)
    frame.loc[:9, ["use", "claims"]] = ["free", 0]
    variables = {"age": {"spline": 3}, "size": {"transform": "log"}, "year": {"type": "factor", "price_at": 1}}
    models = {
        "product": {"family": "pig", "mean": ["region*use", "age", "size", "year"], "offset": "discount"},
        "sum": {"family": "poisson", "link": "identity", "mean": ["region", "size"]},
        "zero": {"family": "zip", "mean": ["region", "region:size"], "zero": ["region"]},
    }
    fit(frame, exposure="exposure", average_cost=1800, rebalance=True, variables=variables, models=models)
    risks = frame.iloc[[0, 20, 21, 22, 23]].assign(age=[30, 18, 47.5, 79, 95])
    risks.to_csv("risks.csv", index=False)
    for name, calculated_premium, premium in calculated(models, risks):
        assert calculated_premium == ("no rate" if name == "product0.xlsx" else pytest.approx(premium, rel=1e-9)), name


@pytest.mark.slow
def test_the_calculator_follows_curves_maps_and_two_way_tables():
    frame = shaped_book(6000, pair=0.6).assign(age=lambda rows: rows["age"].mask(rows.index < 200))
    variables = SHAPES | {"power": {"smooth": "increasing"}, "make": {"credibility": True, "base": "M3"}}
    models = {
        "product": {"family": "poisson", "mean": ["age*power", "town*use", "make", "make:age"]},
        "zero": {"family": "zip", "mean": ["town"], "zero": ["age", "make"]},
    }
    fit(frame, variables=variables, models=models, on_missing="level", average_cost=900)
    risks = frame[300:305].assign(age=[None, 12, 29.99, 30, 99], make=["M0", "M1", "new", "M8", "M3"])
    risks.to_csv("risks.csv", index=False)
    for name, calculated_premium, premium in calculated(
        models, risks.replace("new", "(a new level, at the collective rate)")
    ):
        assert calculated_premium == pytest.approx(premium, rel=1e-9), name


@pytest.mark.slow
def test_the_calculator_has_an_ordered_factor_and_the_recoveries():
    frame = motor().assign(paid=lambda rows: rows["claims"] * np.where(rows.index % 9 == 0, -80, 300 + rows.index % 50))
    variables = {"region": {"order": ["North", "East", "South"], "smooth": "increasing"}}
    fit(frame, exposure="exposure", amount="paid", recoveries="net", mean=["region", "use"], variables=variables)
    risks = frame.drop_duplicates("region")
    risks.to_csv("risks.csv", index=False)
    for name, calculated_premium, premium in calculated(["poisson"], risks):
        assert calculated_premium == pytest.approx(premium, rel=1e-9), name


def calculated(models, risks):
    """Yield each workbook's name, its calculator's premium for one of the risks, and the premium of `predict`."""
    predicted = {}
    for model in models:
        cli("report", "--model", model)
        premiums = table_of("predict", "risks.csv", "--model", model)["premium"]
        for number, (risk, premium) in enumerate(zip(risks.to_dict("records"), premiums, strict=True)):
            book = openpyxl.load_workbook(RUN / "tariff.xlsx")
            for name, entry in book["Calculator"].iter_rows(max_col=2):
                column = str(name.value).removesuffix(" (offset)")
                if column in risk:
                    entry.value = risk[column]
                    entry.data_type = "s" if isinstance(risk[column], str) else "n"
            book.save(f"{model}{number}.xlsx")
            predicted[f"{model}{number}.xlsx"] = premium
    for (name, premium), book in zip(predicted.items(), recalculated(list(predicted)), strict=True):
        yield name, dict(book["Calculator"].iter_rows(max_col=2, values_only=True))["Premium"], premium


@pytest.mark.usefixtures("no_pictures")
def test_a_model_is_called_the_best_only_of_those_that_were_scored():
    run = ratefit.fit({"claims": "claims", "family": ["poisson", "nbi", "zip"]}, motor(300), save="run")
    run.validate(2, model="poisson")
    assert "has the best" not in run.report().read_text()
    run.validate(2, model=["poisson", "zip"])
    assert "zip has the best log score of the 2 models scored." in run.report().read_text()
