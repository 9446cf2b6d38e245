"""This module makes a severity model's records from those of the policies, and accounts for every claim's amount.

The account is the table of cost.csv. The amounts of its other items add up to that of `in_file`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.component import Component
from ratefit.data.costs import ClaimTotals
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.errors import RatefitError, quoted
from ratefit.parallel.partitions import add_results

ACCOUNT_ITEMS = ("in_file", "unmatched", "set_aside", "nil", "above_cap", "modelled")
RECOVERIES = "recoveries"  # a last item, for the claims with a negative total, which only a book that has some lists


def severity_dataset(policies: Dataset, cap: float | None) -> Dataset:
    """Return the records of the claims that have a cost, under a large-loss cap, or raise if there are none."""
    roles = replace(policies.roles, exposure_per_year=1.0, component=Component.SEVERITY)
    account = cost_account(policies, cap)
    if not account["modelled"].claims:
        raise RatefitError(
            f"No claim that is fitted has a cost in {quoted(roles.amount_formula)}, so there is no severity.\n"
            "Check that `amount` names the cost of the claims."
        )
    recovered = -account.get(RECOVERIES, ClaimTotals()).amount
    if recovered >= account["modelled"].amount + account["above_cap"].amount:
        raise RatefitError(
            f"The negative amounts in {quoted(roles.amount_formula)} outweigh the positive ones, so the claims have no "
            "net cost.\nIf the file writes payments as negative, put a minus before the column's name under `amount`."
        )
    blocks = policies.blocks.map(to_severity_records, cap)
    return Dataset(blocks, roles, cost_account=account, policy_totals=policies.class_totals)


def to_severity_records(policies: Records, cap: float | None) -> Records:
    """Return a record for each entry of the claim amounts that has a cost, with its policy's variables and weight.

    The record's exposure is its number of claims n, and its response is their total amount, up to n x `cap`. With
    development and trend, that is n times the ultimate severity of the claims that will in the end have a cost.
    """
    amounts = policies.claim_amounts
    assert amounts is not None
    has_cost = amounts.amount > 0
    response = amounts.capped(cap) / amounts.times.not_nil if amounts.times else amounts.capped(cap)
    records = replace(policies, times=None).take_without_amounts(amounts.row[has_cost])
    return replace(records, response=response[has_cost], exposure=amounts.claims[has_cost])


def cost_account(policies: Dataset, cap: float | None) -> dict[str, ClaimTotals]:
    """Return the claims and the amount of every item of the account, in the order of `ACCOUNT_ITEMS`."""
    totals = {**policies.cost_account, **policies.blocks.total(_fitted_claim_totals, cap)}
    account = {item: totals.get(item, ClaimTotals()) for item in ACCOUNT_ITEMS}
    return account | {RECOVERIES: totals[RECOVERIES]} if totals[RECOVERIES].amount else account


def _fitted_claim_totals(policies: Records, cap: float | None) -> dict[str, ClaimTotals]:
    """Return a block's nil claims, its excess over the cap, the capped amounts, and its recoveries."""
    assert policies.claim_amounts is not None
    row, claims, amount, times = policies.claim_amounts
    weight = policies.weight[row]
    limit = claims * cap if cap else np.inf
    if times:
        limit = limit / times.trend  # The cap applies to trended amounts, and the account is in the file's money.

    def totals(amounts: Array, is_included: Array) -> ClaimTotals:
        return ClaimTotals.from_amounts(amounts[is_included], claims[is_included], weight[is_included])

    return {
        "nil": totals(amount, amount == 0),
        "above_cap": totals(amount - limit, amount > limit),
        "modelled": totals(np.minimum(amount, limit), amount > 0),
        RECOVERIES: totals(amount, amount < 0),
    }


def book_cost_account(
    book_account: Mapping[str, ClaimTotals], peril_tables: Sequence[pd.DataFrame]
) -> dict[str, ClaimTotals]:
    """Return the account of a book with perils, as the sum of the perils' `cost_table`s.

    Claims of the book's file that no peril's account holds are counted as set aside: a policy may lack that cover.
    """
    account: dict[str, ClaimTotals] = {}
    for table in peril_tables:
        rows = table[["item", "claims", "amount"]].itertuples(index=False)
        account = add_results(account, {item: ClaimTotals(claims, amount) for item, claims, amount in rows})
    in_no_peril = ClaimTotals._make(np.subtract(book_account["in_file"], account["in_file"]).round(6).tolist())
    return account | {"in_file": book_account["in_file"], "set_aside": add_results(account["set_aside"], in_no_peril)}


def cost_table(account: Mapping[str, ClaimTotals]) -> pd.DataFrame:
    """Return the table of cost.csv, with amounts rounded to 14 digits to hide the floating-point error of a sum."""
    rows = [(item, claims, float(f"{amount:.14g}")) for item, (claims, amount) in account.items()]
    return pd.DataFrame(rows, columns=["item", "claims", "amount"])
