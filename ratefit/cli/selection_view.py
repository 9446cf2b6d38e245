"""Print what `fit` shows of the selected rates: the relativities, what each selection costs, and the reconciliation."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from ratefit.cli.terminal import MAX_ROWS_SHOWN, Terminal
from ratefit.errors import counted
from ratefit.report.tables import selection_tables as tables

if TYPE_CHECKING:
    from ratefit import Run


def show_selected_rates(terminal: Terminal, run: "Run", folder: Path) -> None:
    """Print those tables of the selected rates that the run has."""
    names = run.record["selection_tables"]
    if "reconciliation" in names:
        rows = tables.reconciliation_rows(run.reconciliation)
        title = f"The current tariff against the premiums in {rows['column'].iloc[0]}"
        terminal.print_table(title, rows, tables.RECONCILIATION_HEADINGS, max_rows=None)
    if "selections" in names:
        _show_relativities(terminal, run, folder)
    if "selection_costs" in names:
        rows = tables.cost_rows(run.selection_costs)
        headings = tables.with_peril_heading(rows, tables.COST_HEADINGS)
        headings = {name: heading for name, heading in headings.items() if name not in ("why", "base_factor")}
        file = folder / "selection_costs.csv"
        terminal.print_table(
            "What each selection costs", rows, headings, key_count=1 + ("peril" in headings), full_file=file
        )
    if "protected" in names:
        headings = tables.with_peril_heading(run.protected, tables.PROTECTED_HEADINGS)
        terminal.print_table(
            "Protected groups", run.protected, headings, key_count=2, full_file=folder / "protected.csv"
        )


def _show_relativities(terminal: Terminal, run: "Run", folder: Path) -> None:
    """Print the relativities side by side. Of a long table, only the changed levels with most exposure are shown."""
    relativities = shown = run.selections
    title = "Relativities of the premium"
    if len(relativities) > MAX_ROWS_SHOWN:
        changed = tables.changed_rows(relativities)
        shown = (changed if len(changed) else relativities).nlargest(MAX_ROWS_SHOWN, "exposure").sort_index()
        title += ", for the largest of the levels" + (" that are changed" if len(changed) else "")
    headings = tables.with_peril_heading(relativities, tables.RELATIVITY_HEADINGS)
    terminal.print_table(title, shown, headings, key_count=list(headings).index("exposure"))
    terminal.print_rows_omitted(len(relativities) - len(shown), folder / "selections.csv")


def describe_selected_rates(run: "Run") -> Iterator[str]:
    """Yield a sentence that says that the premiums are at selected rates, if they are."""
    if "selection_costs" in run.record.get("selection_tables", ()) and len(costs := run.selection_costs):
        yield (
            f"The premiums are at the selected rates, after {counted(costs['selection'].nunique(), 'step')} from the "
            "indicated ones. Their total is unchanged."
        )
