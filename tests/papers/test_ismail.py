"""Ismail and Jemain (2007), recomputed at full precision."""

import pytest

from tests.support import CONFIGS, SAMPLES, cli, read, reference, table_of

FITS = reference("ismail_fits")
COEFFICIENTS = reference("ismail_coefficients")
FOUR_FIGURES = 5e-5


@pytest.mark.parametrize(("case", "link"), FITS[["case", "link"]].drop_duplicates().to_numpy())
def test_fits_coefficients_and_standard_errors_match_to_four_figures(case, link):
    config = CONFIGS / (f"{case}_additive.yaml" if link == "identity" else f"{case}.yaml")
    comparison = table_of("fit", config, "--output", "run").set_index(["family", "method"]).sort_index()
    parameters = read("run/parameters.csv").query("parameter == 'mean'").fillna({"level": ""})
    for _, reference_fit in FITS[(FITS["case"] == case) & (FITS["link"] == link)].iterrows():
        fitted = comparison.loc[reference_fit["family"], reference_fit["method"]]
        figures = reference_fit[["dispersion", "log_likelihood", "residual_deviance", "pearson_chi2"]].dropna()
        assert fitted[figures.index].to_dict() == pytest.approx(figures.to_dict(), rel=FOUR_FIGURES)
        keys = ["case", "link", "family", "method"]
        printed = COEFFICIENTS[(COEFFICIENTS[keys] == reference_fit[keys]).all(axis=1)].fillna({"level": ""})
        both = printed.merge(parameters[parameters["model"] == fitted["model"]], "outer", ["term", "level"])
        assert both["estimate_y"].tolist() == pytest.approx(both["estimate_x"].tolist(), rel=FOUR_FIGURES)
        assert both["std_error"].tolist() == pytest.approx(both["expected_std_error"].tolist(), rel=FOUR_FIGURES)


def test_the_reference_is_complete():
    assert (len(FITS), len(COEFFICIENTS)) == (33, 308)


def test_anova_gives_table_5():
    table = table_of("anova", CONFIGS / "malaysia_anova.yaml", "--model", "main_effects", "--interactions")
    added = table[table["stage"] != "tried"]
    tried = table[table["stage"] == "tried"].set_index("term")
    assert added["residual_deviance"].round().tolist() == [2202, 1924, 997, 522, 369, 358]
    assert added["residual_df"].tolist() == [232, 231, 229, 226, 222, 221]
    assert added["statistic"][1:].tolist() == pytest.approx((-added["residual_deviance"].diff()[1:]).tolist())
    assert len(tried) == 10
    assert tried.loc["vehicle_age:make", ["residual_deviance", "df"]].astype(float).round().tolist() == [255, 3]


def test_anova_finds_the_effect_of_vehicle_age_that_table_12_hides():
    config = (
        (CONFIGS / "malaysia_two_factor.yaml").read_text().replace("[use, coverage]", "[use, coverage, vehicle_age]")
    )
    with open("config.yaml", "w") as file:
        file.write(config.replace("../sample_data", str(SAMPLES)))
    last = table_of("anova", "config.yaml", "--model", "nbi").iloc[-1]
    assert (round(last["statistic"], 1), last["df"]) == (34.4, 3)


@pytest.mark.parametrize(("config", "poisson"), [("ships", -68.28077), ("ships_additive", -68.15252)])
def test_the_ships_end_at_the_poisson_with_a_reason(config, poisson):
    output = cli("fit", CONFIGS / f"{config}.yaml", "--format", "csv")
    rows = output.table.set_index("model").loc[["nbi", "gpi"]]
    assert rows["status"].tolist() == ["boundary", "boundary"]
    assert rows["log_likelihood"].tolist() == pytest.approx([poisson, poisson], abs=1e-5)
    assert "nbi: there is no overdispersion" in output.err
    assert "gpi: the likelihood keeps growing" in output.err


def test_the_additive_malaysian_maximum_lies_where_some_rates_are_zero():
    output = cli("fit", CONFIGS / "malaysia_additive.yaml", "--output", "run", "--format", "csv")
    poisson = output.table.set_index("model").loc["poisson"]
    assert (output.table["status"] == "boundary").all()
    assert poisson["log_likelihood"] == pytest.approx(-606.349, abs=5e-4)
    premiums = read("run/premiums.csv")
    assert (premiums["premium"].dropna() > 0).all()
    assert premiums[premiums["premium"].isna()]["claims"].to_numpy() == pytest.approx(0)
    assert "poisson: the additive rate is 0 or less" in output.err
