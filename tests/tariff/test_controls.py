"""The effects of control variables are shown, and a rate table that extrapolates wildly gets a warning."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

from tests.figures.matching import assert_sentence
from tests.support import RUN, cli, fit, fit_frame, motor, saved


def book_with_trend():
    frame = motor(900).assign(year=2021 + np.arange(900) % 4)
    return frame.assign(claims=np.random.default_rng(0).poisson(frame["exposure"] * 1.2 ** (frame["year"] - 2021)))


@pytest.mark.parametrize("kind", ["factor", "numeric"])
@pytest.mark.usefixtures("no_pictures")
def test_the_trend_that_a_control_takes_out_is_shown(kind):
    frame = book_with_trend()
    year = {"type": kind, "price_at": 2024} | ({"base": 2021} if kind == "factor" else {})
    result = fit(frame, exposure="exposure", mean=["use", "year"], variables={"year": year})
    term = "C(year, Treatment(2024))" if kind == "factor" else "I(year - 2024)"
    reference = smf.poisson(f"claims ~ use + {term}", frame, exposure=frame["exposure"]).fit(disp=False)
    expected = np.exp(np.c_[reference.params, reference.conf_int()][2:])
    table = saved("controls")
    assert table[["relativity", "lower", "upper"]].dropna().to_numpy() == pytest.approx(expected, rel=1e-5)
    priced_over_actual = (
        reference.predict(frame.assign(year=2024), exposure=frame["exposure"]).sum() / frame["claims"].sum()
    )
    assert table["relativity"].iloc[-1] == pytest.approx(1 / priced_over_actual)

    cli("report")
    for text in (result.out, (RUN / "report.html").read_text()):
        assert_sentence(text, "raises the claim frequency by {}% from its average", 100 * (priced_over_actual - 1))
        assert f"{expected[0, 0]:.4f}" in text
    sheet = pd.read_excel(RUN / "tariff.xlsx", "Controls", header=1, engine="openpyxl")
    assert sheet["relativity"].tolist() == pytest.approx(table["relativity"].tolist())


def test_a_product_of_splines_is_warned_of_where_it_has_no_records():
    random = np.random.default_rng(0)
    age = random.uniform(18, 80, 2000)
    frame = pd.DataFrame(
        {"age": age, "licence": age - 17 - random.uniform(0, 1, 2000), "claims": random.poisson(0.3, 2000)}
    )
    fit(frame, mean=["age*licence"], variables={"age": {"spline": 2}, "licence": {"spline": 2}})
    table = saved("relativities").query("term == 'age:licence'")
    worst = table.iloc[np.abs(np.log(table["relativity"].clip(1e-320))).argmax()]
    assert not 1e-4 < worst["relativity"] < 1e4
    result = cli("predict", "data.csv")
    assert f'"age:licence" has a relativity of {worst["relativity"]:.2g} at' in result.err
    assert "times the highest in the fit" not in result.err
    pd.DataFrame({"age": [45, 50], "licence": [5, 32.5]}).to_csv("new.csv", index=False)
    assert "1 row got a claim frequency over 10 times the highest in the fit" in cli("predict", "new.csv").err


def test_a_sound_spline_is_not_warned_of_but_a_base_rate_at_year_zero_is():
    assert fit_frame(motor(), family="nbi", mean=["age", "use"], variables={"age": {"spline": 4}}).warnings == []
    run = fit_frame(book_with_trend(), family="poisson", mean=["year"], variables={"year": {"type": "numeric"}})
    assert "is for slopes at 0, far from any record" in run.warnings[0]
