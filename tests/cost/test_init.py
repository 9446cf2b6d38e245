"""`init` finds the cost, works out the join, and its draft fits."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from tests.cost.book import account, money, on_rows, simulate
from tests.support import CONFIGS, cli, refused, saved

pytestmark = pytest.mark.usefixtures("no_table_layout")

POLICIES, LOSSES = simulate(2000)
ROWS = on_rows(POLICIES, LOSSES)


def command(policies, claims=None, *flags):
    Path("config.yaml").unlink(missing_ok=True)
    policies.to_csv("book.csv", index=False)
    if claims is not None:
        claims.to_csv("claims.csv", index=False)
    return ["init", "book.csv", *(["--claims-file", "claims.csv"] if claims is not None else []), *flags]


def drafted(*arguments):
    cli(*command(*arguments))
    return yaml.safe_load(Path("config.yaml").read_text())


def fitted(draft):
    Path("quick.yaml").write_text(yaml.safe_dump(draft | {"family": "poisson", "output": "results/config"}))
    cli("fit", "quick.yaml")
    return account()


def test_the_example_ends_in_money():
    cli("init", "--example")
    cli("fit", "cost.yaml", "--output", "results/config")
    paid, premiums = pd.read_csv("simulated_claims.csv")["paid"], saved("premiums", "nbi")
    assert premiums["premium"] @ premiums["exposure"] == pytest.approx(paid.sum())
    assert (
        Path("cost.yaml")
        .read_text()
        .endswith((CONFIGS / "simulated_cost.yaml").read_text().replace("../sample_data/", ""))
    )


def test_the_total_is_chosen_over_its_average_and_its_parts_and_gets_a_cap():
    rows = ROWS.rename(columns={"paid": "incurred"})
    rows = rows.assign(
        avg_cost=rows["incurred"] / rows["claims"], paid=(rows["incurred"] * (0.3 + rows.index % 7 / 10)).round(2)
    )
    draft = drafted(rows.assign(reserve=rows["incurred"] - rows["paid"]))
    assert (draft["amount"], draft["severity"]["mean"]) == ("incurred", ["use", "power", "age", "glass"])
    single = (rows["incurred"] / rows["claims"]).dropna()
    assert 0.002 < (single > draft["severity"]["cap"]).mean() < 0.012
    assert fitted(draft)["in_file"][1] == round(rows["incurred"].sum(), 2)


def test_it_asks_between_two_costs_and_says_why_it_drafts_none():
    rows = ROWS.assign(cost_b=ROWS["paid"] * (0.5 + ROWS.index % 11 / 10))
    refused(*command(rows), words=['"paid", "cost_b"', "--amount"])
    assert drafted(rows, None, "--amount", "cost_b")["amount"] == "cost_b"
    assert "amount" not in drafted(rows, None, "--amount", "none")
    rows = ROWS.assign(paid=ROWS["paid"].mask(ROWS.index == ROWS["paid"].idxmax(), -5))
    assert '"paid" is negative in 1 row' in cli(*command(rows)).err


def test_paid_and_reserve_are_added_and_other_money_is_asked_about():
    parts = LOSSES.assign(
        paid=(LOSSES["paid"] * 0.75).round(2), reserve=(LOSSES["paid"] * (LOSSES.index % 5) / 9).round(2)
    )
    draft = drafted(POLICIES, parts)
    assert draft["amount"] == ["paid", "reserve"]
    assert fitted(draft)["in_file"] == money(parts["paid"] + parts["reserve"])
    heads = parts.rename(columns={"reserve": "legal_costs"})
    refused(*command(POLICIES, heads), words=['--amount "paid+legal_costs"'])
    assert drafted(POLICIES, heads, "--amount", "paid+legal_costs")["amount"] == ["paid", "legal_costs"]
    assert 'also has money in "legal_costs"' in cli(*command(POLICIES, heads, "--amount", "paid")).err
    assert '"ccy" varies' in cli(*command(POLICIES, LOSSES.assign(ccy=np.where(LOSSES.index % 9, "EUR", "SEK")))).err


def test_a_totals_row_and_a_claim_number_of_any_name_are_found():
    claims = LOSSES.assign(tag=[f"K{number:05}" for number in LOSSES.index])
    claims = pd.concat([claims, claims[:60].assign(paid=claims["paid"] + 11)])
    assert drafted(POLICIES, claims)["claims"]["id"] == "tag"
    draft = drafted(POLICIES, pd.concat([LOSSES, pd.DataFrame({"paid": [LOSSES["paid"].sum()]})]))
    assert fitted(draft)["in_file"] == money(LOSSES["paid"])


def test_keys_of_other_names_payments_and_strays_are_worked_out():
    policies = POLICIES.assign(policy=POLICIES.index + 1).rename(columns={"policy": "NumPolice"})
    claims = LOSSES.assign(policy=LOSSES["policy"].str[1:].astype(int) + 1, claim_id=LOSSES.index + 1, deductible=150)
    claims = pd.concat([claims, claims[:40].assign(paid=10.0), claims[:3].assign(policy=[9001, 9002, 9003])])
    draft = drafted(policies, claims.rename(columns={"policy": "policy_no"}))
    assert draft["claims"] == {"path": "claims.csv", "match": {"NumPolice": "policy_no"}, "id": "claim_id"}
    found = fitted(draft)
    assert (found["in_file"][0], found["unmatched"]) == (len(LOSSES) + 3, money(LOSSES["paid"][:3]))
    assert "# perils: {column: cover}" in Path("config.yaml").read_text()


def test_renewals_are_told_apart_by_the_date_of_the_loss():
    start = pd.Timestamp("2022-01-01") + pd.to_timedelta(POLICIES.index % 300 + 365 * (POLICIES.index // 1000), "D")
    start = start.where(POLICIES.index < 1000, start[POLICIES.index % 1000] + pd.Timedelta(days=365))
    policies = POLICIES.assign(start=start, end=start + pd.Timedelta(days=365), number=POLICIES.index % 1000 + 70_000)
    claims = LOSSES.merge(policies[["policy", "number", "start"]])
    claims["loss_date"] = claims["start"] + pd.to_timedelta(claims.index * 37 % 365, "D")
    claims = claims.assign(
        reported=claims["loss_date"] + pd.Timedelta(days=20), paid=claims["paid"].mask(claims.index == 5, -30)
    )
    draft = drafted(policies.drop(columns=["policy", "exposure"]), claims[["number", "reported", "loss_date", "paid"]])
    assert draft["claims"] == {"path": "claims.csv", "match": ["number"], "date": "loss_date", "where": ["paid >= 0"]}
    assert (draft["exposure"], "on_unmatched" in draft) == ({"from": "start", "to": "end"}, False)
    assert fitted(draft)["set_aside"] == (1, -30)
    refused(
        *command(policies.drop(columns=["policy", "start", "end"]), claims[["number", "paid"]]), words=["several rows"]
    )


def test_files_that_do_not_join_are_refused():
    refused(*command(POLICIES, LOSSES.assign(policy=np.arange(len(LOSSES)))), words=["no column has the keys"])
    refused(*command(POLICIES, LOSSES.assign(policy=LOSSES["policy"].str.lower())), words=["Spell them alike"])
    refused(*command(POLICIES, LOSSES, "--claims", "age"), words=["--claims-file"])
