"""The records of a severity model, made from those of the policies; and the account of all the money."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ratefit.component import Component
from ratefit.data.costs import ClaimTotals
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.errors import RatefitError, quoted
from ratefit.parallel.partitions import add_results

ITEMS = ("in_file", "unmatched", "set_aside", "nil", "above_cap", "modelled")


def severity_dataset(policies: Dataset, cap: float | None) -> Dataset:
    roles = replace(policies.roles, exposure_per_year=1.0, component=Component.SEVERITY)
    money = account_of(policies, cap)
    if not money["modelled"].claims:
        raise RatefitError(
            f"No claim that is fitted has a cost in {quoted(' + '.join(roles.amount))}, so there is no severity.\n"
            "Check that `amount` names the cost of the claims."
        )
    return Dataset(policies.blocks.map(to_severity_records, cap), roles, money=money, book=policies.class_totals)


def to_severity_records(policies: Records, cap: float | None) -> Records:
    """One for each entry with a cost. Its exposure is its claims, and its response their total, up to the cap."""
    assert policies.claim_amounts is not None
    row, claims, amount = (each[policies.claim_amounts.amount > 0] for each in policies.claim_amounts)
    records = replace(policies, claim_amounts=None).take(row)
    return replace(records, response=np.minimum(amount, claims * (cap or np.inf)), exposure=claims)


def _fitted_money(policies: Records, cap: float | None) -> dict[str, ClaimTotals]:
    assert policies.claim_amounts is not None
    row, claims, amount = policies.claim_amounts
    weight, limit = policies.weight[row], claims * (cap or np.inf)
    parts = {"nil": (amount == 0, amount), "above_cap": (amount > limit, amount - limit)}
    parts["modelled"] = (amount > 0, np.minimum(amount, limit))
    return {item: ClaimTotals.from_amounts(part[own], claims[own], weight[own]) for item, (own, part) in parts.items()}


def account_of(policies: Dataset, cap: float | None) -> dict[str, ClaimTotals]:
    found = {**policies.cost_account, **policies.blocks.total(_fitted_money, cap)}
    return {item: found.get(item, ClaimTotals()) for item in ITEMS}


def book_cost_account(book: Mapping[str, ClaimTotals], perils: Sequence[pd.DataFrame]) -> dict[str, ClaimTotals]:
    """What the book has and no peril fits is set aside: a policy may lack that cover."""
    sums = sum(each[["claims", "amount"]].to_numpy() for each in perils)
    account = dict(zip(ITEMS, map(ClaimTotals._make, np.asarray(sums).tolist()), strict=True))
    outside = ClaimTotals._make(np.subtract(book["in_file"], account["in_file"]).round(6).tolist())
    return account | {"in_file": book["in_file"], "set_aside": add_results(account["set_aside"], outside)}


def cost_table(account: Mapping[str, ClaimTotals]) -> pd.DataFrame:
    """Rounded, since a sum of cents picks up stray digits."""
    rows = [(item, claims, float(f"{amount:.14g}")) for item, (claims, amount) in account.items()]
    return pd.DataFrame(rows, columns=["item", "claims", "amount"])
