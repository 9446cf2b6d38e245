"""Define `ratefit scale`, which prices a bonus-malus scale."""

from typing import TYPE_CHECKING, Annotated

from typer import Option

import ratefit
from ratefit.cli.options import FormatOption, IndicatedOption, ModelsOption, OutputFormat, RunArgument
from ratefit.cli.printing import print_or_open_terminal

if TYPE_CHECKING:
    import pandas as pd

    from ratefit.cli.terminal import Terminal

_MAX_LEVELS_SHOWN = 100
_YEARS_SHOWN = (0, 1, 2, 3, 4, 5, 10, 15, 20, 30)


def scale(
    levels: Annotated[int, Option(metavar="N", help="The number of bonus-malus levels. Level 0 is the best.")],
    up: Annotated[str, Option(metavar="N|top", help="How many levels a policy moves up for each claim.")],
    run: RunArgument = None,
    down: Annotated[int, Option(metavar="N", help="How many levels it moves down for a claim-free year.")] = 1,
    start: Annotated[
        int | None, Option(metavar="LEVEL", help="The entry level. Default: the one whose relativity is nearest to 1.")
    ] = None,
    model: ModelsOption = None,
    indicated: IndicatedOption = False,
    format: FormatOption = OutputFormat.table,
) -> None:
    """Price a bonus-malus scale from its transition rules.

    \b
    Example:
      ratefit scale --levels 9 --up 2 --start 4
      ratefit scale --levels 6 --up top
    """
    from ratefit.report.tables.cost_tables import split_by_model

    fitted_run = ratefit.load(run)
    priced_scale = fitted_run.scale(levels, up, down=down, start=start, model=model, save=True, indicated=indicated)
    if terminal := print_or_open_terminal(format, priced_scale.levels):
        sections = zip(*map(split_by_model, priced_scale), strict=True)
        for (model_title, level_rows), (_, measures), (_, yearly_rows) in sections:
            _show_scale(terminal, model_title, level_rows, measures, yearly_rows)
        terminal.print_saved_files(fitted_run.folder, "scale.csv, scale_measures.csv, scale_drift.csv")


def _show_scale(
    terminal: "Terminal",
    model_title: str,
    levels: "pd.DataFrame",
    measures: "pd.DataFrame",
    yearly_rows: "pd.DataFrame",
) -> None:
    """Print one model's scale: its levels, its measures in the stationary state, and its course over the years."""
    from ratefit.report.tables import summaries

    title = f"{model_title}: {summaries.describe_transition_rules(measures)}"
    terminal.print_table(title, levels, summaries.scale_level_headings(levels), max_rows=_MAX_LEVELS_SHOWN)
    terminal.print_line("after k: the next level after a year with k claims", "dim")
    terminal.print_table("In the long run", measures, summaries.SCALE_MEASURE_HEADINGS)
    title = f"Year by year, if everyone starts at level {measures['start'].iloc[0]}"
    terminal.print_table(title, yearly_rows[yearly_rows["year"].isin(_YEARS_SHOWN)], summaries.SCALE_DRIFT_HEADINGS)
