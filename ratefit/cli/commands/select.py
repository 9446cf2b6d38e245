"""Define `ratefit select`, the stepwise selection of terms."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Exit, Option

import ratefit
from ratefit.cli.console import EXIT_FAILED
from ratefit.cli.options import ConfigArgument, FormatOption, ModelsOption, OutputFormat, SchedulerOption, ThreadsOption
from ratefit.cli.printing import print_or_open_terminal

if TYPE_CHECKING:
    import pandas as pd

    from ratefit.cli.terminal import Terminal

SelectionCriterion = StrEnum("SelectionCriterion", "aic sbc")

_STEP_HEADINGS = {
    "step": "step",
    "parameter": "parameter",
    "action": "action",
    "term": "term",
    "global_deviance": "global deviance",
    "aic": "AIC",
    "sbc": "SBC",
}


def select(
    config: ConfigArgument,
    model: ModelsOption = None,
    by: Annotated[
        SelectionCriterion, Option(help="The criterion that each step must lower. `sbc` is BIC.")
    ] = SelectionCriterion.aic,
    interactions: Annotated[
        bool, Option("--interactions", help="Keep every term, and add the significant two-way interactions instead.")
    ] = False,
    threads: ThreadsOption = None,
    scheduler: SchedulerOption = None,
    format: FormatOption = OutputFormat.table,
) -> None:
    """Select terms stepwise, and write selected.yaml.

    Terms are dropped from the mean by backward elimination, and then added to the dispersion by forward selection.

    \b
    Example:
      ratefit select config.yaml --model piga --by sbc
      ratefit select config.yaml --model poisson --interactions
      ratefit fit results/config/selected.yaml
    """
    from ratefit.report.tables import cost_tables

    selection = ratefit.select(
        config, model=model, by=by.value, interactions=interactions, save=True, threads=threads, scheduler=scheduler
    )
    if terminal := print_or_open_terminal(format, selection.steps):
        folder = Path(selection.steps.attrs["folder"])
        for model_title, steps in cost_tables.split_by_model(selection.steps):
            # The row is taken from the whole table, which still has the columns for the peril and the component.
            first_step = selection.steps.iloc[steps.index[0]].to_dict()
            _show_steps(terminal, model_title, steps, _model_settings(selection.config, first_step), interactions)
        terminal.print_saved_files(folder, "selection.csv, selection_trials.csv, selected.yaml")
        terminal.print_line(f"Next: ratefit fit {folder / 'selected.yaml'}")
    if selection.steps["aic"].isna().any():
        raise Exit(EXIT_FAILED)


def _show_steps(
    terminal: "Terminal", model_title: str, steps: "pd.DataFrame", settings: dict[str, Any], interactions: bool
) -> None:
    """Print the steps that one model took, and the terms that it ends with."""
    headings = _STEP_HEADINGS | {"evidence": "predicted gain"} if interactions else _STEP_HEADINGS
    terminal.print_table(f"{model_title}: steps taken", steps, headings, max_rows=None)
    if interactions and len(steps) == 1:
        terminal.print_line("No interaction was added. selection_trials.csv has the predicted gain of each.")
    for parameter in ("mean", "dispersion"):
        if parameter in settings:
            terminal.print_line(f"{parameter}: [{', '.join(settings[parameter])}]")


def _model_settings(config: dict[str, Any], step: dict[Any, Any]) -> Any:
    """Return the section of the selected config for the model that took a step."""
    section = config["perils"]["models"][step["peril"]] if "peril" in step else config
    if step.get("part") == "severity":
        section = section["severity"]
    return section["models"][step["model"]]
