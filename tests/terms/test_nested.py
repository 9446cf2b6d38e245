"""Nested random effects, each against the same model written with a column that joins the factors."""

import numpy as np
import pandas as pd
import pytest

from tests.support import fit_frame, notices_of

CREDIBILITY = {"credibility": True}


def nested_book(make_count):
    """Simulated. Each make has some of twelve trims, and each of those has up to two engines."""
    random = np.random.default_rng(make_count)
    make = random.integers(make_count, size=8000)
    trim, engine = (make + random.integers(5, size=len(make))) % 12, random.integers(2, size=len(make))
    effect = random.normal(0, 0.3, make_count)[make] + random.normal(0, 0.3, (make_count, 12))[make, trim]
    effect += random.normal(0, 0.2, (make_count, 12, 2))[make, trim, engine]
    frame = pd.DataFrame({"make": make, "trim": trim, "engine": engine}).map("L{:03}".format)
    return with_joined_columns(frame).assign(claims=random.poisson(np.exp(effect)))


def with_joined_columns(frame):
    return frame.assign(both=frame["make"] + frame["trim"], triple=frame["make"] + frame["trim"] + frame["engine"])


def fit_terms(frame, *terms, **variables):
    names = {name for term in terms for name in term.split(":")}
    return fit_frame(frame, family="poisson", mean=list(terms), variables=dict.fromkeys(names, CREDIBILITY) | variables)


@pytest.mark.parametrize("make_count", [8, 40, 90], ids=["few makes", "over 25 makes", "a sparse effect"])
def test_the_fit_is_that_of_a_joined_column(make_count):
    frame = nested_book(make_count)
    nested, joined = fit_terms(frame, "make", "make:trim"), fit_terms(frame, "make", "both")
    figures = ["exposure", "relativity", "lower", "upper", "credibility"]
    tables = nested.relativities.query("term == 'make:trim'"), joined.relativities.query("term == 'both'")
    assert tables[0][figures].to_numpy() == pytest.approx(tables[1][figures].to_numpy(), rel=1e-6)
    assert nested.terms["levels"].tolist()[1:] == [make_count, frame["both"].nunique()]

    # These are a known combination, a new combination of known levels, and a new make.
    quotes = pd.DataFrame({"make": ["L000", "L000", "new"], "trim": ["L001", "L009", "L001"], "engine": "L000"})
    limits = ["premium", "premium_lower", "premium_upper"]
    premiums = [run.predict(with_joined_columns(quotes), intervals=True)[limits].to_numpy() for run in (nested, joined)]
    assert premiums[0] == pytest.approx(premiums[1], rel=1e-6)


def test_three_levels_and_a_fixed_penalty():
    frame = nested_book(20)
    fixed = CREDIBILITY | {"penalty": 30}
    nested = fit_terms(frame, "make", "make:trim", "make:trim:engine", engine=fixed)
    joined = fit_terms(frame, "make", "both", "triple", triple=fixed)
    assert nested.terms["penalty"].tolist()[1:] == pytest.approx(joined.terms["penalty"].tolist()[1:], rel=1e-6)
    assert nested.predict(frame)["premium"].tolist() == pytest.approx(joined.predict(frame)["premium"].tolist())


def test_crossed_factors_and_too_large_a_table_keep_their_coarse_rows_and_say_so(monkeypatch):
    frame = nested_book(40)
    assert "joins" in notices_of(fit_terms(frame, "make", "trim", "make:trim"), "nested-levels-pooled")[0]
    monkeypatch.setattr("ratefit.limits.NESTED_CELLS", 100)
    assert notices_of(fit_terms(frame, "make", "make:trim"), "nested-levels-pooled")
