from enum import StrEnum
from glob import glob
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

import ratefit
from ratefit.cli.options import Format, FormatOption
from ratefit.cli.printing import print_as

if TYPE_CHECKING:
    import pandas as pd

    from ratefit.cli.terminal import Terminal


Ranking = StrEnum("Ranking", "aic sbc deviance")


def compare(
    runs: Annotated[
        list[Path] | None, Argument(metavar="[RUN]...", help="Run folders or configs. Default: the last run.")
    ] = None,
    by: Annotated[Ranking, Option(help="What to rank by; `deviance` is the global deviance.")] = Ranking.aic,
    format: FormatOption = Format.table,
) -> None:
    """Rank the models of a run, or of several runs on the same records.

    \b
    Example:
      ratefit compare
      ratefit compare results/banded results/splines --by sbc
    """
    from ratefit.report import summaries

    # A shell on Windows leaves a glob as it is.
    named = [each for run in runs or () for each in ([] if run.exists() else sorted(glob(str(run)))) or [str(run)]]
    first, *others = [ratefit.load(run) for run in named] or [ratefit.load()]
    table = first.compare(*others, by=by.value, save=True)
    tests = first.tests if format is Format.table and not others else None
    if terminal := print_as(format, table):
        scores = {"global_deviance": "global deviance", "aic": "AIC", "sbc": "SBC", "difference": "above best"}
        fit = {"residual_deviance": "residual deviance", "deviance_p_value": "p"}
        fit |= {"pearson_chi2": "Pearson chi-square", "pearson_p_value": "p", "residual_df": "df"}
        show_ranking(terminal, table, scores.get(by.value, "global deviance"), scores, fit | summaries.balances(table))
        if tests is not None and len(tests):
            file = (first.folder or Path()) / "tests.csv"
            terminal.table("Tests", summaries.shown_tests(tests, table), summaries.TESTS, 2, rest=file)
            for note in summaries.notes_on_tests(tests):
                terminal.say(note, "dim")


def show_ranking(
    terminal: "Terminal", table: "pd.DataFrame", by: str, scores: dict[str, str], fit: dict[str, str] | None = None
) -> None:
    keys = {name: name for name in ("model", "run") if name in table}
    columns = keys | {"status": "status", "parameters": "params"} | scores
    terminal.table(f"Ranking by {by}", table, columns, len(keys), len(table))
    if fit:
        terminal.table("Goodness of fit", table, keys | fit, len(keys), len(table))
        terminal.say(
            "Only a Poisson on cells of five claims or so has p-values: elsewhere no chi-square law holds.", "dim"
        )
    if len(constant := table[table["dispersion"].notna()]):
        spread = {"dispersion": "dispersion", "dispersion_std_error": "std. error", "variance_function": "variance"}
        spread |= {"theta": "theta", "theta_std_error": "std. error"}
        terminal.table("Constant dispersions", constant, keys | spread, len(keys), len(table))
