from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Exit, Option

import ratefit
from ratefit.cli.commands.compare import show_ranking
from ratefit.cli.console import FAILED
from ratefit.cli.options import ConfigArgument, Format, FormatOption
from ratefit.cli.printing import print_as
from ratefit.errors import counted
from ratefit.report.figures import figure

if TYPE_CHECKING:
    from ratefit.cli.terminal import Terminal


def fit(
    config: ConfigArgument,
    output: Annotated[Path | None, Option(metavar="DIR", help="The run folder, in place of the config's.")] = None,
    data: Annotated[str | None, Option(metavar="FILE", help="The data, in place of the config's.")] = None,
    threads: Annotated[int | None, Option(metavar="N", help="Threads to use. Default: every core.")] = None,
    scheduler: Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler, or `local`.")] = None,
    format: FormatOption = Format.table,
) -> None:
    """Fit every model of a config, and write the run folder.

    \b
    Example:
      ratefit fit config.yaml
      ratefit fit config.yaml --data 2026.parquet --output runs/2026
    """
    run = ratefit.fit(config, data, threads=threads, scheduler=scheduler, save=output or True)
    if terminal := print_as(format, run.comparison):
        _show(terminal, run, run.folder or Path())
    if not run.ok:
        raise Exit(FAILED)


def _show(terminal: "Terminal", run: "ratefit.Run", folder: Path) -> None:
    from ratefit.report import summaries

    data, comparison, relativities = run.record["data"], run.comparison, run.relativities
    totals = f"{counted(data['records'], 'record')}, {counted(data['claims'], 'claim')}"
    first, *more = (Path(entry["file"]).name for entry in data["files"])
    source = f"{first} and {counted(len(more), 'more file')}" if more else first
    terminal.say(f"{source}: {totals}, exposure {figure(data['exposure'], 'exposure')}")
    scores = {"log_likelihood": "log-lik.", "aic": "AIC", "difference": "above best"}
    show_ranking(terminal, comparison, "AIC", scores | summaries.balances(comparison))
    if best := run.tariff:
        title = f"Relativities of {best}, with 95% intervals (intercept: base rate per policy-year)"
        own = summaries.rows_of(relativities, best)
        if len(learned := summaries.learned_terms(run.terms, best)):
            terminal.table(f"Terms of {best} that learned their shape", learned, summaries.TERMS, 2, len(learned))
            shown, title = summaries.outlined(own), f"{title}; of a learned table, its busiest row and its extremes"
            terminal.table(title, shown, summaries.RELATIVITIES, 2, min(len(shown), 60))
            terminal.more(len(own) - len(shown), folder / "relativities.csv")
        else:
            terminal.table(title, own, summaries.RELATIVITIES, 2, rest=folder / "relativities.csv")
        if len(controls := summaries.rows_of(run.controls, best)):
            title = "Taken out by price_at: each control's effect, against the value that it is priced at"
            if len(controls) > 1:
                terminal.table(title, controls[:-1], summaries.CONTROLS, 2, rest=folder / "controls.csv")
            terminal.say(summaries.priced_level(controls))
        premiums, variables = summaries.rows_of(run.premiums, best), list(run.variables(best).values())
        variables = [name for name in variables if (premiums[name] != "").any()]
        largest, keys = premiums.nlargest(10, "exposure"), {name: name for name in variables}
        if len(variables) > 4:  # a column each would leave no room for the premium
            levels = zip(*(largest[name].tolist() for name in variables), strict=True)
            largest = largest.assign(model=[", ".join(map(summaries.level_text, row)) for row in levels])
            keys = {"model": ", ".join(variables)}
        title = f"A priori premiums of {best} per policy-year, largest classes first"
        terminal.table(title, largest, keys | {name: name for name in ("exposure", "frequency", "premium")}, len(keys))
        terminal.more(len(premiums) - len(largest), folder / "premiums.csv")
        if any(premiums[name].dtype.kind == "f" for name in variables):
            terminal.say(summaries.CLASS_MEANS, "dim")
        if len(learned):
            terminal.say(summaries.OVER_LEARNED, "dim")
    names = "parameters.csv, comparison.csv, tests.csv, relativities.csv, premiums.csv, controls.csv, descriptive.csv"
    terminal.saved(folder, f"{names}, terms.csv, models/")
