"""The records of a severity model, made from those of the policies; and the account of all the money."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ratefit.component import Component
from ratefit.data.costs import Money
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.errors import RatefitError, quoted
from ratefit.parallel.partitions import add

ITEMS = ("in_file", "unmatched", "set_aside", "nil", "above_cap", "modelled")


def costs_of(policies: Dataset, cap: float | None) -> Dataset:
    roles = replace(policies.roles, exposure_per_year=1.0, component=Component.SEVERITY)
    money = account_of(policies, cap)
    if not money["modelled"].claims:
        raise RatefitError(
            f"No claim that is fitted has a cost in {quoted(' + '.join(roles.amount))}, so there is no severity.\n"
            "Check that `amount` names the cost of the claims."
        )
    return Dataset(policies.blocks.map(cost_records, cap), roles, money=money, book=policies.classes)


def cost_records(policies: Records, cap: float | None) -> Records:
    """One for each entry with a cost. Its exposure is its claims, and its response their total, up to the cap."""
    assert policies.costs is not None
    row, claims, amount = (each[policies.costs.amount > 0] for each in policies.costs)
    records = replace(policies, costs=None).take(row)
    return replace(records, response=np.minimum(amount, claims * (cap or np.inf)), exposure=claims)


def _fitted_money(policies: Records, cap: float | None) -> dict[str, Money]:
    assert policies.costs is not None
    row, claims, amount = policies.costs
    weight, limit = policies.weight[row], claims * (cap or np.inf)
    parts = {"nil": (amount == 0, amount), "above_cap": (amount > limit, amount - limit)}
    parts["modelled"] = (amount > 0, np.minimum(amount, limit))
    return {item: Money.of(part[own], claims[own], weight[own]) for item, (own, part) in parts.items()}


def account_of(policies: Dataset, cap: float | None) -> dict[str, Money]:
    found = {**policies.money, **policies.blocks.total(_fitted_money, cap)}
    return {item: found.get(item, Money()) for item in ITEMS}


def whole_account(book: Mapping[str, Money], perils: Sequence[pd.DataFrame]) -> dict[str, Money]:
    """What the book has and no peril fits is set aside: a policy may lack that cover."""
    sums = sum(each[["claims", "amount"]].to_numpy() for each in perils)
    account = dict(zip(ITEMS, map(Money._make, np.asarray(sums).tolist()), strict=True))
    outside = Money._make(np.subtract(book["in_file"], account["in_file"]).round(6).tolist())
    return account | {"in_file": book["in_file"], "set_aside": add(account["set_aside"], outside)}


def cost_table(account: Mapping[str, Money]) -> pd.DataFrame:
    """Rounded, since a sum of cents picks up stray digits."""
    rows = [(item, claims, float(f"{amount:.14g}")) for item, (claims, amount) in account.items()]
    return pd.DataFrame(rows, columns=["item", "claims", "amount"])
