from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import ratefit
from ratefit.cli.console import EXIT_FAILED
from ratefit.cli.options import ConfigArgument, FormatOption, ModelsOption, OutputFormat, SchedulerOption, ThreadsOption
from ratefit.cli.printing import print_or_open_terminal


def anova(
    config: ConfigArgument,
    model: ModelsOption = None,
    interactions: Annotated[bool, Option("--interactions", help="Then try each pair of factors.")] = False,
    drop: Annotated[bool, Option("--drop", help="Instead, test each term given all the others.")] = False,
    threads: ThreadsOption = None,
    scheduler: SchedulerOption = None,
    format: FormatOption = OutputFormat.table,
) -> None:
    """Add a model's terms one by one, with a test of each.

    \b
    Example:
      ratefit anova config.yaml --model nbi --interactions
      ratefit anova config.yaml --drop
    """
    from ratefit.report.tables import cost_tables, summaries

    table = ratefit.anova(
        config, model=model, interactions=interactions, save=True, drop=drop, threads=threads, scheduler=scheduler
    )
    if terminal := print_or_open_terminal(format, table):
        folder = Path(table.attrs["folder"])
        columns = {"term": "term", "log_likelihood": "log-lik.", "residual_deviance": "residual deviance"}
        columns |= {"residual_df": "residual df", "statistic": "chi-square", "df": "df", "p_value": "p"}
        for name, rows in cost_tables.split_by_model(table):
            own = summaries.with_test_names(rows)
            shown = columns | ({"status": "status"} if (own["status"] != "converged").any() else {})
            if not set(own["test"]) <= {"", "likelihood ratio"}:
                shown |= {"statistic": "statistic", "test": "test"}
            title = "the full model, and each term dropped from it alone" if drop else "terms added in turn"
            own = own.assign(term=own["term"].mask(own["stage"] == "full", "(full model)"))
            terminal.print_table(f"{name}: {title}", own[own["stage"] != "tried"], shown, most=len(own))
            if len(tried := own[own["stage"] == "tried"].sort_values("p_value", kind="stable")):
                title = f"{name}: each pair added alone to the full model"
                terminal.print_table(title, tried, shown, rest=folder / "anova.csv")
        for note in table["note"][table["note"].str.contains("capped")].unique():
            terminal.print_line(note, "dim")
        if table["note"].str.contains("penalised, or chosen").any():
            terminal.print_line(
                "With penalised or chosen terms, tests are approximate. Under a penalty they compare marginal "
                "likelihoods, not those listed. `validate` is the surer guide.",
                "dim",
            )
        terminal.print_saved_files(folder, "anova.csv")
    if (table["status"] == "failed").any():
        raise Exit(EXIT_FAILED)
