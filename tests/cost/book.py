"""A simulated book with a claims file, and helpers that compute its expected totals with pandas."""

import numpy as np
import pandas as pd

from tests.support import saved, write

CLAIMS = {"path": "claims.csv", "match": ["policy"]}


def simulate(size=3000, seed=0):
    """Return policies with negative binomial counts, and their shuffled claims: lognormal, of two perils, 6% nil."""
    random = np.random.default_rng(seed)
    policies = pd.DataFrame({"policy": [f"P{number:04}" for number in range(size)]})
    policies = policies.assign(
        use=random.choice(["own", "trade"], size, p=[0.6, 0.4]),
        power=random.choice(["high", "low", "mid"], size, p=[0.25, 0.45, 0.3]),
        age=random.integers(20, 70, size),
        glass=random.choice(["yes", "no"], size, p=[0.7, 0.3]),
        exposure=random.uniform(0.2, 1, size).round(2),
    )
    rate = 0.6 * np.where(policies["use"] == "trade", 1.6, 1) * random.gamma(3, 1 / 3, size)
    rows = policies.loc[policies.index.repeat(random.poisson(rate * policies["exposure"]))]
    cover = random.choice(["glass", "third party"], len(rows))
    mean = (
        np.where(cover == "glass", 300, 2000) * np.where(rows["power"] == "high", 1.5, 1) * (rows["age"] / 40) ** -0.5
    )
    paid = (mean * random.lognormal(-0.5, 1, len(rows)) * (random.random(len(rows)) > 0.06)).round(2)
    claims = pd.DataFrame({"policy": rows["policy"], "cover": cover, "paid": paid})
    return policies, claims.sample(frac=1, random_state=0).reset_index(drop=True)


def on_rows(policies, claims):
    """Return the policies with the count and the total amount of their claims on each row."""
    totals = claims.groupby("policy")["paid"].agg(claims="size", paid="sum")
    return policies.join(totals, on="policy").fillna({"claims": 0, "paid": 0})


def with_files(policies, claims, /, **keys):
    """Write `config.yaml` and both files. A mapping under `claims` adds to its usual keys."""
    pd.DataFrame(claims).to_csv("claims.csv", index=False)
    default_keys = {"amount": "paid"} | ({"exposure": "exposure"} if "exposure" in policies else {})
    return write(policies, **default_keys | keys | {"claims": CLAIMS | keys.get("claims", {})})


def cost_account(table=None):
    """Return the claims and the amount of each item of the cost table, after asserting that the items add up."""
    table = (saved("cost") if table is None else table).set_index("item")
    assert np.isclose(table["amount"].iloc[1:].sum(), table["amount"]["in_file"], rtol=0, atol=1e-4)
    assert table["claims"].drop(["in_file", "above_cap"]).sum() == table["claims"]["in_file"]
    return {item: (claims, round(amount, 2)) for item, claims, amount in table.itertuples()}


def count_and_total(amounts):
    return len(amounts), round(amounts.sum(), 2)
