"""A/E (actual over expected) for people to read, from the stored `balance` columns, which are expected over actual."""

import pandas as pd

# The name of the A/E that is shown in place of each stored column.
AE_COLUMNS = {"balance": "ae", "raw_balance": "raw_ae", "cost_balance": "cost_ae", "balance_as_priced": "ae_as_priced"}


def with_actual_over_expected(table: pd.DataFrame) -> pd.DataFrame:
    """Return the table with an A/E column, named as in `AE_COLUMNS`, for each balance that the table has.

    A/E = 1 / balance. By the delta method its standard error is that of the balance over balance^2.
    """
    added = {}
    for stored_name, ae_name in AE_COLUMNS.items():
        if stored_name not in table:
            continue
        balance = pd.to_numeric(table[stored_name], errors="coerce")
        added[ae_name] = 1 / balance
        if f"{stored_name}_std_error" in table:
            added[f"{ae_name}_std_error"] = table[f"{stored_name}_std_error"] / balance**2
    return table.assign(**added)
