"""Define `ratefit anova`, the analysis of deviance of a config's models."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

import ratefit
from ratefit.cli.console import EXIT_FAILED
from ratefit.cli.options import ConfigArgument, FormatOption, ModelsOption, OutputFormat, SchedulerOption, ThreadsOption
from ratefit.cli.printing import print_or_open_terminal

if TYPE_CHECKING:
    import pandas as pd

    from ratefit.cli.terminal import Terminal

_HEADINGS = {
    "term": "term",
    "log_likelihood": "log-lik.",
    "residual_deviance": "residual deviance",
    "residual_df": "residual df",
    "statistic": "chi-square",
    "df": "df",
    "p_value": "p",
}


def anova(
    config: ConfigArgument,
    model: ModelsOption = None,
    interactions: Annotated[
        bool, Option("--interactions", help="Also test the interaction of each pair of factors.")
    ] = False,
    drop: Annotated[
        bool, Option("--drop", help="Test each term given all the others, instead of adding them in turn.")
    ] = False,
    threads: ThreadsOption = None,
    scheduler: SchedulerOption = None,
    format: FormatOption = OutputFormat.table,
) -> None:
    """Test a model's terms by an analysis of deviance.

    The terms are added one by one, in the order of the config.

    \b
    Example:
      ratefit anova config.yaml --model nbi --interactions
      ratefit anova config.yaml --drop
    """
    from ratefit.report.tables import cost_tables

    table = ratefit.anova(
        config, model=model, interactions=interactions, save=True, drop=drop, threads=threads, scheduler=scheduler
    )
    if terminal := print_or_open_terminal(format, table):
        folder = Path(table.attrs["folder"])
        for model_title, rows in cost_tables.split_by_model(table):
            _show_model(terminal, model_title, rows, drop, folder / "anova.csv")
        _show_notes(terminal, table["note"])
        terminal.print_saved_files(folder, "anova.csv")
    if (table["status"] == "failed").any():
        raise Exit(EXIT_FAILED)


def _show_model(terminal: "Terminal", model_title: str, rows: "pd.DataFrame", drop: bool, file: Path) -> None:
    """Print the tests of one model's terms, and then those of any interactions, the most significant first."""
    from ratefit.report.tables import summaries

    rows = summaries.with_test_names(rows)
    rows = rows.assign(term=rows["term"].mask(rows["stage"] == "full", "(full model)"))
    headings = dict(_HEADINGS)
    if (rows["status"] != "converged").any():
        headings["status"] = "status"
    if not set(rows["test"]) <= {"", "likelihood ratio"}:
        headings |= {"statistic": "statistic", "test": "test"}
    is_interaction = rows["stage"] == "tried"
    title = "the full model, and each term dropped from it alone" if drop else "terms added in turn"
    terminal.print_table(f"{model_title}: {title}", rows[~is_interaction], headings, max_rows=None)
    if is_interaction.any():
        interactions = rows[is_interaction].sort_values("p_value", kind="stable")
        title = "each interaction added alone to the full model"
        terminal.print_table(f"{model_title}: {title}", interactions, headings, full_file=file)


def _show_notes(terminal: "Terminal", notes: "pd.Series") -> None:
    """Print why any tests are approximate."""
    for note in notes[notes.str.contains("capped")].unique():
        terminal.print_line(note, "dim")
    if notes.str.contains("penalised, or chosen").any():
        terminal.print_line(
            "The tests are approximate where terms are penalised, or were chosen on these same claims. For a "
            "penalised term they compare marginal likelihoods, not the log-likelihoods shown. `validate` is a more "
            "reliable guide.",
            "dim",
        )
