"""Portfolios with no overdispersion, no claims in places, aliased terms or extreme scales."""

import functools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from tests import oracle
from tests.support import EVERY, MIXED, RUN, cli, fit, fit_frame, motor, refused, saved, table_of, write

pytestmark = pytest.mark.usefixtures("no_table_layout")


@pytest.mark.parametrize("family", MIXED)
@pytest.mark.parametrize("method", ["mle", "em"])
def test_no_overdispersion_ends_at_the_poisson(family, method):
    fit({"claims": [0, 1, 1, 2]}, family=family, method=method)
    row = saved("comparison").iloc[0]
    assert (row["status"], row["log_likelihood"]) == ("boundary", pytest.approx(-4.693147, abs=1e-6))
    assert row["dispersion"] == (np.inf if family == "piga" else 0)
    assert np.isnan(row["dispersion_std_error"])
    assert np.isnan(saved("parameters")["std_error"][1])
    assert table_of("bonus-malus")["premium_index"].tolist() == pytest.approx([100] * 26, abs=1e-9)


@pytest.mark.parametrize("family", MIXED)
@pytest.mark.parametrize("base", ["calm", "wild"])
def test_one_level_without_overdispersion_ends_at_the_poisson_alone(family, base):
    wild = [0, 0, 0, 0, 1, 1, 2, 3, 6] * 5
    fit({"claims": wild}, family=family)
    alone = saved("comparison")["log_likelihood"].item()
    indices = table_of("bonus-malus")["premium_index"].tolist()
    data = {"claims": [0, 1, 1, 2, *wild], "kind": ["calm"] * 4 + ["wild"] * 45}
    output = fit(data, family=family, mean=["kind"], dispersion=["kind"], variables={"kind": {"base": base}})
    row = saved("comparison").iloc[0]
    table = table_of("bonus-malus").groupby("kind")["premium_index"].agg(list)
    assert (row["status"], row["log_likelihood"]) == ("boundary", pytest.approx(alone - 4.693147, abs=1e-6))
    assert 'no overdispersion in kind "calm"' in output.err
    assert table["calm"] == pytest.approx([100] * 26, abs=1e-9)
    assert table["wild"] == pytest.approx(indices, rel=1e-6)


@pytest.mark.parametrize(
    ("data", "keys", "expected"),
    [
        ({"claims": [0, 0, 0, 0, 0, 1, 3, 8]}, {"family": "nbi"}, {"log_likelihood": -12.131293}),
        (
            {"claims": [0, 0, 1, 2, 3]},
            {},
            {"global_deviance": 14.781955, "aic": 16.781955, "sbc": 16.391393, "residual_deviance": 7.176404},
        ),
        ({"claims": [1, 10], "years": [1, 10]}, {"exposure": "years"}, {"log_likelihood": -3.078562}),
    ],
)
def test_small_samples_keep_every_constant(data, keys, expected):
    fit(data, **keys)
    row = saved("comparison").iloc[0]
    assert row[list(expected)].to_dict() == pytest.approx(expected, abs=1e-6)
    assert row["family"] == "poisson" or row["dispersion"] == pytest.approx(4.0333, abs=5e-5)


def test_one_huge_count_among_zeros():
    output = fit({"claims": [0] * 99 + [50]}, family=EVERY)
    comparison = saved("comparison").set_index("model")
    assert (comparison["log_likelihood"] >= comparison["log_likelihood"]["poisson"]).all()
    assert comparison["status"]["piga"] == "boundary"
    assert comparison["residual_deviance"].isna().to_dict() == {name: name == "piga" for name in comparison.index}
    assert "piga: the likelihood is highest in a limit where the mean does not exist" in output.err
    assert "piga" not in set(saved("premiums")["model"])
    refused("predict", "data.csv", "--model", "piga", words=["mean does not exist"])
    assert comparison["status"]["zip"] == "converged"
    assert saved("premiums", "zip")["frequency"].item() == pytest.approx(0.5)


def test_an_additive_rate_of_zero_or_less_gets_no_premium():
    data = {"claims": [0, 0, 0, 0, 9, 30], "age": [1, 2, 3, 4, 5, 6]}
    output = fit(data, link="identity", mean=["age"], variables={"age": {"type": "numeric"}})
    assert saved("comparison")["status"].item() == "boundary"
    assert "additive rate is 0 or less" in output.err
    pd.DataFrame({"age": [-3, 1, 4]}).to_csv("new.csv", index=False)
    output = cli("predict", "new.csv", "--format", "csv")
    # With the rate 0 at age 1, the slope is the claims over the sum of (age - 1).
    assert output.table["premium"].tolist() == pytest.approx([np.nan, np.nan, 3 * 39 / 15], nan_ok=True)
    assert "2 rows got an empty premium" in output.err


@pytest.mark.parametrize("family", EVERY)
def test_with_one_rate_the_additive_fit_is_the_multiplicative_one_however_heavy_the_tail(family):
    data = {"claims": [0, 0, 0, 0, 0, 0, 1, 2, 9] * 3}
    fit(data, family=family, models={"log": {}, "identity": {"link": "identity"}})
    first, second = saved("comparison")["log_likelihood"]
    assert first == pytest.approx(second, abs=1e-3 if family == "piga" else 1e-7)  # piga's maximum is at infinity


def test_a_claim_free_level_of_the_dispersion_is_a_boundary_on_a_linear_scale_too():
    claims = [0, 0, 1, 2, 5] * 4
    fit({"claims": claims}, family="gpi")
    alone = saved("comparison")["log_likelihood"].item()
    fit({"claims": claims + [0] * 3, "kind": ["a"] * 20 + ["b"] * 3}, family="gpi", dispersion=["kind"])
    row = saved("comparison").iloc[0]
    assert (row["status"], row["log_likelihood"]) == ("boundary", pytest.approx(alone, abs=1e-6))


@pytest.mark.parametrize("claims", [[0, 1, 1, 1, 2, 2, 1, 0, 1, 3], [1, 1, 2, 9, 1, 14, 3, 1]])
def test_without_excess_zeros_the_inflated_families_end_at_the_nested_ones(claims):
    fit({"claims": claims}, family=["poisson", "nbi", "zip", "zinbi"])
    comparison = saved("comparison").set_index("model")
    assert comparison["status"][["zip", "zinbi"]].tolist() == ["boundary", "boundary"]
    assert comparison["log_likelihood"][["zip", "zinbi"]].tolist() == pytest.approx(
        comparison["log_likelihood"][["poisson", "nbi"]].tolist(), abs=1e-8
    )


def test_a_family_never_ends_below_one_that_is_nested_in_it():
    """From its own starts zinbi stops at a local maximum of -10.269, which is lower than zip's."""
    x = np.array([4, 8, 9, 9, 2, 8, 2, 4, 2, 3, 7, 6, 3, 8, 4, 0])
    claims = np.zeros(16, dtype=int)
    claims[[4, 14]] = 2, 6
    is_second_kind = np.arange(16) >= 7
    data = {"x": x, "kind": np.where(is_second_kind, "b", "a"), "claims": claims}
    fit(data, family="zinbi", mean=["x"], zero=["kind"], variables={"x": {"type": "numeric"}})

    def negative_log_likelihood(coefficients):
        zero = special.expit(coefficients[2] + coefficients[3] * is_second_kind)
        return -oracle.log_pmf("zip", claims, np.exp(coefficients[0] + coefficients[1] * x), zero=zero).sum()

    with np.errstate(all="ignore"):
        zip_maximum = -optimize.minimize(negative_log_likelihood, [0, 0.5, 2, 0]).fun
    assert zip_maximum == pytest.approx(-9.022, abs=5e-4)
    assert saved("comparison")["log_likelihood"].item() == pytest.approx(zip_maximum, abs=1e-6)


@pytest.mark.parametrize("claims", [[1] * 20 + [2], [0] * 950 + [1] * 50])
@pytest.mark.parametrize("family", ["gpi", "gpii"])
def test_underdispersed_fits_stay_inside_the_support_and_are_ranked_only_as_distributions(family, claims):
    output = fit({"claims": claims}, family=family)
    row = saved("comparison").iloc[0]
    mean = saved("premiums")["frequency"].item()
    zeta = 1 - 1 / row["dispersion"] if family == "gpii" else 1 - 1 / (1 + row["dispersion"] * mean)
    theta = mean * (1 - zeta)
    counts = np.arange(100)
    counts = counts[theta + zeta * counts > 0]
    total = (theta / (theta + zeta * counts) * stats.poisson.pmf(counts, theta + zeta * counts)).sum()
    assert counts[-1] >= max(claims)
    assert np.isnan(row["aic"]) == (abs(total - 1) > 1e-3) == ("miss a sum of 1" in output.err)


def test_a_slope_in_units_or_in_thousands_gives_the_same_premiums():
    frame = motor()
    premiums = []
    for unit in (1, 1000):
        value = (5000 + (frame["age"] - 18) * 8000) / unit
        fit(frame.assign(value=value), family=["nbi", "piga"], mean=["value"], dispersion=["value"])
        premiums.append(table_of("predict", "data.csv", "--model", "nbi", "--model", "piga")["premium"].tolist())
    assert premiums[0] == pytest.approx(premiums[1], rel=1e-8)


def test_five_cells_with_counts_in_the_thousands_converge():
    data = {"claims": [2100, 5400, 3300, 9800, 7100], "years": [2e4, 4e4, 3.5e4, 6e4, 8e4]}
    fit(data, exposure="years", family=[name for name in EVERY if not name.startswith("zi")])
    assert (saved("comparison")["status"] == "converged").all()
    assert "policy-years on average" in cli("bonus-malus").err


@functools.cache
def fit_without_rows(family, terms, claim_free_query):
    """Return the premiums and the log-likelihood of a fit that leaves out the rows that match the query."""
    rest = motor().query(f"not ({claim_free_query})")
    run = fit_frame(rest, family=family, mean=list(terms))
    return run.predict(rest)["premium"], run.comparison["log_likelihood"].item()


@pytest.mark.parametrize("family", ["poisson", "nbi", "pig", "gpii", "zip"])
@pytest.mark.parametrize(
    ("terms", "base", "claim_free_query"),
    [
        (["region", "use"], "North", "region == 'East'"),
        (["region", "use"], "East", "region == 'East'"),
        (["region*use"], "North", "region == 'East' and use == 'trade'"),
        (["region*use"], "North", "region == 'North' and use == 'private'"),
        (["region:use"], "North", "region == 'North' and use == 'private'"),
    ],
)
def test_a_claim_free_level_gets_no_rate_and_the_rest_is_fitted_exactly(family, terms, base, claim_free_query):
    frame = motor()
    keys = {"family": family, "exposure": "exposure", "mean": terms}
    is_claim_free = frame.eval(claim_free_query)
    expected_premiums, log_likelihood = fit_without_rows(family, tuple(terms), claim_free_query)
    output = fit(frame.assign(claims=frame["claims"] * ~is_claim_free), variables={"region": {"base": base}}, **keys)
    row = saved("comparison").iloc[0]
    premiums = table_of("predict", "data.csv")["premium"]
    assert (row["status"], row["log_likelihood"]) == ("boundary", pytest.approx(log_likelihood, abs=1e-7))
    region = claim_free_query.split("'")[1]
    assert all(words in output.err for words in (region, f"{frame['exposure'][is_claim_free].sum():.6g}", "`groups`"))
    assert premiums[is_claim_free].isna().all()
    assert premiums[~is_claim_free].tolist() == pytest.approx(expected_premiums.tolist(), rel=1e-6)
    for table, column in (("relativities", "relativity"), ("premiums", "premium")):
        assert saved(table)[column].isna().any()
        assert saved(table)[column].dropna().between(0.1, 10).all()


@pytest.mark.parametrize("cell", ["North:private", "East:private", "North:trade", "East:trade"])
def test_only_the_claim_free_cell_of_an_interaction_has_no_relativity(cell):
    frame = motor().assign(cell=lambda rows: rows["region"] + ":" + rows["use"])
    fit(frame.assign(claims=frame["claims"] * (frame["cell"] != cell)), mean=["region*use"])
    table = saved("relativities").fillna({"level": ""}).set_index("level")["relativity"]
    product = table[""] * np.prod([table[frame[name]].to_numpy() for name in ("region", "use", "cell")], axis=0)
    assert table.index[table.isna()].tolist() == [cell]
    assert product == pytest.approx(
        frame.groupby("cell")["claims"].transform("mean").mask(frame["cell"] == cell), nan_ok=True
    )


def test_only_the_claim_free_level_of_an_additive_tariff_has_no_amount():
    data = {"kind": list("aaabbcc"), "claims": [2, 2, 2, 0, 1, 0, 0]}
    fit(data, mean=["kind"], link="identity")
    # On the boundary, a Newton decrement of 1e-8 locates the maximum only to within its square root.
    assert saved("relativities")["relativity"].tolist() == pytest.approx([2, 0, -1.5, np.nan], abs=1e-4, nan_ok=True)


def test_a_rate_of_zero_is_empty_in_the_relativities_of_additive_and_inflated_tariffs_too():
    frame = motor().assign(claims=lambda rows: rows["claims"] * (rows["region"] != "East"))
    fit(frame, mean=["region"], link="identity")
    assert saved("relativities")["relativity"].isna().tolist() == [False, True, False, False]
    fit(frame, family="zip", zero=["region"], variables={"region": {"price_at": "East"}})
    assert np.isnan(saved("relativities")["relativity"].item())


@pytest.mark.parametrize("family", MIXED)
def test_one_fleet_does_not_hide_the_overdispersion_of_thousands_of_policies(family):
    claims = np.repeat([0, 1, 2, 3, 6000], [1700, 250, 100, 50, 1])
    years = np.repeat([1, 21_000], [2100, 1])
    fit({"claims": claims, "years": years}, family=family, exposure="years")
    # The negative binomial's maximum, by scipy, is -1419.469; at the Poisson there is a local maximum of -1515.829.
    assert saved("comparison")["log_likelihood"].item() > (-1419.470 if family == "nbi" else -1450)


def test_aliased_terms_are_named_and_left_out():
    frame = motor().assign(coast=lambda rows: rows["region"].map({"East": "yes"}).fillna("no"), one=7.5, same="x")
    fit(frame, mean=["region"])
    without_aliases = saved("comparison").iloc[0]
    output = fit(frame, mean=["region", "coast", "one", "same"])
    assert all(f'"{name}"' in output.err for name in ("coast", "one", "same"))
    assert saved("comparison")["parameters"].item() == len(saved("parameters")) == 3
    assert saved("comparison")["aic"].item() == pytest.approx(without_aliases["aic"])


def test_an_empty_interaction_cell_is_named_and_never_priced():
    frame = motor()
    output = fit(frame.query("region != 'East' or use != 'trade'"), mean=["region*use"])
    assert '"East:trade"' in output.err
    assert saved("comparison")["parameters"].item() == 5
    frame.to_csv("all.csv", index=False)
    refused("predict", "all.csv", words=['"East:trade" was not seen'])


@pytest.mark.parametrize(("text", "words"), [("claims\n0\n0\n", "no claims"), ("claims\n", "no rows"), ("", "no rows")])
def test_nothing_to_fit_is_refused(text, words):
    refused("fit", write(text), words=["data.csv", words])


@pytest.mark.parametrize("method", ["mle", "em"])
def test_a_failed_model_is_neither_ranked_nor_priced_and_the_rest_is_written(method):
    models = {"short": {"family": "pig", "max_iterations": 1, "method": method}, "whole": {"family": "nbi"}}
    output = fit(motor(), mean=["use"], models=models, code=1)
    short = saved("comparison", "short").iloc[0]
    assert short["status"] == "failed"
    assert short[["aic", "sbc", "rank", "log_likelihood"]].isna().all()
    assert "`max_iterations`" in output.err
    for table in (saved("premiums"), saved("relativities"), table_of("bonus-malus"), table_of("predict", "data.csv")):
        assert set(table["model"]) == {"whole"}
    refused("predict", "data.csv", "--run", RUN / "models" / "short.json", words=["its fit failed"])
