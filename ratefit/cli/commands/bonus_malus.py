"""Define `ratefit bonus-malus`, the table of premium indices by claims history."""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

import ratefit
from ratefit.cli.options import FormatOption, IndicatedOption, ModelsOption, OutputFormat, RunArgument
from ratefit.cli.printing import print_or_open_terminal
from ratefit.errors import RatefitError, listed, quoted
from ratefit.report.tables.formats import format_value

if TYPE_CHECKING:
    import pandas as pd

    from ratefit.cli.terminal import Terminal

_MAX_CHOSEN_CLASSES_SHOWN = 4  # for each model, with `--class`. Without it, only the largest class is shown.


def bonus_malus(
    run: RunArgument = None,
    years: Annotated[int, Option(metavar="N", help="The longest claims history, in years.")] = 5,
    claims: Annotated[int, Option(metavar="N", help="The highest number of claims in a history.")] = 4,
    model: ModelsOption = None,
    classes: Annotated[
        list[str] | None,
        Option("--class", metavar="VARIABLE=VALUE", help="Show only these risk classes; can be repeated."),
    ] = None,
    indicated: IndicatedOption = False,
    format: FormatOption = OutputFormat.table,
) -> None:
    """Tabulate premium indices by years observed and claims made.

    \b
    Example:
      ratefit bonus-malus --years 5 --claims 4
      ratefit bonus-malus --model piga --class driver_age=18-25
    """
    fitted_run = ratefit.load(run)
    chosen_classes = _parse_classes(classes, fitted_run.variables()) if classes else {}
    table = fitted_run.bonus_malus(years, claims, model, classes=chosen_classes, save=True, indicated=indicated)
    if terminal := print_or_open_terminal(format, table):
        _show_indices(terminal, fitted_run, table, years, chosen_classes)


def _parse_classes(texts: Sequence[str], variables: Collection[str]) -> dict[str, list[str]]:
    """Return the values of each variable, from texts of the form VARIABLE=VALUE."""
    values_by_variable: dict[str, list[str]] = {}
    for text in texts:
        if "=" not in text:
            raise RatefitError(f"--class takes VARIABLE=VALUE, as in --class power=high; not {quoted(text)}.")
        # A variable's name may hold an equals sign, and a band's label often does. So the longest known name wins.
        matching_names = [name for name in variables if text.startswith(f"{name}=")]
        name = max(matching_names, key=len, default=text.partition("=")[0])
        value = text[len(name) + 1 :]
        values_by_variable.setdefault(name.strip(), []).append(value.strip())
    return values_by_variable


def _show_indices(
    terminal: "Terminal", run: "ratefit.Run", table: "pd.DataFrame", years: int, chosen_variables: Collection[str]
) -> None:
    """Print grids of premium indices for the models that rate experience, and name the models that do not."""
    from ratefit.cli.tariff_view import has_cost
    from ratefit.report.tables import cost_tables, summaries

    file = (run.folder or Path()) / "bonus_malus.csv"
    rows_by_model = dict(cost_tables.split_by_model(table))
    # With no years asked for, the only index is 100 under any model, so every model is shown.
    rated = {name: rows for name, rows in rows_by_model.items() if summaries.has_experience_rating(rows) or not years}
    if unrated := [name for name in rows_by_model if name not in rated]:
        terminal.print_line(f"Claims do not change the premiums of {listed(unrated)}: every index is 100.")
    if not rated:
        terminal.print_line(
            "Experience rating needs overdispersed claim counts, and a mixed Poisson family such as nbi. "
            f"The rows are in {file}"
        )
        return
    terminal.print_line("Premium index: 100 is the class's a priori premium. Rows are years, columns are claims.")
    unchosen_columns = [
        column for name, column in run.variables().items() if name not in chosen_variables and column in table
    ]
    if any(table[column].dtype.kind == "f" for column in unchosen_columns):
        terminal.print_line(summaries.CLASS_MEANS_NOTE)
    max_classes = _MAX_CHOSEN_CLASSES_SHOWN if chosen_variables else 1
    rate = "premium" if has_cost(run) else "claim frequency"
    for name, rows in rated.items():
        for grid in summaries.bonus_malus_grids(rows, max_classes):
            title = f"{name}: {grid.risk_class} (a priori {rate} {format_value(grid.premium) or 'not known'})"
            terminal.print_table(title, grid.indices, full_file=file)
    class_count = max(int((rows["years"] == 0).sum()) for rows in rated.values())
    terminal.print_line("")
    terminal.print_line(_describe_file(file, class_count - max_classes), "dim")


def _describe_file(file: Path, omitted_class_count: int) -> str:
    """Return a line on what the file has that the terminal does not show."""
    if omitted_class_count <= 0:
        return f"The 95% intervals are in {file}"
    noun = "class" if omitted_class_count == 1 else "classes"
    return f"{omitted_class_count:,} more {noun} (choose with --class) and the 95% intervals are in {file}"
