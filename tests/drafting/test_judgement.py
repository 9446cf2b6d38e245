"""`init` infers the right roles or asks the user, whatever the columns are called.

The books are simulated, apart from the public portfolios, which are named.
"""

from pathlib import Path
from string import ascii_lowercase

import numpy as np
import pandas as pd
import pytest
import yaml

import ratefit
from tests.support import cli, portfolio, public, refused, table_of

RATING_VARIABLES = ["region", "age", "power", "children", "bonus"]


def book(size=6000, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "region": random.choice(["East", "North", "South"], size),
            "age": random.integers(18, 85, size),
            "power": np.minimum(4 + random.poisson(3.5, size), 12),
            "children": random.poisson(0.7, size),
            "bonus": np.clip(random.normal(0.6, 0.25, size), 0.5, 1).round(2),
            "days": np.where(random.random(size) < 0.4, 365, random.integers(1, 365, size)),
        }
    )
    rate = 0.5 * frame["bonus"] * np.exp(0.4 * (frame["region"] == "South") - 0.005 * frame["age"])
    frame["claims"] = random.poisson(rate * frame["days"] / 365)
    return frame.assign(exposure=frame.pop("days") / 365)


def draft_config(frame, *flags, **options):
    frame.to_csv("book.csv", index=False, **options)
    Path("config.yaml").unlink(missing_ok=True)
    cli("init", "book.csv", *flags)
    return yaml.safe_load(Path("config.yaml").read_text())


def assert_init_asks(frame, *words):
    frame.to_csv("book.csv", index=False)
    Path("config.yaml").unlink(missing_ok=True)
    return refused("init", "book.csv", words=words)


def anonymise(frame):
    """Return the frame with meaningless column names in reverse order, and the original of each new name."""
    names = {f"x{ascii_lowercase[position % 26]}{position}": name for position, name in enumerate(frame)}
    return frame.set_axis(list(names), axis=1).iloc[:, ::-1], names


def fit_draft_as_poisson(**keys):
    return ratefit.fit(yaml.safe_load(Path("config.yaml").read_text()) | {"family": "poisson"} | keys)


def with_leaks(frame):
    """Return the book with identifiers, outcomes, premiums and other forms of the exposure added."""
    random = np.random.default_rng(1)
    claims = frame["claims"]
    size = len(frame)
    cost = np.where(claims > 0, random.gamma(2, 700, size).round(2), 0)
    annual = (300 * frame["bonus"] * (1 + frame["power"] / 10) * np.exp(-0.01 * frame["age"])).round(2)
    start = pd.Timestamp("2022-01-01") + pd.to_timedelta(random.integers(0, 365, size), "D")
    return frame.assign(
        number=random.permutation(size) * 2 + 10_000,
        reference=[f"MOT/{number:07d}" for number in random.permutation(size)],
        had_one=(claims > 0) * 1,
        injuries=random.binomial(claims, 0.3),
        cost=cost,
        mean_cost=np.where(claims > 0, cost / claims.clip(1), np.nan),
        rate=claims / frame["exposure"],
        cause=np.where(claims > 0, random.choice(["collision", "theft"], size), None),
        reported=(start + pd.Timedelta(days=9)).where(claims > 0),
        start=start,
        time_in_days=(frame["exposure"] * 365).round(),
        log_time=np.log(frame["exposure"]),
        whole_year=np.where(frame["exposure"] == 1, "Y", "N"),
        annual_premium=annual,
        earned_premium=(annual * frame["exposure"]).round(2),
        bonus_then=(frame["bonus"] * np.where(claims > 0, 1.25, 0.95)).round(3),
        lifetime=claims + random.poisson(0.4, size),
    )


@pytest.mark.parametrize("anonymous", [False, True])
def test_roles_are_found_and_all_that_leaks_is_left_out_with_a_reason(anonymous):
    frame = with_leaks(book()).drop(columns="injuries" if anonymous else [])
    frame, names = anonymise(frame) if anonymous else (frame, {name: name for name in frame})
    draft = draft_config(frame)
    assert (names[draft["claims"]], names[draft["exposure"]]) == ("claims", "exposure")
    assert sorted(names[name] for name in draft["mean"]) == sorted(RATING_VARIABLES)
    text = Path("config.yaml").read_text()
    left_out = set(names) - {*draft["mean"], draft["claims"], draft["exposure"]}
    assert all(f"#   {name}: " in text for name in left_out)


@pytest.mark.parametrize(
    ("claims", "exposure"),
    [
        ("NB_SIN", "DUREE"),
        ("AnzahlSchäden", "Jahreseinheiten"),
        ("num_siniestros", "tiempo"),
        ("Clm_Count", "Exp_weights"),
        ("liczba szkód", "czas"),
        ("事故件数", "経過期間"),
        ("y", "t"),
    ],
)
def test_a_year_or_an_age_is_never_the_exposure_in_any_language(claims, exposure):
    frame = book().rename(columns={"claims": claims, "exposure": exposure})
    frame.insert(0, "policy_year", 2019 + frame.index % 4)
    frame.insert(0, "policy_duration", frame.index % 17)
    frame.insert(0, "exposure_year", 2020 + frame.index % 3)
    draft = draft_config(frame)
    assert (draft["claims"], draft["exposure"]) == (claims, exposure)
    assert draft["variables"]["policy_year"] == {"type": "factor", "unseen": 2022}


@pytest.mark.parametrize(
    ("per_year", "in_whole_units"), [(365.25, True), (12, True), (12, False), (52, True), (100, True)]
)
def test_the_range_of_the_exposure_gives_its_unit(per_year, in_whole_units):
    frame = book()
    time = frame.pop("exposure") * int(per_year)
    frame["t"] = np.ceil(time) if in_whole_units else time
    assert draft_config(frame)["exposure_per_year"] == per_year
    frequency = frame["claims"].sum() / frame["t"].sum() * per_year
    assert fit_draft_as_poisson(mean=[]).premiums["frequency"].item() == pytest.approx(frequency)


@pytest.mark.parametrize(("style", "inclusive"), [("%Y-%m-%d", False), ("%d/%m/%Y", True), ("%Y%m%d", True)])
def test_exposure_is_taken_from_the_dates_of_cover(style, inclusive):
    frame = book()
    days = (frame.pop("exposure") * 365).round()
    start = pd.Timestamp("2021-01-01") + pd.to_timedelta(frame.index % 300, "D")
    born = start - pd.to_timedelta(frame.pop("age") * 365 + frame.index % 200, "D")
    dates = {"birth": born, "a": start, "b": start + pd.to_timedelta(days - inclusive, "D")}
    draft = draft_config(frame.assign(**{name: pd.Series(values).dt.strftime(style) for name, values in dates.items()}))
    assert draft["exposure"] == {"from": "a", "to": "b"} | ({"inclusive": True} if inclusive else {})
    assert draft["mean"] == ["region", "power", "children", "bonus", "birth"]
    assert fit_draft_as_poisson().record["data"]["exposure"] == pytest.approx(days.sum() / 365.25)


def test_two_plausible_counts_are_named_with_the_flag_that_chooses():
    frame = book().rename(columns={"claims": "claims_liability"})
    frame["claims_own_damage"] = np.random.default_rng(2).poisson(0.2 * frame["exposure"])
    assert_init_asks(frame, '"claims_liability", "claims_own_damage"', "--claims")
    draft = draft_config(frame, "--claims", "claims_own_damage")
    assert (draft["claims"], draft["mean"]) == ("claims_own_damage", RATING_VARIABLES)
    assert (
        draft_config(frame.assign(all_claims=frame.iloc[:, -1] + frame["claims_liability"]))["claims"] == "all_claims"
    )


def test_two_plausible_exposures_are_named_with_the_flag_that_chooses():
    frame = book().rename(columns={"exposure": "earned_exposure"})
    frame["written_exposure"] = np.minimum(1, frame["earned_exposure"] + np.arange(len(frame)) % 200 / 365)
    assert_init_asks(frame, '"earned_exposure"', '"written_exposure"', "--exposure")
    draft = draft_config(frame, "--exposure", "earned_exposure")
    assert (draft["exposure"], draft["mean"]) == ("earned_exposure", RATING_VARIABLES)
    assert "exposure" not in draft_config(frame, "--exposure", "1")


def test_a_count_with_no_evidence_is_asked_about_and_past_claims_may_be_a_rating_variable():
    frame = book().drop(columns="exposure")
    assert_init_asks(frame.drop(columns="claims"), '"children"', "--claims")
    assert_init_asks(frame.rename(columns={"claims": "k"}), '"children", "k"', "--claims")
    frame["paid"] = frame["claims"] * 950.5
    assert draft_config(frame.rename(columns={"claims": "k", "paid": "z"}), "--amount", "z")["claims"] == "k"
    draft = draft_config(frame.rename(columns={"children": "prior_claims"}))
    assert (draft["claims"], "prior_claims" in draft["mean"]) == ("claims", True)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        (["--claims", "clams"], ["--claims", 'Did you mean "claims"']),
        (["--claims", "bonus"], ["--claims", "whole number"]),
        (["--exposure", "region"], ["--exposure", "positive numbers"]),
        (["--exposure", "age..power"], ["--exposure", "dates"]),
        (["--claims", "claims", "--amount", "claims"], ["--amount", "claim count"]),
    ],
)
def test_a_flag_that_names_the_wrong_kind_of_column_is_refused(flags, words):
    book(300).to_csv("book.csv", index=False)
    refused("init", "book.csv", *flags, words=words)


def test_an_untidy_book_fits_unedited_and_the_draft_says_what_it_did():
    frame = book(1500).astype(object)
    frame.loc[:9, "region"] = None
    frame.loc[10:19, "region"] = "north"
    frame.loc[20:29, "age"] = 999
    frame.loc[30:39, "age"] = "unknown"
    frame.loc[40:49, "bonus"] = "#N/A"
    # The 15 rows from here on cannot be fitted.
    frame.loc[50:52, ["exposure", "claims"]] = [0, 2]
    frame.loc[53:54, "exposure"] = -0.25
    frame.loc[55:58, "exposure"] = None
    frame.loc[59:63, "claims"] = None
    frame.loc[64, "claims"] = -1
    draft = draft_config(frame, sep=";")
    text = Path("config.yaml").read_text()
    assert draft["data"]["missing"] == {"age": ["unknown", "999"], "bonus": ["#N/A"]}
    assert draft["variables"]["region"]["groups"] == {"North": ["North", "north"]}
    assert "leaves out 3 rows with no exposure, and their 6 claims" in text
    assert "leaves out 1 row with a negative claim count" in text
    assert draft["reversals"] == "net"
    assert table_of("fit", "config.yaml")["n"].tolist() == [1500 - 15] * 5


def test_a_count_that_is_never_0_has_its_empty_cells_taken_as_no_claim():
    frame = book(800)
    assert draft_config(frame.assign(claims=frame["claims"].replace(0, np.nan)))["empty_claims"] == "zero"
    frequency = frame["claims"].sum() / frame["exposure"].sum()
    assert fit_draft_as_poisson(mean=[]).premiums["frequency"].item() == pytest.approx(frequency)


def test_a_panel_gets_its_policy_and_a_join_to_claims_is_stopped():
    frame = book(3000).assign(k=lambda rows: rows.index // 3 * 7 + 500, p=lambda rows: 2021 + rows.index % 3)
    draft = draft_config(frame)
    assert (draft["policy"], draft["variables"]["p"]["unseen"], "k" in draft["mean"]) == ("k", 2023, False)
    frame = book().rename_axis("policy").reset_index()
    joined = frame.loc[frame.index.repeat(frame["claims"].clip(1))].assign(
        claims=lambda rows: rows["claims"].clip(0, 1)
    )
    assert_init_asks(joined, '"policy" repeats only on rows with a claim')


def test_tariff_cells_have_the_exposure_that_claims_are_in_proportion_to():
    frame = public("MASS", "Insurance")
    frame["Payment"] = (frame["Claims"] * np.random.default_rng(0).gamma(9, 30, 64)).round()
    frame["Mean"] = (frame["Payment"] / frame["Claims"]).round(1)
    frame, names = anonymise(frame)
    draft = draft_config(frame, "--claims", "xf5", "--amount", "xg6")
    assert names[draft["exposure"]] == "Holders"
    assert sorted(map(names.get, draft["mean"])) == ["Age", "District", "Group"]


# Each portfolio has its claim count, its exposure, and the other columns that must not be rating variables.
BOOKS = {
    "australian_motor": ("numclaims", "exposure", "claimcst0"),
    "belgian_motor": ("nclaims", "expo", "id claim amount average"),
    "french_motor": ("ClaimNb", "Exposure", "IDpol"),
    "swedish_motorcycle": ("antskad", "duration", "skadkost"),
    "motor_panel": ("numclaims", None, "policyID"),
    "wisconsin_property": ("Freq", None, "PolicyNum y LnCoverage lnDeduct"),
}


@pytest.mark.parametrize(
    ("name", "anonymous"), [*((name, False) for name in BOOKS), *((n, True) for n in list(BOOKS)[:4])]
)
@pytest.mark.slow
def test_the_public_portfolios_are_drafted_correctly_with_their_names_or_without(name, anonymous):
    claims, exposure, left_out = BOOKS[name]
    frame = pd.read_csv(portfolio(name))
    frame = frame[:: 7 if name == "french_motor" else 1].drop(columns="postcode", errors="ignore")
    frame, names = anonymise(frame) if anonymous else (frame, {name: name for name in frame})
    draft = draft_config(frame)
    assert (names[draft["claims"]], names.get(draft.get("exposure"))) == (claims, exposure)
    assert set(names.values()) - {claims, exposure, *map(names.get, draft["mean"])} == set(left_out.split())
    assert fit_draft_as_poisson().ok


@pytest.mark.slow
def test_a_public_book_with_no_claim_count_is_asked_about():
    refused("init", portfolio("perils_policies"), words=["--claims"])


def test_a_number_that_a_factor_already_bands_is_smooth_and_leaves_no_cell_without_a_rate():
    frame = (
        book().drop(columns="children").assign(density=np.exp(np.random.default_rng(3).normal(6, 2, 6000)).round() + 1)
    )
    frame["area"] = pd.cut(frame["density"], [0, 50, 500, 5000, np.inf], labels=list("ABCD"))
    assert draft_config(frame)["variables"]["density"] == {"smooth": True}
    assert fit_draft_as_poisson().warnings == []


@pytest.mark.parametrize("name", ["schadevrije_jaren", "claims_x"])
def test_a_count_named_for_claims_is_not_chosen_unless_it_grows_with_the_exposure(name):
    draft = draft_config(book().rename(columns={"claims": "k", "children": name}))
    assert (draft["claims"], name in draft["mean"]) == ("k", True)


def test_tariff_cells_keep_their_factors_though_a_few_have_no_claim():
    random = np.random.default_rng(0)
    frame = pd.MultiIndex.from_product([range(10), list("abcdef"), range(10)], names=list("pqr")).to_frame(index=False)
    frame["exposure"] = random.lognormal(5, 1, 600).round(1)
    frame["claims"] = random.poisson(0.1 * frame["exposure"])
    assert 3 < (frame["claims"] == 0).sum() < 15
    assert draft_config(frame)["mean"] == list("pqr")


def test_cover_with_no_end_is_asked_about_and_then_cut_off_at_the_latest_date():
    frame = book().assign(
        start_date=lambda rows: pd.Timestamp("2024-12-31") - pd.to_timedelta(rows.index % 700 + 1, "D")
    )
    frame["end_date"] = frame["start_date"] + pd.to_timedelta((frame.pop("exposure") * 700).round(), "D")
    frame["end_date"] = frame["end_date"].where(frame["end_date"] <= "2024-12-31")
    assert_init_asks(frame, '"start_date..end_date"', "--exposure")
    assert draft_config(frame, "--exposure", "start_date..end_date")["exposure"]["until"] == "2024-12-31"
    days = (frame["end_date"].fillna(pd.Timestamp("2024-12-31")) - frame["start_date"]).dt.days
    assert fit_draft_as_poisson().record["data"]["exposure"] == pytest.approx(days.sum() / 365.25)


def test_a_row_for_each_month_is_a_twelfth_of_a_year():
    frame = book().drop(columns="exposure").assign(member=lambda rows: rows.index // 12)
    draft_config(frame.assign(when=[f"2023-{row % 12 + 1:02d}" for row in frame.index]))
    assert fit_draft_as_poisson(mean=[]).premiums["frequency"].item() == pytest.approx(12 * frame["claims"].mean())


def test_a_tenure_that_claims_are_in_proportion_to_is_asked_about():
    assert_init_asks(book().rename(columns={"exposure": "policy_tenure"}), '"policy_tenure"', "--exposure")
