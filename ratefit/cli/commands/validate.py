"""Define `ratefit validate`, which scores a run's models out of sample."""

from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

import ratefit
from ratefit.cli.console import EXIT_FAILED
from ratefit.cli.options import (
    AsOfOption,
    FormatOption,
    IndicatedOption,
    ModelsOption,
    OutputFormat,
    ReadingFlags,
    RunArgument,
    SchedulerOption,
    ThreadsOption,
    with_reading_options,
)
from ratefit.cli.printing import print_or_open_terminal
from ratefit.component import Component

if TYPE_CHECKING:
    import pandas as pd

    from ratefit.cli.terminal import Terminal


@with_reading_options
def validate(
    run: RunArgument = None,
    folds: Annotated[int | None, Option(metavar="K", help="The number of cross-validation folds. Default: 5.")] = None,
    holdout: Annotated[
        str | None, Option(metavar="FILE", help="Score on this hold-out file, instead of cross-validating.")
    ] = None,
    holdout_where: Annotated[
        list[str] | None,
        Option(metavar="CONDITION", help="Or hold out the rows that meet this, and refit to the others."),
    ] = None,
    claims_file: Annotated[
        str | None,
        Option(metavar="FILE", help="The claims of the hold-out file, if they are not in the fit's claims file."),
    ] = None,
    model: ModelsOption = None,
    as_of: AsOfOption = None,
    indicated: IndicatedOption = False,
    threads: ThreadsOption = None,
    scheduler: SchedulerOption = None,
    format: FormatOption = OutputFormat.table,
    reading: ReadingFlags = None,
) -> None:
    """Score the models by cross-validation, or on a hold-out.

    \b
    Example:
      ratefit validate --folds 5
      ratefit validate --holdout 2025.csv
      ratefit validate --holdout-where "year >= 2025"
    """
    from ratefit.report.tables import cost_tables

    fitted_run = ratefit.load(run)
    scores = fitted_run.validate(
        folds,
        holdout=holdout,
        claims_file=claims_file,
        model=model,
        reading=reading,
        save=True,
        indicated=indicated,
        holdout_where=holdout_where,
        as_of=as_of,
        threads=threads,
        scheduler=scheduler,
    )
    if terminal := print_or_open_terminal(format, scores):
        if fitted_run.perils:
            _show_perils(terminal, scores)
        else:
            for _, component, rows in cost_tables.split_by_peril_and_component(scores):
                _show_component(terminal, component, rows)
        terminal.print_saved_files(fitted_run.folder, "validation.csv")
    if scores.attrs["unscored"]:
        raise Exit(EXIT_FAILED)


def _show_perils(terminal: "Terminal", scores: "pd.DataFrame") -> None:
    """Print one table of all perils for each component, since the full tables of each would fill five screens."""
    from ratefit.report.tables import cost_tables
    from ratefit.report.tables.actual_expected import with_actual_over_expected

    for component, rows in with_actual_over_expected(scores).groupby("part", sort=False):
        title = f"Each peril's {component} out of sample ({rows['scheme'].iloc[0]})"
        terminal.print_table(title, rows, cost_tables.PERIL_SCORE_HEADINGS[str(component)], key_count=2, max_rows=None)


def _show_component(terminal: "Terminal", component: Component, scores: "pd.DataFrame") -> None:
    """Print one component's scores and their paired differences, and any joint scores and scores of the premium."""
    from ratefit.report.tables import cost_tables, summaries
    from ratefit.report.tables.actual_expected import with_actual_over_expected

    scores = with_actual_over_expected(scores)
    has_experience_rows = bool(scores["experience"].any())

    def print_models(title: str, rows: "pd.DataFrame", headings: dict[str, str]) -> None:
        terminal.print_table(title, rows, headings, key_count=2 if has_experience_rows else 1, max_rows=None)

    if component is Component.FREQUENCY:
        subject = "Out of sample"
        score_headings = dict(summaries.VALIDATION_HEADINGS)
        difference_headings = summaries.SCORE_DIFFERENCE_HEADINGS
    else:
        subject = "Severities out of sample"
        score_headings = dict(cost_tables.SEVERITY_SCORE_HEADINGS)
        difference_headings = cost_tables.SEVERITY_DIFFERENCE_HEADINGS
    if has_experience_rows:
        score_headings.popitem()  # The second key column leaves no room for the last standard error.
    title = f"{subject} ({scores['scheme'].iloc[0]}): a higher log score and Gini, and a lower deviance, are better"
    print_models(title, scores, score_headings)
    if len(scores) > 1 or component is Component.FREQUENCY:
        print_models("Paired differences from the best log score", scores, difference_headings)
    joint_scores = summaries.joint_scores(scores)
    if joint_scores is not None:
        title = "Joint log score: each policy's rows scored together, which is what a panel model is for"
        print_models(title, joint_scores, summaries.JOINT_SCORE_HEADINGS)
    if "cost_gini" in scores and scores["cost_gini"].notna().any():
        title = "The pure premium under each frequency model, against the actual cost"
        print_models(title, scores, cost_tables.PREMIUM_SCORE_HEADINGS)
