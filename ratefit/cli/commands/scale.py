from typing import Annotated

from typer import Option

import ratefit
from ratefit.cli.options import FormatOption, ModelsOption, OutputFormat, RunArgument
from ratefit.cli.printing import print_or_open_terminal


def scale(
    levels: Annotated[int, Option(metavar="N", help="Levels on the ladder; level 0 is the best.")],
    up: Annotated[str, Option(metavar="N|top", help="Levels up for each claim.")],
    run: RunArgument = None,
    down: Annotated[int, Option(metavar="N", help="Levels down for a claim-free year.")] = 1,
    start: Annotated[
        int | None, Option(metavar="LEVEL", help="A newcomer's level. Default: the nearest to a relativity of 1.")
    ] = None,
    model: ModelsOption = None,
    format: FormatOption = OutputFormat.table,
) -> None:
    """Price a bonus-malus ladder.

    \b
    Example:
      ratefit scale --levels 9 --up 2 --start 4
      ratefit scale --levels 6 --up top
    """
    from ratefit.report.tables import cost_tables, summaries

    opened = ratefit.load(run)
    priced = opened.scale(levels, up, down=down, start=start, model=model, save=True)
    if terminal := print_or_open_terminal(format, priced.levels):
        for (name, rungs), (_, measures), (_, drift) in zip(*map(cost_tables.split_by_model, priced), strict=True):
            title = f"{name}: {summaries.describe_transition_rules(measures)}"
            terminal.print_table(title, rungs, summaries.scale_level_headings(rungs), most=100)
            terminal.print_line("after k: the next level after a year with k claims", "dim")
            terminal.print_table("In the long run", measures, summaries.SCALE_MEASURE_HEADINGS)
            title = f"Year by year, if everyone starts at level {measures['start'].iloc[0]}"
            terminal.print_table(
                title, drift[drift["year"].isin([0, 1, 2, 3, 4, 5, 10, 15, 20, 30])], summaries.SCALE_DRIFT_HEADINGS
            )
        terminal.print_saved_files(opened.folder, "scale.csv, scale_measures.csv, scale_drift.csv")
