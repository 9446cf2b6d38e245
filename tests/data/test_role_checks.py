"""A config written by hand gets a warning for a role that `init` would not have drafted. A correct one gets none."""

import numpy as np
import pandas as pd
import pytest

from tests.support import SAMPLES, fit, fit_frame, refused, saved, write


def book(size=3000):
    random = np.random.default_rng(0)
    years = np.where(random.random(size) < 0.3, 1, random.integers(1, 365, size) / 365)
    frame = pd.DataFrame({"exposure": years, "use": random.choice(["private", "taxi"], size, p=[0.9, 0.1])})
    return frame.assign(claims=random.poisson(years * np.where(frame["use"] == "taxi", 3, 0.1)))


def warnings(frame, **keys):
    return " ".join(fit_frame(frame, family="poisson", **keys).warnings)


@pytest.mark.parametrize(("unit", "per_year"), [("days", 365.25), ("months", 12)])
def test_exposure_in_another_unit_than_is_declared_is_warned_of(unit, per_year):
    frame = book().assign(exposure=lambda rows: np.ceil(rows["exposure"] * int(per_year)))
    assert (
        f"looks like {unit}, but the year that is priced is 1 unit of it. "
        f"If it is in {unit}, set `exposure_per_year: {per_year}`"
    ) in warnings(frame)
    assert "looks like" not in warnings(frame, exposure_per_year=per_year)
    assert "looks like years" in warnings(book(), exposure_per_year=per_year)


def test_a_term_that_is_known_only_after_a_claim_is_warned_of_and_a_strong_factor_is_not():
    frame = book()
    random = np.random.default_rng(1)
    has_claim = frame["claims"] > 0
    frame["paid"] = has_claim * random.gamma(2, 500, len(frame)) * (random.random(len(frame)) < 0.8)
    frame["injury"] = np.where(has_claim & (random.random(len(frame)) < 0.2), "yes", "no")
    frame["status"] = np.where(frame["injury"] == "yes", "written off", random.choice(["live", "lapsed"], len(frame)))
    for name in ("paid", "injury", "status"):
        assert f'"{name}" looks like an outcome' in warnings(frame, mean=["use", name])
    assert "outcome" not in warnings(frame, mean=["use"])
    frame["cause"] = np.where(has_claim, random.choice(["fire", "theft"], len(frame)), None)
    assert "Every record has a claim" in warnings(frame, mean=["cause"], on_missing="drop")


@pytest.mark.parametrize("name", ["canada", "malaysia"])
def test_tariff_cells_are_not_taken_for_amounts_days_or_subtotals(name):
    frame = pd.read_csv(SAMPLES / f"{name}.csv")
    assert "looks like" not in warnings(frame, mean=list(frame)[:-2])


def test_a_copy_of_the_exposure_as_the_offset_is_warned_of():
    frame = book().assign(days=lambda rows: rows["exposure"] * 365)
    assert "exposure counts twice" in warnings(frame, offset="days")


@pytest.mark.parametrize("above", [False, True])
def test_subtotals_with_no_label_are_found_by_their_sums(above):
    tables = []
    for branch, rows in book(300).round(3).groupby(np.arange(300) // 60):
        total = pd.DataFrame({"exposure": [rows["exposure"].sum().round(2)], "claims": rows["claims"].sum()})
        in_order = [total, rows] if above else [rows, total]
        tables += [table.assign(branch=branch) for table in in_order]
    frame = pd.concat(tables)
    refused("fit", write(frame, exposure="exposure"), words=[f"line {2 if above else 62}:", "subtotal", "5 such rows"])
    fit(None, data={"path": "data.csv", "footer_rows": 0}, exposure="exposure")
    assert saved("comparison")["n"].item() == 305


def test_a_total_above_the_records_is_refused():
    text = "use,years,claims\n,10,8\na,1,1\nb,2,3\nc,3,0\nd,4,4\n"
    refused("fit", write(text, exposure="years"), words=["line 2", "all the rows below"])


def test_subtotals_are_found_under_where_and_away_from_their_rows():
    cells = pd.read_csv(SAMPLES / "canada.csv")
    sums = cells.groupby("class", as_index=False)[["exposure", "claims"]].sum().assign(merit="All")
    frame = pd.concat([cells, sums])
    assert 'level "All" of "merit" has 50% of the claims' in warnings(frame, mean=["merit"])
    config = write(frame.sort_values("class", kind="stable"), exposure="exposure", where="class == 2")
    refused("fit", config, words=["line 11", "subtotal"])


def test_a_footer_that_sums_only_the_exposure_is_refused():
    frame = book(50)
    frame.loc[50] = {"exposure": frame["exposure"].sum()}
    refused("fit", write(frame, exposure="exposure", empty_claims="zero"), words=["line 52", "totals row"])
