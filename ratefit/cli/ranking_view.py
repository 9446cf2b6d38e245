"""The ranking of models, as `fit` and `compare` show it."""

from typing import TYPE_CHECKING

from ratefit.component import Component

if TYPE_CHECKING:
    import pandas as pd

    from ratefit.cli.terminal import Terminal


def show_ranking(
    terminal: "Terminal",
    table: "pd.DataFrame",
    by: str,
    scores: dict[str, str],
    fit: dict[str, str] | None = None,
    component: Component = Component.FREQUENCY,
    peril: str = "",
) -> None:
    keys = {name: name for name in ("model", "run") if name in table}
    columns = keys | {"status": "status", "parameters": "params"} | scores
    ranking = "Ranking of the severities" if component is Component.SEVERITY else "Ranking"
    terminal.print_table(f"{peril}{ranking} by {by}", table, columns, len(keys), len(table))
    for note in filter(None, table["note"].unique()) if "note" in table else ():
        terminal.print_line(note, "dim")
    if fit:
        terminal.print_table("Goodness of fit", table, keys | fit, len(keys), len(table))
    if fit and "deviance_p_value" in table:
        terminal.print_line(
            "Only a Poisson on cells of five claims or so has p-values: elsewhere no chi-square law holds.", "dim"
        )
    if len(constant := table[table["dispersion"].notna()]):
        spread = {"dispersion": "dispersion", "dispersion_std_error": "std. error", "variance_function": "variance"}
        if "theta" in table:
            spread |= {"theta": "theta", "theta_std_error": "std. error"}
        terminal.print_table("Constant dispersions", constant, keys | spread, len(keys), len(table))
