from pathlib import Path
from typing import Annotated

from typer import Option

import ratefit
from ratefit.cli.options import FormatOption, ModelsOption, OutputFormat, RunArgument
from ratefit.cli.printing import print_or_open_terminal
from ratefit.errors import RatefitError, listed, quoted
from ratefit.report.tables.formats import format_value


def bonus_malus(
    run: RunArgument = None,
    years: Annotated[int, Option(metavar="N", help="Years of history.")] = 5,
    claims: Annotated[int, Option(metavar="N", help="The most claims in that time.")] = 4,
    model: ModelsOption = None,
    classes: Annotated[
        list[str] | None, Option("--class", metavar="VARIABLE=VALUE", help="Only these classes; can be repeated.")
    ] = None,
    format: FormatOption = OutputFormat.table,
) -> None:
    """Premiums by years observed and claims made.

    \b
    Example:
      ratefit bonus-malus --years 5 --claims 4
      ratefit bonus-malus --model piga --class driver_age=18-25
    """
    from ratefit.report.tables import cost_tables, summaries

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
    if terminal := print_or_open_terminal(format, table):
        file, every = (opened.folder or Path()) / "bonus_malus.csv", dict(cost_tables.split_by_model(table))
        # With no years asked for, the one index is 100 under any model.
        models = {name: rows for name, rows in every.items() if summaries.has_experience_rating(rows) or not years}
        if flat := [name for name in every if name not in models]:
            terminal.print_line(f"Claims do not change the premiums of {listed(flat)}: every index is 100.")
        if not models:
            terminal.print_line(
                f"A family such as nbi rates experience, if the claims are overdispersed. The rows are in {file}"
            )
            return
        terminal.print_line("Premium index: 100 is the class's a priori premium. Rows are years, columns are claims.")
        titles = [title for name, title in opened.variables().items() if name not in wanted and title in table]
        if any(table[title].dtype.kind == "f" for title in titles):
            terminal.print_line(summaries.CLASS_MEANS_NOTE)
        shown = 4 if wanted else 1
        for name, rows in models.items():
            for grid in summaries.bonus_malus_grids(rows, shown):
                title = f"{name}: {grid.risk_class} (a priori premium {format_value(grid.premium) or 'not known'})"
                terminal.print_table(title, grid.indices, rest=file)
        left = max(int((rows["years"] == 0).sum()) for rows in models.values()) - shown
        more = f"{left:,} more {'class' if left == 1 else 'classes'} (choose with --class), and " if left > 0 else ""
        terminal.print_line("")
        terminal.print_line(f"{more}95% intervals: {file}", "dim")
