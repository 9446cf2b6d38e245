"""Fixtures that fit the simulated book and write its reports, once for all the tests of this folder."""

import contextlib
import functools
import shutil
from pathlib import Path
from typing import NamedTuple

import pytest
from matplotlib.backends.backend_svg import FigureCanvasSVG

from tests.figures.book import BOOK, CONFIG, LATER
from tests.figures.wanted import LADDER
from tests.support import RUN, cli, read, write


class Review(NamedTuple):
    """The run folder of the simulated book, and the output of each command that was run on it."""

    folder: Path
    output: dict  # what each command printed

    def table(self, name, model=None):
        table = read(self.folder / f"{name}.csv")
        return table if model is None else table[table["model"] == model]


@pytest.fixture(scope="session")
def review(tmp_path_factory):
    """The book taken through the commands once, in a terminal so wide that no table is split."""
    with contextlib.chdir(tmp_path_factory.mktemp("review")), pytest.MonkeyPatch.context() as patch:
        patch.setenv("COLUMNS", "200")
        LATER.to_csv("later.csv", index=False)
        commands = [
            ["fit", write(BOOK, **CONFIG)],
            ["compare"],
            ["bonus-malus"],
            ["diagnose"],
            ["validate", "--holdout", "later.csv"],
            ["scale", "--model", "nbi", *(f"--{flag}={value}" for flag, value in LADDER.items())],
            ["predict", "later.csv"],
            ["anova", "config.yaml", "--model", "nbi", "--interactions"],
            ["select", "config.yaml", "--model", "curve", "--by", "sbc"],
        ]
        return Review(RUN.resolve(), {command[0]: cli(*command) for command in commands})


class Report(NamedTuple):
    page: str
    workbook: Path
    figures: list


@pytest.fixture(scope="session")
def report_of(review, tmp_path_factory):
    """A function that returns a model's report, with the matplotlib figure of each of its plots."""

    @functools.cache
    def report_of(model):
        figures = []
        draw = FigureCanvasSVG.print_svg

        def draw_and_keep(canvas, *arguments, **options):
            draw(canvas, *arguments, **options)
            figures.append(canvas.figure)  # afterwards, since the layout also starts a drawing and breaks it off

        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(FigureCanvasSVG, "print_svg", draw_and_keep)
            cli("report", review.folder, "--model", model)
        workbook = shutil.copy(review.folder / "tariff.xlsx", tmp_path_factory.mktemp("report") / f"{model}.xlsx")
        return Report((review.folder / "report.html").read_text(), workbook, figures)

    return report_of
