from pathlib import Path
from typing import Annotated

from typer import Exit, Option

import ratefit
from ratefit.cli.console import FAILED
from ratefit.cli.options import ConfigArgument, Format, FormatOption, ModelsOption, SchedulerOption, ThreadsOption
from ratefit.cli.printing import print_as


def anova(
    config: ConfigArgument,
    model: ModelsOption = None,
    interactions: Annotated[bool, Option("--interactions", help="Then try each pair of factors.")] = False,
    drop: Annotated[bool, Option("--drop", help="Instead, test each term given all the others.")] = False,
    threads: ThreadsOption = None,
    scheduler: SchedulerOption = None,
    format: FormatOption = Format.table,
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
    if terminal := print_as(format, table):
        folder = Path(table.attrs["folder"])
        columns = {"term": "term", "log_likelihood": "log-lik.", "residual_deviance": "residual deviance"}
        columns |= {"residual_df": "residual df", "statistic": "chi-square", "df": "df", "p_value": "p"}
        for name, rows in cost_tables.by_model(table):
            own = summaries.named_tests(rows)
            shown = columns | ({"status": "status"} if (own["status"] != "converged").any() else {})
            if not set(own["test"]) <= {"", "likelihood ratio"}:
                shown |= {"statistic": "statistic", "test": "test"}
            title = "the full model, and each term dropped from it alone" if drop else "terms added in turn"
            own = own.assign(term=own["term"].mask(own["stage"] == "full", "(full model)"))
            terminal.table(f"{name}: {title}", own[own["stage"] != "tried"], shown, most=len(own))
            if len(tried := own[own["stage"] == "tried"].sort_values("p_value", kind="stable")):
                title = f"{name}: each pair added alone to the full model"
                terminal.table(title, tried, shown, rest=folder / "anova.csv")
        for note in table["note"][table["note"].str.contains("capped")].unique():
            terminal.say(note, "dim")
        if table["note"].str.contains("penalised, or chosen").any():
            terminal.say(
                "With penalised or chosen terms, tests are approximate. Under a penalty they compare marginal "
                "likelihoods, not those listed. `validate` is the surer guide.",
                "dim",
            )
        terminal.saved(folder, "anova.csv")
    if (table["status"] == "failed").any():
        raise Exit(FAILED)
