from pathlib import Path
from typing import Annotated

from typer import Option

import ratefit
from ratefit.cli.options import Format, FormatOption, ModelsOption, RunArgument
from ratefit.cli.printing import print_as
from ratefit.errors import RatefitError, quoted
from ratefit.report.figures import figure


def bonus_malus(
    run: RunArgument = None,
    years: Annotated[int, Option(metavar="N", help="Years of history.")] = 5,
    claims: Annotated[int, Option(metavar="N", help="The most claims in that time.")] = 4,
    model: ModelsOption = None,
    classes: Annotated[
        list[str] | None, Option("--class", metavar="VARIABLE=VALUE", help="Only these classes; can be repeated.")
    ] = None,
    format: FormatOption = Format.table,
) -> None:
    """Premiums by years observed and claims made.

    \b
    Example:
      ratefit bonus-malus --years 5 --claims 4
      ratefit bonus-malus --model piga --class driver_age=18-25
    """
    from ratefit.report import money, summaries

    opened = ratefit.load(run)
    wanted: dict[str, list[str]] = {}
    for text in classes or ():
        if "=" not in text:
            raise RatefitError(f"--class takes VARIABLE=VALUE, as in --class power=high; not {quoted(text)}.")
        # A name may itself hold an equals sign, and a band's label often does.
        known = [name for name in opened.variables() if text.startswith(f"{name}=")]
        name = max(known, key=len, default=text.partition("=")[0])
        wanted.setdefault(name.strip(), []).append(text[len(name) + 1 :].strip())
    table = opened.bonus_malus(years, claims, model, classes=wanted, save=True)
    if terminal := print_as(format, table):
        terminal.say("Premium index: 100 is the class's a priori premium. Rows are years, columns are claims.")
        titles = [title for name, title in opened.variables().items() if name not in wanted and title in table]
        if any(table[title].dtype.kind == "f" for title in titles):
            terminal.say(summaries.CLASS_MEANS)
        shown, file = 4 if wanted else 1, (opened.folder or Path()) / "bonus_malus.csv"
        models = dict(money.by_model(table))
        for name, rows in models.items():
            for grid in summaries.bonus_malus_grids(rows, shown):
                title = f"{name}: {grid.risk_class} (a priori premium {figure(grid.premium) or 'not known'})"
                terminal.table(title, grid.indices, rest=file)
        left = max(int((rows["years"] == 0).sum()) for rows in models.values()) - shown
        more = f"{left:,} more {'class' if left == 1 else 'classes'} (choose with --class), and " if left > 0 else ""
        terminal.say("")
        terminal.say(f"{more}95% intervals: {file}", "dim")
