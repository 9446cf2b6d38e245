"""Define `ratefit compare`, the ranking of models with their goodness of fit and tests."""

from collections.abc import Sequence
from enum import StrEnum
from glob import glob
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import ratefit
from ratefit.cli.options import FormatOption, OutputFormat
from ratefit.cli.printing import print_or_open_terminal
from ratefit.cli.ranking_view import show_family_names, show_ranking
from ratefit.component import Component
from ratefit.errors import RatefitError
from ratefit.notices import warn_of

if TYPE_CHECKING:
    import pandas as pd

    from ratefit.cli.terminal import Terminal


RankingCriterion = StrEnum("RankingCriterion", "aic sbc deviance")

_CRITERION_TITLES = {"aic": "AIC", "sbc": "SBC", "deviance": "global deviance"}
_SCORE_HEADINGS = {"global_deviance": "global deviance", "aic": "AIC", "sbc": "SBC", "difference": "above best"}
_FIT_HEADINGS = {
    "residual_deviance": "residual deviance",
    "deviance_p_value": "p",
    "pearson_chi2": "Pearson chi-square",
    "pearson_p_value": "p",
    "residual_df": "df",
}


def compare(
    runs: Annotated[
        list[Path] | None, Argument(metavar="[RUN]...", help="Run folders or configs. Default: the last run.")
    ] = None,
    by: Annotated[
        RankingCriterion, Option(help="The criterion. `sbc` is BIC, and `deviance` is -2 times the log-likelihood.")
    ] = RankingCriterion.aic,
    severity: Annotated[
        bool, Option("--severity", help="Rank only the severity models. CSV and JSON show them only with this.")
    ] = False,
    format: FormatOption = OutputFormat.table,
) -> None:
    """Rank the models of one run, or of several.

    Several runs must have been fitted to the same records.

    \b
    Example:
      ratefit compare
      ratefit compare results/banded results/splines --by sbc
    """
    first_run, *other_runs = [ratefit.load(path) for path in _expand_globs(runs or ())] or [ratefit.load()]
    ranking = first_run.compare(*other_runs, by=by.value, severity=severity, save=True)
    terminal = print_or_open_terminal(format, ranking)
    if not terminal:
        return
    rankings = {Component.SEVERITY if severity else Component.FREQUENCY: ranking}
    if not severity and all(run.severity_models for run in (first_run, *other_runs)):
        try:
            rankings[Component.SEVERITY] = first_run.compare(*other_runs, by=by.value, severity=True, save=True)
        except RatefitError as error:
            warn_of("severities-not-compared", str(error).replace("\n", " "))
    show_family_names(terminal, *rankings.values())
    for component, component_ranking in rankings.items():
        tests = None  # A run's tests are between its own models, so they are not shown beside those of other runs.
        if not other_runs:
            tests = first_run.severity_tests if component is Component.SEVERITY else first_run.tests
        _show_component(terminal, component, component_ranking, tests, by, first_run.folder or Path())


def _expand_globs(paths: Sequence[Path]) -> list[str]:
    """Return the paths with each glob replaced by its matches, since a shell on Windows leaves a glob as it is."""
    expanded = []
    for path in paths:
        matches = [] if path.exists() else sorted(glob(str(path)))
        expanded += matches or [str(path)]
    return expanded


def _show_component(
    terminal: "Terminal",
    component: Component,
    ranking: "pd.DataFrame",
    tests: "pd.DataFrame | None",
    criterion: str,
    folder: Path,
) -> None:
    """Print the ranking, the goodness of fit and any tests of the frequency or the severity, for each peril."""
    from ratefit.report.tables import cost_tables, summaries

    tests_by_peril = {}
    if tests is not None:
        tests_by_peril = {prefix: rows for prefix, _, rows in cost_tables.split_by_peril_and_component(tests)}
    tests_file = folder / f"{component.words.table_prefix}tests.csv"
    for prefix, _, rows in cost_tables.split_by_peril_and_component(ranking):
        fit_headings = {column: heading for column, heading in _FIT_HEADINGS.items() if column in rows}
        fit_headings |= _actual_expected_headings(rows)
        show_ranking(terminal, rows, _CRITERION_TITLES[criterion], _SCORE_HEADINGS, fit_headings, component, prefix)
        peril_tests = tests_by_peril.get(prefix)
        if peril_tests is not None and len(peril_tests):
            shown_tests = summaries.tests_for_display(peril_tests, rows)
            terminal.print_table("Tests", shown_tests, summaries.TEST_HEADINGS, key_count=2, full_file=tests_file)
            for note in summaries.notes_on_tests(peril_tests):
                terminal.print_line(note, "dim")


def _actual_expected_headings(ranking: "pd.DataFrame") -> dict[str, str]:
    """Return the headings of those A/E columns that the ranking can give."""
    from ratefit.report.tables import summaries
    from ratefit.report.tables.actual_expected import with_actual_over_expected

    columns = with_actual_over_expected(ranking).columns
    headings = summaries.actual_expected_headings(ranking)
    return {column: heading for column, heading in headings.items() if column in columns}
