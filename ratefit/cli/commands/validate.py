from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

import ratefit
from ratefit.cli.console import EXIT_FAILED
from ratefit.cli.options import (
    FormatOption,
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
    folds: Annotated[int | None, Option(metavar="K", help="Folds to cross-validate in. Default: 5.")] = None,
    holdout: Annotated[str | None, Option(metavar="FILE", help="Score on this file instead.")] = None,
    holdout_where: Annotated[
        list[str] | None, Option(metavar="CONDITION", help="Or score these rows, after a fit to the others.")
    ] = None,
    claims_file: Annotated[
        str | None, Option(metavar="FILE", help="The file's claims, if not in the fit's claims file.")
    ] = None,
    model: ModelsOption = None,
    threads: ThreadsOption = None,
    scheduler: SchedulerOption = None,
    format: FormatOption = OutputFormat.table,
    reading: ReadingFlags = None,
) -> None:
    """Score the models on records that they were not fitted to.

    \b
    Example:
      ratefit validate --folds 5
      ratefit validate --holdout 2025.csv
      ratefit validate --holdout-where "year >= 2025"
    """
    from ratefit.report.tables import cost_tables

    opened = ratefit.load(run)
    table = opened.validate(
        folds,
        holdout=holdout,
        claims_file=claims_file,
        model=model,
        reading=reading,
        save=True,
        holdout_where=holdout_where,
        threads=threads,
        scheduler=scheduler,
    )
    if terminal := print_or_open_terminal(format, table):
        if opened.perils:
            _show_perils(terminal, table)
        else:
            for _, component, own in cost_tables.split_by_peril_and_component(table):
                _show(terminal, component, own)
        terminal.print_saved_files(opened.folder, "validation.csv")
    if table.attrs["unscored"]:
        raise Exit(EXIT_FAILED)


def _show_perils(terminal: "Terminal", table: "pd.DataFrame") -> None:
    """Each peril's own tables would fill five screens."""
    from ratefit.report.tables import cost_tables

    for part, own in table.groupby("part", sort=False):
        title = f"Each peril's {part} out of sample ({own['scheme'].iloc[0]}). A balance is expected over actual."
        terminal.print_table(title, own, cost_tables.PERIL_SCORE_HEADINGS[str(part)], 2, len(own))


def _show(terminal: "Terminal", component: Component, table: "pd.DataFrame") -> None:
    from ratefit.report.tables import cost_tables, summaries

    keys = 1 + bool(table["experience"].any())
    what, scores, differences = {
        Component.FREQUENCY: ("Out of sample", summaries.VALIDATION_HEADINGS, summaries.SCORE_DIFFERENCE_HEADINGS),
        Component.SEVERITY: (
            "Severities out of sample",
            cost_tables.SEVERITY_SCORE_HEADINGS,
            cost_tables.SEVERITY_DIFFERENCE_HEADINGS,
        ),
    }[component]
    title = f"{what} ({table['scheme'].iloc[0]}): a higher log score and Gini, and a lower deviance, are better"
    # The extra key column leaves no room for the last standard error.
    terminal.print_table(title, table, dict(list(scores.items())[: None if keys == 1 else -1]), keys, len(table))
    if len(table) > 1 or component is Component.FREQUENCY:
        terminal.print_table("Paired differences from the best log score", table, differences, keys, len(table))
    if (joint := summaries.joint_scores(table)) is not None:
        title = "Each policy's rows scored together, which is what a panel model is for"
        terminal.print_table(title, joint, summaries.JOINT_SCORE_HEADINGS, keys, len(table))
    if "cost_gini" in table and table["cost_gini"].notna().any():
        title = "Their premiums, with the severity and the load, against the actual cost"
        terminal.print_table(title, table, cost_tables.PREMIUM_SCORE_HEADINGS, keys, len(table))
