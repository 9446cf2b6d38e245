"""Claims are joined to their policies, and any claim that does not match is refused or accounted for."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ratefit
from tests.cost.book import CLAIMS, cost_account, count_and_total, on_rows, simulate, with_files
from tests.support import cli, refused, saved, write

pytestmark = pytest.mark.usefixtures("no_table_layout")

POLICIES, LOSSES = simulate(600)
DATED_POLICIES = {
    "policy": ["A", "A", "B", "C"],
    "start": ["2023-01-01", "2023-07-01", "2023-03-01", "2023-01-01"],
    "end": ["2023-07-01", "2024-07-01", "2024-03-01", None],
    "row": ["a1", "a2", "b", "c"],
}
DATED = {"exposure": {"from": "start", "to": "end", "until": "2024-12-31"}, "claims": {"date": "day"}, "mean": ["row"]}


def claims_by_level():
    return saved("descriptive").set_index("level")["claims"].iloc[1:].to_dict()


def dated_claims(*claims):
    """Return a claims file of (policy, day) pairs, with the amounts 100, 200 and so on."""
    rows = [(policy, day, 100.0 * number) for number, (policy, day) in enumerate(claims, 1)]
    return pd.DataFrame(rows, columns=["policy", "day", "paid"])


def test_a_claims_file_joined_to_several_files_gives_the_same_frequency_as_counts_on_the_rows(monkeypatch):
    expected = ratefit.fit({"claims": "claims", "family": "nbi", "mean": ["use"]}, on_rows(POLICIES, LOSSES)).parameters
    for number in range(3):
        POLICIES[number::3].to_parquet(f"part{number}.parquet")
    keys = {"data": "part*", "claims": {"match": {"policy": "Police"}}, "family": "nbi", "mean": ["use"]}
    run = ratefit.fit(keys, claims_file=LOSSES.rename(columns={"policy": "Police"}))
    pd.testing.assert_frame_equal(run.parameters, expected, rtol=1e-7)
    assert "severity" not in run.premiums


def test_a_date_picks_the_row_whose_period_holds_it():
    claims = dated_claims(
        ("A", "01/01/2023"), ("A", "30/06/2023"), ("A", "01/07/2023"), ("B", "29/02/2024"), ("C", "31/12/2024")
    )
    cli("fit", with_files(DATED_POLICIES, claims, **DATED))
    assert claims_by_level() == {"a1": 2, "a2": 1, "b": 1, "c": 1}

    late = pd.concat([claims, dated_claims(("B", "01/03/2024"), ("C", "01/01/2025"), ("Z", "01/05/2023"))])
    words = [
        "claims.csv, line 7",
        "outside the cover",
        "1 claim costing 100.00",
        "line 9",
        "no policy",
        "on_unmatched",
    ]
    refused("fit", with_files(DATED_POLICIES, late, **DATED), words=words)
    output = cli("fit", with_files(DATED_POLICIES, late, **DATED, on_unmatched="drop"))
    assert (cost_account()["unmatched"], cost_account()["set_aside"]) == ((2, 400), (1, 200))  # C's is after `until`
    assert "2 claims costing 400.00, or 19.0% of the cost" in output.err

    overlapping = DATED | {"exposure": DATED["exposure"] | {"inclusive": True}}
    refused(
        "fit",
        with_files(DATED_POLICIES, claims, **overlapping),
        words=["line 4", "data.csv, line 2; data.csv, line 3", "overlap"],
    )


def test_a_year_or_a_shared_date_tells_rows_apart():
    policies = {
        "policy": [7, 7, 8],
        "year": [2023, 2024, 2024],
        "row": list("abc"),
        "from": ["13/01/2023", "13/01/2024", "13/01/2024"],
    }
    claims = dated_claims((7.0, "2023-12-31"), (7.0, "2024-01-01"), (7.0, "2024-12-31"), (8.0, "2024-06-01"))
    cli("fit", with_files(policies, claims, claims={"date": "day", "year": "year"}, mean=["row"]))
    assert claims_by_level() == {"a": 1, "b": 2, "c": 1}
    claims["from"] = ["2023-01-13", "2023-01-13", "2024-01-13", "2024-01-13"]
    cli("fit", with_files(policies, claims, claims={"match": ["policy", "from"]}, mean=["row"]))
    assert claims_by_level() == {"a": 2, "b": 1, "c": 1}


def test_a_claim_with_two_rows_is_refused_even_under_drop_unless_where_leaves_one_out():
    twice = pd.concat([POLICIES, POLICIES[POLICIES["policy"] == LOSSES["policy"][0]].assign(use="void")])
    refused(
        "fit",
        with_files(twice, LOSSES, on_unmatched="drop"),
        words=["claims.csv, line 2", "matches 2 rows", "line 602"],
    )
    cli("fit", with_files(twice, LOSSES, where="use != void"))
    assert cost_account()["set_aside"] == (0, 0)


@pytest.mark.parametrize("respell", [str.lower, lambda key: key.replace("P0", "P"), lambda key: key.replace("P", "P-")])
def test_keys_spelt_another_way_are_refused_even_under_drop(respell):
    claims = LOSSES.assign(policy=LOSSES["policy"].mask(LOSSES.index == 4, LOSSES["policy"].map(respell)))
    refused(
        "fit",
        with_files(POLICIES, claims, on_unmatched="drop"),
        words=["line 6", f'"{LOSSES["policy"][4]}"', "Spell them"],
    )


def test_files_with_no_key_in_common_show_one_of_each():
    claims = LOSSES.assign(policy=LOSSES["policy"].str[1:])
    refused("fit", with_files(POLICIES, claims, on_unmatched="drop"), words=[f'"{claims["policy"][0]}"', '"P0000"'])


def test_long_keys_that_share_most_of_their_letters_stay_apart():
    def lengthen_keys(table):
        return table.assign(policy="Société générale d'assurance/" + table["policy"] + "/auto")

    cli("fit", with_files(lengthen_keys(POLICIES), lengthen_keys(LOSSES), mean=["power"]))
    assert claims_by_level() == on_rows(POLICIES, LOSSES).groupby("power")["claims"].sum().to_dict()


def test_payments_are_refused_until_id_says_what_they_are():
    claims = LOSSES.assign(ClaimNo=LOSSES.index + 5000)
    payments = pd.concat([claims.assign(paid=claims["paid"] + 70), claims.assign(paid=-70.0)])
    refused(
        "fit", with_files(POLICIES, payments), words=['"ClaimNo"', '"5000"', "line 2", "`id: ClaimNo`", "`id: none`"]
    )
    cli("fit", with_files(POLICIES, payments, claims={"id": "ClaimNo"}))
    assert (cost_account()["modelled"], cost_account()["nil"]) == (
        count_and_total(claims["paid"][claims["paid"] > 0]),
        ((claims["paid"] == 0).sum(), 0),
    )
    cli("fit", with_files(POLICIES, pd.concat([claims, claims]), claims={"id": "none"}))
    assert cost_account()["in_file"][0] == 2 * len(claims)


def test_a_limit_on_the_amount_of_payments_is_one_on_their_claims_total():
    claims = LOSSES.assign(ClaimNo=LOSSES.index)
    payments = pd.concat([claims.assign(paid=claims["paid"] + 70), claims.assign(paid=-70.0)])
    cli("fit", with_files(POLICIES, payments, claims={"id": "ClaimNo", "where": "paid > 100"}))
    large = claims["paid"] > 100
    assert (cost_account()["modelled"], cost_account()["set_aside"]) == (
        count_and_total(claims["paid"][large]),
        count_and_total(claims["paid"][~large]),
    )


def test_valuations_and_copies_taken_for_payments_are_warned_of():
    claims = LOSSES.assign(ClaimNo=LOSSES.index)
    keys = {"claims": {"id": "ClaimNo"}}
    later = pd.concat([claims, claims.assign(paid=claims["paid"] + 5)])
    assert "valuations" not in cli("fit", with_files(POLICIES, later, **keys)).err
    valued = later.rename(columns={"paid": "incurred"})
    assert "running total" in cli("fit", with_files(POLICIES, valued, **keys, amount="incurred")).err
    copied = pd.concat([claims, claims[claims["paid"] > 0][:9]])
    assert "repeats within its claim in 9 rows" in cli("fit", with_files(POLICIES, copied, **keys)).err


def test_the_parts_of_a_cost_are_added_up_in_a_file_and_on_the_row():
    def split(table):
        reserve = (table["paid"] * 0.4).round(2).where(table.index % 3 == 0)
        return table.assign(paid=table["paid"] - reserve.fillna(0), reserve=reserve)

    cli("fit", with_files(POLICIES, split(LOSSES), amount=["paid", "reserve"]))
    assert cost_account()["in_file"] == count_and_total(LOSSES["paid"])
    cli("fit", write(split(on_rows(POLICIES, LOSSES)), amount=["paid", "reserve"]))
    assert cost_account()["in_file"] == count_and_total(LOSSES["paid"])
    refused("fit", write(None, amount=["paid", "Paid"]), words=["twice"])


def test_cover_beyond_the_dates_of_the_claims_and_repeated_cover_are_warned_of():
    policies = POLICIES.drop(columns="exposure").assign(start="2023-01-01", end="2024-01-01")
    days = pd.Timestamp("2023-01-01") + pd.to_timedelta(LOSSES.index % 73 * 5, "D")
    claims = LOSSES.assign(day=days)
    keys = {"exposure": {"from": "start", "to": "end"}, "claims": {"date": "day"}}
    assert "too low" not in cli("fit", with_files(policies, claims, **keys)).err
    early = claims[claims["day"] <= "2023-10-18"]  # 74 of the 365 days are left
    assert "20% of the cover lies after the last claim" in cli("fit", with_files(policies, early, **keys)).err
    copies = pd.concat([policies, policies[~policies["policy"].isin(LOSSES["policy"])][:7]])
    assert "may count twice (7 such rows)" in cli("fit", with_files(copies, claims, **keys)).err


def test_the_amounts_of_claims_that_are_set_aside_are_accounted_for():
    claims = pd.concat([LOSSES, LOSSES[:2].assign(paid=[-40, None]), LOSSES[:1].assign(policy=None, paid=9)])
    line = len(LOSSES) + 2
    refused("fit", with_files(POLICIES, claims), words=[f"line {line + 1}", "empty"])
    refused(
        "fit",
        with_files(POLICIES, claims.dropna(subset="paid")),
        words=[f"line {line}", "-40 is negative", "`recoveries: net`"],
    )
    policies = POLICIES.assign(use=POLICIES["use"].mask(POLICIES.index < 50))
    keys = {"claims": {"where": "paid >= 0"}, "where": "age < 60", "on_missing": "drop", "mean": ["use"]}
    cli("fit", with_files(policies, claims, **keys, on_unmatched="drop"))
    joined = LOSSES.merge(policies)
    aside = joined["paid"][(joined["age"] >= 60) | joined["use"].isna()]
    assert cost_account()["set_aside"] == (len(aside) + 2, round(aside.sum() - 40, 2))
    assert (cost_account()["in_file"], cost_account()["unmatched"]) == (count_and_total(claims["paid"]), (1, 9))


def test_a_totals_row_is_not_a_claim_without_a_policy():
    claims = pd.concat([LOSSES, pd.DataFrame({"paid": [LOSSES["paid"].sum()]})])
    refused(
        "fit",
        with_files(POLICIES, claims, on_unmatched="drop"),
        words=["totals row", "`footer_rows: 1` under `claims`"],
    )


def test_a_count_that_disagrees_is_warned_of_and_others_are_not():
    counts = on_rows(POLICIES, LOSSES)["claims"].astype(int)
    consistent = {"n_claims": counts, "had_claim": counts.clip(upper=1), "prior_claims": counts[::-1].to_numpy()}
    assert "counts come from" not in cli("fit", with_files(POLICIES.assign(**consistent), LOSSES)).err
    stderr = cli("fit", with_files(POLICIES.assign(NbSin=counts + (POLICIES.index < 30)), LOSSES)).err
    assert f'"NbSin" totals {len(LOSSES) + 30}' in stderr
    assert "against data.csv" in stderr
    assert saved("descriptive")["claims"][0] == len(LOSSES)


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ({"claims": 0, "paid": 50}, ["cost without a claim"]),
        ({"claims": 1, "paid": -5}, ["-5", "is negative"]),
        ({"claims": 1, "paid": np.nan}, ["is empty"]),
    ],
)
def test_a_bad_amount_on_the_row_is_refused_with_its_lines(cells, words):
    rows = on_rows(POLICIES, LOSSES)
    rows.loc[[3, 40], list(cells)] = list(cells.values())
    refused("fit", write(rows, amount="paid"), words=[*words, 'line 5, column "paid"', "at 5, 42"])


def test_an_average_given_for_the_total_is_warned_of():
    rows = on_rows(*simulate()).assign(cost=lambda rows: rows["paid"] / rows["claims"])
    assert "average" in cli("fit", write(rows, amount="cost")).err
    assert "average" not in cli("fit", write(rows, amount="paid")).err


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"average_cost": 900}, ["`average_cost`", "Remove one"]),
        ({"amount": None, "severity": {"cap": 5}}, ["`severity`", "needs `amount`"]),
        ({"amount": "payd"}, ["`amount`", "claims.csv has no column", '"paid"']),
        ({"claims": {"date": "cover"}}, ["`claims.date`", "`year`"]),
        ({"claims": {"mach": "x"}}, ['"match"']),
        ({"claims": {"path": None}}, ["--claims-file"]),
        ({"weights": "age"}, ["`weights`", "cannot be matched"]),
        ({"family": "gamma"}, ["under `severity`"]),
        ({"severity": {"family": "poisson"}}, ["`severity.family`", "claim counts"]),
        ({"severity": {"mean": ["powr"]}}, ["`severity.mean`", '"power"']),
        ({"severity": {"tariff": "gama"}}, ["`severity.tariff`", '"gamma"']),
        ({"severity": {"method": "em"}}, ["only for claim counts"]),
        ({"cap": 100}, ["under `severity`"]),
        ({"perils": {"column": "cover", "models": {"glas": {}}}}, ['"glass"']),
        (
            {"perils": {"column": "cover", "models": {"glass": {"severity": {"mean": ["x"]}}}}},
            ["`perils.models.glass.severity.mean`"],
        ),
    ],
)
def test_invalid_config_keys_are_refused_with_their_location(keys, words):
    if "path" not in keys.get("claims", ()):
        words = ["config.yaml", *words]
    refused("fit", with_files(POLICIES, LOSSES, **keys), words=words)


def test_a_changed_claims_file_is_noticed_and_a_moved_one_is_found():
    Path("book").mkdir()
    with_files(POLICIES, LOSSES, claims=CLAIMS, output="run")
    for name in ("config.yaml", "data.csv", "claims.csv"):
        Path(name).rename(f"book/{name}")
    cli("fit", "book/config.yaml")
    Path("book").rename("moved")
    cli("diagnose", "moved/run")
    LOSSES[1:].to_csv("moved/claims.csv", index=False)
    refused("diagnose", "moved/run", words=["claims.csv", "has changed"])


def test_a_condition_on_a_cost_in_parts_is_on_their_sum():
    claims = {"policy": ["a", "a", "b", "b"], "paid": [0, 0, 50, 10], "reserve": [300, 0, -80, 30]}
    policies = {"policy": ["a", "b"]}
    keys = {"amount": ["paid", "reserve"]}
    refused("fit", with_files(policies, claims, **keys), words=['column "paid + reserve"', "`recoveries: net`"])
    cli("fit", with_files(policies, claims, **keys, claims={"where": "paid + reserve > 0"}))
    assert (cost_account()["modelled"], cost_account()["set_aside"]) == ((2, 340), (2, -30))
