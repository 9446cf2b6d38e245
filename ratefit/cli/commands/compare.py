from enum import StrEnum
from glob import glob
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import ratefit
from ratefit.cli.options import FormatOption, OutputFormat
from ratefit.cli.printing import print_or_open_terminal
from ratefit.cli.ranking_view import show_ranking
from ratefit.component import Component
from ratefit.errors import RatefitError
from ratefit.notices import warn_of

if TYPE_CHECKING:
    import pandas as pd

    from ratefit.cli.terminal import Terminal


Ranking = StrEnum("Ranking", "aic sbc deviance")


def compare(
    runs: Annotated[
        list[Path] | None, Argument(metavar="[RUN]...", help="Run folders or configs. Default: the last run.")
    ] = None,
    by: Annotated[Ranking, Option(help="What to rank by; `deviance` is the global deviance.")] = Ranking.aic,
    severity: Annotated[bool, Option("--severity", help="Only the severities, as --format csv needs.")] = False,
    format: FormatOption = OutputFormat.table,
) -> None:
    """Rank the models of a run, or of several runs on the same records.

    \b
    Example:
      ratefit compare
      ratefit compare results/banded results/splines --by sbc
    """
    from ratefit.report.tables import cost_tables

    # A shell on Windows leaves a glob as it is.
    named = [each for run in runs or () for each in ([] if run.exists() else sorted(glob(str(run)))) or [str(run)]]
    first, *others = [ratefit.load(run) for run in named] or [ratefit.load()]
    table = first.compare(*others, by=by.value, severity=severity, save=True)
    if not (terminal := print_or_open_terminal(format, table)):
        return
    tables = {Component.SEVERITY if severity else Component.FREQUENCY: table}
    if not severity and all(each.severity_models for each in (first, *others)):
        try:
            tables[Component.SEVERITY] = first.compare(*others, by=by.value, severity=True, save=True)
        except RatefitError as error:
            warn_of("severities-not-compared", str(error).replace("\n", " "))
    for component, own in tables.items():
        tests = None if others else getattr(first, f"{component.words.table_prefix}tests")
        by_peril = (
            {} if tests is None else {name: rows for name, _, rows in cost_tables.split_by_peril_and_component(tests)}
        )
        for name, _, rows in cost_tables.split_by_peril_and_component(own):
            _show(terminal, name, rows, by_peril.get(name), by.value, component, first.folder or Path())


def _show(
    terminal: "Terminal",
    name: str,
    table: "pd.DataFrame",
    tests: "pd.DataFrame | None",
    by: str,
    component: Component,
    folder: Path,
) -> None:
    from ratefit.report.tables import summaries

    scores = {"global_deviance": "global deviance", "aic": "AIC", "sbc": "SBC", "difference": "above best"}
    fit = {"residual_deviance": "residual deviance", "deviance_p_value": "p"}
    fit |= {"pearson_chi2": "Pearson chi-square", "pearson_p_value": "p", "residual_df": "df"}
    fit = {key: title for key, title in (fit | summaries.actual_expected_headings(table)).items() if key in table}
    show_ranking(terminal, table, scores.get(by, "global deviance"), scores, fit, component, name)
    if tests is not None and len(tests):
        file = folder / f"{component.words.table_prefix}tests.csv"
        terminal.print_table("Tests", summaries.tests_for_display(tests, table), summaries.TEST_HEADINGS, 2, rest=file)
        for note in summaries.notes_on_tests(tests):
            terminal.print_line(note, "dim")
