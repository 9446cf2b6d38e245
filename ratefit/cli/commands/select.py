from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

from typer import Exit, Option

import ratefit
from ratefit.cli.console import EXIT_FAILED
from ratefit.cli.options import ConfigArgument, FormatOption, ModelsOption, OutputFormat, SchedulerOption, ThreadsOption
from ratefit.cli.printing import print_or_open_terminal

Criterion = StrEnum("Criterion", "aic sbc")


def select(
    config: ConfigArgument,
    model: ModelsOption = None,
    by: Annotated[Criterion, Option(help="What a step must lower.")] = Criterion.aic,
    interactions: Annotated[
        bool, Option("--interactions", help="Instead, add the pairs that earn their place.")
    ] = False,
    threads: ThreadsOption = None,
    scheduler: SchedulerOption = None,
    format: FormatOption = OutputFormat.table,
) -> None:
    """Choose terms for the mean and the dispersion, and write selected.yaml.

    \b
    Example:
      ratefit select config.yaml --model piga --by sbc
      ratefit select config.yaml --model poisson --interactions
      ratefit fit results/config/selected.yaml
    """
    from ratefit.report.tables import cost_tables

    selected = ratefit.select(
        config, model=model, by=by.value, interactions=interactions, save=True, threads=threads, scheduler=scheduler
    )
    if terminal := print_or_open_terminal(format, selected.steps):
        folder = Path(selected.steps.attrs["folder"])
        columns = {name: name for name in ("step", "parameter", "action", "term")}
        columns |= {"global_deviance": "global deviance", "aic": "AIC", "sbc": "SBC"} | (
            {"evidence": "evidence"} if interactions else {}
        )
        for chosen, steps in cost_tables.split_by_model(selected.steps):
            keys = _keys(selected.config, selected.steps.iloc[steps.index[0]].to_dict())
            terminal.print_table(f"{chosen}: steps taken", steps, columns, most=len(steps))
            if interactions and len(steps) == 1:
                terminal.print_line("No pair earned its place. selection_trials.csv has the evidence for each.")
            for parameter in ("mean", "dispersion"):
                if parameter in keys:
                    terminal.print_line(f"{parameter}: [{', '.join(keys[parameter])}]")
        terminal.print_saved_files(folder, "selection.csv, selection_trials.csv, selected.yaml")
        terminal.print_line(f"Next: ratefit fit {folder / 'selected.yaml'}")
    if selected.steps["aic"].isna().any():
        raise Exit(EXIT_FAILED)


def _keys(config: Any, step: dict[Any, Any]) -> Any:
    """Of the model that took a step."""
    config = config["perils"]["models"][step["peril"]] if "peril" in step else config
    return (config["severity"] if step.get("part") == "severity" else config)["models"][step["model"]]
