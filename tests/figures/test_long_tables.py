"""Where a table or a plot is cut short, the right rows stay and the rest are counted."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_svg import FigureCanvasSVG

from tests.figures.matching import assert_figures, assert_sentence
from tests.support import RUN, cli, fit, saved

LEVELS = 450


def test_a_factor_with_too_many_levels_to_show(monkeypatch):
    """With one factor, a Poisson's rate for a level is its claims over its exposure."""
    random = np.random.default_rng(4)
    names = [f"T{number:03}" for number in range(LEVELS)]
    book = pd.DataFrame({"town": names, "exposure": 10 + random.permutation(LEVELS)})
    book["claims"] = 1 + random.poisson(book["exposure"] / 5)
    book["frequency"] = book["claims"] / book["exposure"]
    fit(book[["town", "exposure", "claims"]], exposure="exposure", mean=["town"])
    figures = []
    monkeypatch.setattr(FigureCanvasSVG, "print_svg", lambda canvas, *_, **__: figures.append(canvas.figure))
    monkeypatch.setattr("ratefit.report.tables.summaries.MAX_CLASSES_SHOWN", 100)
    cli("report")

    largest = book[book["exposure"] >= 10 + LEVELS - 40]
    title = f"town (largest 40 of {LEVELS})"
    (relativity,) = (figure.axes[0] for figure in figures if figure.axes[0].get_title("left") == title)
    assert [label.get_text() for label in relativity.get_xticklabels()] == largest["town"].tolist()
    base = book["frequency"][book["exposure"].idxmax()]
    assert list(relativity.lines[1].get_ydata()) == pytest.approx(list(largest["frequency"] / base))
    assert_sentence((RUN / "report.html").read_text(), "the workbook has another {} rows.", 1 + LEVELS - 400)
    assert "Premiums" not in pd.ExcelFile(RUN / "tariff.xlsx", engine="openpyxl").sheet_names
    assert "A priori" not in cli("fit", "config.yaml").out
    assert_figures(saved("premiums"), book)
