"""`init` finds the claim amounts and infers the join to a claims file, and the config that it drafts can be fitted."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml

from tests.cost.book import cost_account, count_and_total, on_rows, simulate
from tests.support import CONFIGS, cli, refused, saved

pytestmark = pytest.mark.usefixtures("no_table_layout")

POLICIES, LOSSES = simulate(2000)
ROWS = on_rows(POLICIES, LOSSES)


def init_command(policies, claims=None, *flags):
    """Write the files, and return the command line that drafts a config for them."""
    Path("config.yaml").unlink(missing_ok=True)
    policies.to_csv("book.csv", index=False)
    if claims is not None:
        claims.to_csv("claims.csv", index=False)
    return ["init", "book.csv", *(["--claims-file", "claims.csv"] if claims is not None else []), *flags]


def draft_config(*arguments):
    cli(*init_command(*arguments))
    return yaml.safe_load(Path("config.yaml").read_text())


def fit_draft(draft):
    """Fit a draft with the Poisson alone, which is quick, and return its cost account."""
    Path("quick.yaml").write_text(yaml.safe_dump(draft | {"family": "poisson", "output": "results/config"}))
    cli("fit", "quick.yaml")
    return cost_account()


def test_the_example_gives_pure_premiums_that_sum_to_the_claim_amounts_and_their_adjustments():
    cli("init", "--example")
    cli("fit", "cost.yaml", "--output", "results/config")
    paid = pd.read_csv("simulated_claims.csv")["paid"]
    premiums = saved("premiums", "nbi")
    steps = saved("adjustments").set_index("step")["total"]
    assert steps["reported"] == pytest.approx(paid.sum())
    assert premiums["premium"] @ premiums["exposure"] == pytest.approx(steps["premium"])
    shipped_config = (CONFIGS / "simulated_cost.yaml").read_text().replace("../sample_data/", "")
    assert Path("cost.yaml").read_text().endswith(shipped_config)


def test_the_total_is_chosen_over_its_average_and_its_parts_and_gets_a_cap():
    rows = ROWS.rename(columns={"paid": "incurred"})
    rows = rows.assign(
        avg_cost=rows["incurred"] / rows["claims"], paid=(rows["incurred"] * (0.3 + rows.index % 7 / 10)).round(2)
    )
    draft = draft_config(rows.assign(reserve=rows["incurred"] - rows["paid"]))
    assert (draft["amount"], draft["severity"]["mean"]) == ("incurred", ["use", "power", "age", "glass"])
    average_costs = (rows["incurred"] / rows["claims"]).dropna()
    assert 0.002 < (average_costs > draft["severity"]["cap"]).mean() < 0.012
    assert fit_draft(draft)["in_file"][1] == round(rows["incurred"].sum(), 2)


def test_init_asks_between_two_amount_columns_and_says_why_it_drafts_none():
    rows = ROWS.assign(cost_b=ROWS["paid"] * (0.5 + ROWS.index % 11 / 10))
    refused(*init_command(rows), words=['"paid", "cost_b"', "--amount"])
    assert draft_config(rows, None, "--amount", "cost_b")["amount"] == "cost_b"
    assert "amount" not in draft_config(rows, None, "--amount", "none")
    rows = ROWS.assign(paid=ROWS["paid"].mask(ROWS.index == ROWS["paid"].idxmax(), -5))
    draft = draft_config(rows, None, "--amount", "paid")
    assert (draft["amount"], draft["recoveries"]) == ("paid", "net")
    assert "amount" not in draft_config(rows.assign(paid=rows["paid"].mask(rows["claims"] == 1, "see file")))


def test_paid_and_reserve_are_added_and_any_other_amount_is_asked_about():
    parts = LOSSES.assign(
        paid=(LOSSES["paid"] * 0.75).round(2), reserve=(LOSSES["paid"] * (LOSSES.index % 5) / 9).round(2)
    )
    draft = draft_config(POLICIES, parts)
    assert draft["amount"] == ["paid", "reserve"]
    assert fit_draft(draft)["in_file"] == count_and_total(parts["paid"] + parts["reserve"])
    with_legal_costs = parts.rename(columns={"reserve": "legal_costs"})
    refused(*init_command(POLICIES, with_legal_costs), words=['--amount "paid+legal_costs"'])
    assert draft_config(POLICIES, with_legal_costs, "--amount", "paid+legal_costs")["amount"] == ["paid", "legal_costs"]
    assert 'also has amounts in "legal_costs"' in cli(*init_command(POLICIES, with_legal_costs, "--amount", "paid")).err
    assert (
        '"ccy" varies' in cli(*init_command(POLICIES, LOSSES.assign(ccy=np.where(LOSSES.index % 9, "EUR", "SEK")))).err
    )


def test_a_totals_row_and_a_claim_number_of_any_name_are_found():
    claims = LOSSES.assign(tag=[f"K{number:05}" for number in LOSSES.index])
    claims = pd.concat([claims, claims[:60].assign(paid=claims["paid"] + 11)])
    assert draft_config(POLICIES, claims)["claims"]["id"] == "tag"
    draft = draft_config(POLICIES, pd.concat([LOSSES, pd.DataFrame({"paid": [LOSSES["paid"].sum()]})]))
    assert fit_draft(draft)["in_file"] == count_and_total(LOSSES["paid"])


def test_keys_of_other_names_payments_and_unmatched_claims_are_inferred():
    policies = POLICIES.assign(policy=POLICIES.index + 1).rename(columns={"policy": "NumPolice"})
    claims = LOSSES.assign(policy=LOSSES["policy"].str[1:].astype(int) + 1, claim_id=LOSSES.index + 1, deductible=150)
    claims = pd.concat([claims, claims[:40].assign(paid=10.0), claims[:3].assign(policy=[9001, 9002, 9003])])
    draft = draft_config(policies, claims.rename(columns={"policy": "policy_no"}))
    assert draft["claims"] == {"path": "claims.csv", "match": {"NumPolice": "policy_no"}, "id": "claim_id"}
    account = fit_draft(draft)
    assert (account["in_file"][0], account["unmatched"]) == (len(LOSSES) + 3, count_and_total(LOSSES["paid"][:3]))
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
    draft = draft_config(
        policies.drop(columns=["policy", "exposure"]), claims[["number", "reported", "loss_date", "paid"]]
    )
    assert draft["claims"] == {"path": "claims.csv", "match": ["number"], "date": "loss_date", "reported": "reported"}
    assert draft["recoveries"] == "net"
    assert (draft["exposure"], "on_unmatched" in draft) == ({"from": "start", "to": "end"}, False)
    assert fit_draft(draft)["recoveries"] == (1, -30)
    refused(
        *init_command(policies.drop(columns=["policy", "start", "end"]), claims[["number", "paid"]]),
        words=["several rows"],
    )


def test_files_that_do_not_join_are_refused():
    refused(*init_command(POLICIES, LOSSES.assign(policy=np.arange(len(LOSSES)))), words=["no column has the keys"])
    refused(*init_command(POLICIES, LOSSES.assign(policy=LOSSES["policy"].str.lower())), words=["Spell them alike"])
    refused(*init_command(POLICIES, LOSSES, "--claims", "age"), words=["--claims-file"])
