"""Every kind of term and of tariff gives `predict`'s premium in every system, or none where `predict` gives none."""

import contextlib
import functools
import re
from itertools import product

import numpy as np
import pandas as pd
import pytest

import ratefit
from tests.cost.book import simulate
from tests.export.systems import DATABASES, SYSTEMS, assert_premiums, premiums, read_quotes
from tests.support import SHAPES, shaped_book

AWKWARD_LABELS = [
    "O'Neil; DROP TABLE policies",
    'say "no"',
    "Île-de-France",
    "a\\b %s ? :x",
    "=1+1",
    "-- x",
    "two\nlines",
    "(Other)",
]


def book():
    rows = shaped_book(2500, pair=0.6)
    random = np.random.default_rng(1)
    size = len(rows)
    rows = rows.assign(
        value=random.lognormal(9, 0.5, size).round(2),
        doors=random.integers(1, 8, size),
        year=random.integers(2019, 2024, size),
        start=pd.Timestamp("2019-01-01") + pd.to_timedelta(random.integers(0, 1800, size), "D"),
        fleet=random.random(size) < 0.3,
        litres=random.choice([1.0, 1.5, 2.0], size),
        discount=random.choice([0.7, 1.0], size),
        months=random.uniform(3, 12, size).round(1),
        gappy=random.choice([-1, 10, 20, 30, np.nan], size),
        colour=random.choice(["red", "blue", "?", None], size),
    )
    rows['l\'été "x"; y'] = random.choice(AWKWARD_LABELS, size)
    rows["claims"] = rows["claims"].mask(random.random(size) < 0.3, 0) + random.poisson(0.2 * (rows["use"] == "trade"))
    rows["paid"] = (rows["claims"] * random.gamma(2, 500, size) * (1 + rows["power"] / 10)).round(2)
    rows["rare"] = np.where((rows["claims"] == 0) & (rows.index % 20 == 0), "free", "usual")
    rows["season"] = rows["start"].dt.to_period("Y").dt.start_time
    return rows


BOOK = book()
DATES = {"type": "date"}
FACTOR = {"type": "factor"}
CASES = {
    "nested": {
        "mean": ["make", "make:town"],
        "variables": {"make": {"credibility": True}, "town": {"credibility": True}},
    },
    "factors": {
        "mean": ["make", "fleet", "litres", "doors", 'l\'été "x"; y', "use*power", "rare", "season"],
        "variables": {
            "make": {"groups": {"small": ["M0", "M1"], "large": ["M7", "M8"]}, "unseen": "small"},
            "litres": FACTOR,
            "doors": FACTOR | {"clip": [2, 5]},
            "power": {"bands": [4, 7, 10], "groups": {"ends": ["<4", ">=10"]}},
            "season": FACTOR,
        },
    },
    "curves": {
        "mean": ["age", "value*use", "x:power", "year", "age:value"],
        "offset": "discount",
        "exposure": "months",
        "exposure_per_year": 12,
        "rebalance": True,
        "average_cost": 1500,
        "family": "nbi",
        "dispersion": ["make", "doors"],
        "variables": {"age": {"spline": 4, "clip": [22, 75]}, "value": {"spline": 2, "transform": "log"}},
        "fixed": {"mean": {"year": 0.4}},
    },
    "dates": {
        "mean": ["trend", "bent", "calendar", "month", "period", "steps"],
        "variables": {
            "trend": {"column": "start", "type": "numeric"},
            "bent": {"column": "season", "spline": 2},
            "calendar": {"column": "start", "transform": "year", "clip": ["2020-03-01", None]},
            "month": {"column": "start", "transform": "month"},
            "period": {"column": "start", "bands": ["2020-02-29", "2021-03-01"]},
            "steps": {"column": "start", "smooth": True, "penalty": 300},
        },
    },
    "shapes": {
        "mean": ["age*power", "town*use", "make", "make:age", "value", "doors", "make:y", "litres"],
        "variables": SHAPES
        | {
            "power": {"smooth": "increasing"},
            "make": {"credibility": True, "base": "M3"},
            "value": {"smooth": True, "penalty": 500},
            "doors": {"bands": "auto"},
            "litres": {"groups": "auto"},
        },
    },
    "empty cells": {
        "data": {"missing": {"gappy": [-1], "colour": ["?"]}},
        "on_missing": "level",
        "mean": ["gappy*colour", "steps", "make", "town", "use"],
        "variables": SHAPES
        | {"gappy": {"bands": [15]}, "steps": {"column": "gappy", "smooth": True}, "use": {"unseen": "own"}},
    },
    "controls": {
        "mean": ["use*year", "age", "age:power", "make", "make:value"],
        "variables": {
            "year": FACTOR | {"price_at": 2023},
            "power": {"spline": 2, "price_at": 4},
            "value": {"smooth": True, "price_at": 9000},
        },
    },
    "additive": {
        "link": "identity",
        "mean": ["use", "age", "make"],
        "variables": {"make": {"credibility": True}},
        "offset": "discount",
    },
    "zero share": {"family": "zip", "mean": ["make", "age"], "zero": ["use", "power"], "rebalance": True},
    "constant zero share": {"family": "zinbi", "mean": ["use"]},
    "frequency and severity": {
        "amount": "paid",
        "mean": ["use", "age", "make"],
        "variables": SHAPES,
        "severity": {"mean": ["power", "make", "age"], "cap": 3000, "offset": "discount"},
        "rebalance": True,
    },
    "additive severity": {
        "amount": "paid",
        "mean": ["use"],
        "severity": {"link": "identity", "mean": ["power", "use"]},
    },
    "one rate": {},
}
# Each of these values is put into a policy of its own.
CHANGES = {
    "make": ["M99", "m1", "small", " M2 ", None],
    "town": ["T99", "t01", None],
    "use": ["hire", "OWN", None],
    "age": [5, 29.999, 30, 120, None],
    "power": [3.999, 0.95 - 0.25 + 3.3, -50, 1e3],
    "value": [0, -1, 1e-3, 1e7],
    "doors": [0, 3.5, 99],
    "litres": [1.25],
    "discount": [0, -1],
    "gappy": [15],
    "colour": ["green", "missing"],
    "start": pd.to_datetime(["2020-02-28", "2020-02-29", "2020-03-01", "2021-02-28", "2024-12-31", "1999-12-31", None]),
    "x": [None],
}


def unusual_policies():
    rows = [BOOK[:1].assign(**{name: value}) for name, values in CHANGES.items() for value in values]
    rows += [BOOK[:1].assign(town="new", x=x, y=y) for x, y in ((31, 42), (-9, 3), (900, 900), (None, 3))]
    return pd.DataFrame([row.iloc[0].to_dict() for row in rows])


def predict_one_by_one(run, rows):
    """Return the premiums of pricing each policy alone, with NaN for a policy that is refused."""
    premium = np.full(len(rows), np.nan)
    for row in range(len(rows)):
        with contextlib.suppress(ratefit.RatefitError):
            premium[row] = run.predict(rows[row : row + 1])["premium"].item()
    return premium


@pytest.fixture(scope="session")
def exported(tmp_path_factory):
    @functools.cache
    def exported(case):
        run = ratefit.fit({"claims": "claims", "family": "poisson"} | CASES[case], BOOK)
        return run, run.export(tmp_path_factory.mktemp("export"))

    return exported


@functools.cache
def policies_with_premiums(run, case):
    """Return the book and the unusual policies, with the premiums of `predict`."""
    unusual = unusual_policies()
    config_words = re.findall(r"\w+", repr(CASES[case]))
    # Only a change to a column that the config names can be refused. The rest are priced with the book.
    is_named = [name in config_words for name, values in CHANGES.items() for _ in values]
    new_town_count = len(unusual) - len(is_named)
    can_be_refused = np.array(is_named + [True] * new_town_count)
    together = pd.concat([BOOK, unusual[~can_be_refused]])
    separate = unusual[can_be_refused]
    return pd.concat([together, separate]), np.append(
        run.predict(together)["premium"], predict_one_by_one(run, separate)
    )


@pytest.mark.slow
@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("case", CASES)
def test_the_book_and_unusual_policies(exported, case, system):
    run, folder = exported(case)
    policies, expected = policies_with_premiums(run, case)
    if system == "tables":
        # The tables list only one spelling of a label, and cannot tell a misspelling from a new level.
        is_misspelt = policies[["make", "town", "use"]].isin(["m1", "t01", "OWN"]).any(axis=1).to_numpy()
        policies, expected = policies[~is_misspelt], expected[~is_misspelt]
    assert_premiums(system, folder, policies, expected)


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("case", CASES)
def test_the_quotes_as_text(exported, case, system):
    run, folder = exported(case)
    risks, expected = read_quotes(folder)
    assert_premiums(system, folder, risks, expected)
    if system == "tables":
        assert run.predict(folder / "quotes.csv")["premium"].tolist() == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize("database", DATABASES)
def test_a_cell_that_is_no_number_or_no_date_gives_null_and_not_an_error(exported, database):
    cells = {"age": ["40", "+4e1", "40.", "abc", "", "4-0", "4.0.0", "e5", "-", "40 years", "NaN", "inf", "1,5"]}
    cells["age"] += ["--40", "+-40", "1.2.3e1", "1e400", ".", ".e1", "4e", "4e1e1"]
    cells["start"] = [
        "2020-02-29",
        "2020-02-29 10:30:00",
        "2020-02-29T10:30",
        "2021-02-29",
        "2020-13-01",
        "soon",
        "2020-02-2x",
        "2020-02-29 or so",
    ]
    for case, column in (("curves", "age"), ("dates", "start")):
        run, folder = exported(case)
        rows = pd.concat([BOOK[:1]] * len(cells[column])).assign(**{column: cells[column]})
        # The first three cells are valid ways to write the same value.
        premium = run.predict(rows[:1])["premium"].item()
        assert_premiums(database, folder, rows, [premium] * 3 + [np.nan] * (len(rows) - 3))


def test_the_quotes_cover_every_level_and_both_sides_of_every_band_boundary(exported):
    risks = read_quotes(exported("factors")[1])[0]
    for name in ("make", "use", 'l\'été "x"; y'):
        assert set(risks[name]) >= set(BOOK[name])
    assert set(risks["power"]) == {"3", "4", "6", "7", "9", "10"}
    assert len(risks.groupby(["use", "power"])) >= 6
    assert set(risks["rare"]) == {"usual"}
    risks = read_quotes(exported("shapes")[1])[0]
    assert set(risks["age"]) == set(map(str, range(20, 80)))
    assert set(risks["town"]) == {*BOOK["town"], "a new level"}
    assert "a new level" not in set(risks.iloc[0])
    assert {"2020-02-28", "2020-02-29", "2021-02-28", "2021-03-01"} <= set(
        read_quotes(exported("dates")[1])[0]["start"]
    )


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.parametrize("model", ["poisson", "zip"])
def test_a_fit_with_separation_whose_tables_cancel(system, model):
    """Only a with x, and b with y, have claims. Under `zip`, only a has excess zeros."""
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"one": random.choice(["a", "b"], 600), "two": random.choice(["x", "y"], 600)})
    rows["claims"] = np.where(
        rows["one"] == "a", random.poisson(3, 600) * (random.random(600) < 0.5), 1 + rows.index % 2
    )
    keys = {"family": "zip", "mean": ["one"], "zero": ["one"], "variables": {"one": {"base": "b"}}}
    if model == "poisson":
        rows = rows.query("one == 'a' or two == 'y'").assign(
            claims=lambda frame: frame["claims"] * ((frame["one"] == "b") | (frame["two"] == "x"))
        )
        keys = {"family": "poisson", "mean": ["one", "two"]}
    run = ratefit.fit({"claims": "claims"} | keys, rows)
    folder = run.export("out")
    risks = pd.DataFrame({"one": list("aabb"), "two": list("xyxy")})
    assert "drift_1" in (folder / "tables/base.csv").read_text()
    assert_premiums(system, folder, risks, run.predict(risks)["premium"])


@pytest.fixture(scope="module")
def three_perils(tmp_path_factory):
    policies, claims = simulate()
    policies = policies.assign(
        limit=policies.index % 3 * 500.0,
        use=policies["use"].mask(policies["glass"].eq("no") & policies["age"].gt(60), "van"),
    )
    policies["since"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(policies.index % 9, "D")
    claims["cover"] = claims["cover"].mask(claims.index % 3 == 0, "théft")
    models = {"glass": {"where": ["glass == yes", "since >= 2020-01-03"], "family": "zip", "zero": ["use"]}}
    models["théft"] = {"where": ["limit > 0", "power not in [mid]", "age < limit"], "link": "identity"}
    config = {
        "claims": {"match": ["policy"]},
        "amount": "paid",
        "exposure": "exposure",
        "family": "poisson",
        "mean": ["use", "age"],
    }
    config |= {"severity": {"mean": ["power"]}, "perils": {"column": "cover", "models": models}, "rebalance": True}
    run = ratefit.fit(config, policies, claims_file=claims)
    unusual = policies[:12].assign(use="van", limit=[None, 500] * 6)
    expected = np.append(run.predict(policies)["premium"], predict_one_by_one(run, unusual))
    return run.export(tmp_path_factory.mktemp("export")), pd.concat([policies, unusual]), expected


@pytest.mark.parametrize("system", SYSTEMS)
def test_perils_with_their_covers(three_perils, system):
    assert_premiums(system, *three_perils)
    folder = three_perils[0]
    risks, expected = read_quotes(folder)
    assert "van" in set(risks["use"])
    assert_premiums(system, folder, risks, expected)


@pytest.fixture(scope="session")
def many_levels(tmp_path_factory):
    random = np.random.default_rng(0)
    level = np.arange(60_000) % 30_000
    rows = pd.DataFrame({"model": [f"M{code}" for code in level], "age": random.integers(20, 26, len(level))})
    rows["claims"] = random.poisson(np.exp(random.normal(0, 0.5, 30_000))[level] * rows["age"] / 20)
    variables = {"model": {"credibility": True}, "age": {"smooth": True}}
    run = ratefit.fit({"claims": "claims", "family": "poisson", "mean": ["model*age"], "variables": variables}, rows)
    rows.loc[0, "model"] = "new"
    return run.export(tmp_path_factory.mktemp("export")), rows, run.predict(rows)["premium"]


@pytest.mark.parametrize("system", SYSTEMS)
@pytest.mark.slow
def test_a_factor_with_thirty_thousand_levels(many_levels, system):
    assert_premiums(system, *many_levels)
    assert read_quotes(many_levels[0])[0]["model"].nunique() == 30_001


@pytest.mark.parametrize("database", DATABASES)
def test_cells_as_typed_columns_write_them(database):
    """Each pair is a cell as the fit had it, and as a decimal, a timestamp or another program gives it back."""
    pairs = {
        "doors": [("2", "2.0000"), ("10", "10.000"), ("2.5", "2.500")],
        "age": [("-1", "-1.000"), ("20", "20.00"), ("40", "40")],
        "season": [("2021-07-01", "2021-07-01T00:00:00"), ("2022-07-01", "2022-07-01 00:00:00+00")] * 2,
        "town": [("Z\u00fcrich", "Zu\u0308rich"), ("Bern", "Bern\n"), ("02", "02"), ("2A", "\u30002A")],
        "scale": [("0.500", "0.5"), ("1.000", "1.0"), ("1.250", "1.25")],
        "grade": [("A", "A\u2003"), ("B", "B\f"), ("B", "A-")],
        "fleet": [("TRUE", "VRAI"), ("FALSE", "false")],
    }
    random = np.random.default_rng(0)
    drawn = {name: random.choice(np.array(column_pairs), 600) for name, column_pairs in pairs.items()}
    fitted = pd.DataFrame({name: cells[:, 0] for name, cells in drawn.items()})
    typed = pd.DataFrame({name: cells[:, 1] for name, cells in drawn.items()})
    variables = {name: {"type": "factor", "unseen": column_pairs[1][0]} for name, column_pairs in pairs.items()}
    config = {"data": {"missing": {"age": [-1]}}, "claims": "claims", "family": "poisson", "on_missing": "level"}
    config |= {"mean": list(pairs), "variables": variables | {"age": {"bands": [30]}}}
    run = ratefit.fit(config, fitted.assign(claims=random.poisson(1, 600)))
    policies = pd.concat([typed, typed[:1].assign(town="2")])
    expected = run.predict(fitted)["premium"].tolist()
    assert_premiums(database, run.export("out"), policies, [*expected, np.nan])
    assert run.predict(typed.assign(doors=typed["doors"].astype(float)))["premium"].tolist() == expected


@pytest.mark.parametrize("database", DATABASES)
def test_a_cover_of_yes_and_no_that_was_loaded_as_a_boolean(database):
    policies, claims = simulate()
    run = fit_with_covers(policies, claims, {"glass": {"where": ["glass == yes"]}})
    typed = policies.assign(glass=policies["glass"] == "yes")
    expected = run.predict(policies)["premium"]
    assert_premiums(database, run.export("out"), typed, expected)
    assert run.predict(typed)["premium"].tolist() == expected.tolist()


@pytest.mark.parametrize("database", DATABASES)
def test_the_month_of_any_century(database):
    run = ratefit.fit(
        {"claims": "claims", "family": "poisson", "mean": ["start"], "variables": {"start": {"transform": "month"}}},
        BOOK,
    )
    days = ["1900-02-28", "1900-03-01", "2000-02-29", "2100-02-28", "2100-03-01", "2400-02-29", "9999-12-31"]
    expected = run.predict(pd.DataFrame({"start": [f"2020{day[4:]}" for day in days]}))["premium"]
    assert_premiums(database, run.export("out"), pd.DataFrame({"start": days}), expected)


def fit_with_covers(policies, claims, models, **keys):
    config = {"claims": {"match": ["policy"]}, "amount": "paid", "exposure": "exposure", "family": "poisson"}
    return ratefit.fit(config | keys | {"perils": {"column": "cover", "models": models}}, policies, claims_file=claims)


@pytest.fixture(scope="module", params=list(product(["start < end", "start < 20200105"], [[], ["start"]])), ids=str)
def ordered_dates(request, tmp_path_factory):
    condition, mean = request.param
    policies, claims = simulate()
    policies = policies.assign(start=[f"2020-01-0{1 + row % 9}" for row in policies.index], end="2020-01-05")
    run = fit_with_covers(policies, claims, {"glass": {"where": [condition]}}, mean=mean, variables={"start": DATES})
    folder = run.export(tmp_path_factory.mktemp("export"))
    return folder, policies, run.predict(policies), run.predict(folder / "quotes.csv")


@pytest.mark.parametrize("system", SYSTEMS)
def test_a_cover_that_orders_dates_without_naming_one(system, ordered_dates):
    folder, policies, priced, quotes = ordered_dates
    assert (priced["premium_glass"] > 0).tolist() == (policies["start"] < "2020-01-05").tolist()
    assert_premiums(system, folder, policies, priced["premium"])
    assert_premiums(system, folder, *read_quotes(folder))
    assert set(quotes["premium_glass"] > 0) == {True, False}


@pytest.mark.parametrize("database", DATABASES)
@pytest.mark.parametrize("sign", ["==", "!="])
def test_a_date_in_another_form_neither_gives_nor_denies_a_cover(database, sign, caplog):
    policies, claims = simulate()
    policies["wording"] = np.array(["15/01/2020", "15/07/2021", "none"])[policies.index % 3]
    run = fit_with_covers(policies, claims, {"glass": {"where": [f"wording {sign} 15/01/2020"]}})
    folder = run.export("out")
    expected = run.predict(policies)["premium"]
    assert 'Load "wording" (such as "15/01/2020") as dates' in caplog.text
    assert_premiums(database, folder, policies, expected.where(policies["wording"] == "none"))
    days = pd.to_datetime(policies["wording"], format="%d/%m/%Y", errors="coerce")
    assert_premiums(database, folder, policies.assign(wording=days), expected)


@pytest.fixture(scope="module", params=["%Y%m%d", "%d/%m/%Y"])
def code_for_no_date(request, tmp_path_factory):
    form = request.param
    code = pd.Timestamp("1900-02-01")
    typed = BOOK.assign(start=BOOK["start"].mask(BOOK.index % 7 == 0, code))
    written = typed.assign(start=typed["start"].dt.strftime(form))
    config = {"data": {"missing": {"start": [code.strftime(form)]}}, "claims": "claims", "family": "poisson"}
    config |= {"on_missing": "level", "mean": ["start"], "variables": {"start": DATES | {"bands": ["2021-01-01"]}}}
    group = np.where(typed["start"] == code, 2, typed["start"] >= "2021-01-01")
    expected = BOOK["claims"].groupby(group).transform("mean")
    return ratefit.fit(config, written).export(tmp_path_factory.mktemp("export")), typed, expected


@pytest.mark.parametrize("system", SYSTEMS)
def test_a_code_for_a_missing_date_is_recognised_in_a_date_column(system, code_for_no_date):
    folder, typed, expected = code_for_no_date
    assert premiums(system, folder, typed) == pytest.approx(expected.to_numpy(), rel=1e-7)


def test_the_quotes_test_each_of_two_covers_that_exclude_each_other():
    policies, claims = simulate()
    policies["product"] = np.where(policies.index % 2, "car", "van")
    claims["cover"] = claims["policy"].map(policies.set_index("policy")["product"])
    models = {name: {"where": [f"product == {name}", "age > 21", "age < 70"]} for name in ("car", "van")}
    run = fit_with_covers(policies, claims, models, mean=["power", "age"], variables={"age": {"bands": [30, 60]}})
    risks, expected = read_quotes(run.export("out"))
    for name in models:
        covered = risks[(risks["product"] == name) & (expected > 0)]
        assert set(covered["power"]) == set(policies["power"])
        assert set(covered["age"]) >= {"29", "30", "59", "60"}


@pytest.mark.parametrize("system", SYSTEMS)
def test_a_condition_of_cover_may_spell_its_column_in_another_case(system):
    policies, claims = simulate()
    run = fit_with_covers(policies, claims, {"glass": {"where": ["GLASS == yes"]}})
    folder = run.export("out")
    assert_premiums(system, folder, policies, run.predict(policies)["premium"])
    assert_premiums(system, folder, *read_quotes(folder))
