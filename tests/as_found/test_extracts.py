"""Tests on made-up extracts from policy and claims systems.

Unless a test says otherwise, the expected figures are those of statsmodels or scipy on the records without the fault.
"""

from pathlib import Path

import pytest
import yaml

from tests.as_found.cases import copy_case, edit_config, fit_and_load, fitted_log_likelihood, has_warning
from tests.support import cli, notices_of, refused, serious_codes


def relativities(run):
    table = run.relativities
    return table["relativity"].set_axis(table["level"].fillna("base").replace("", "base")).to_dict()


def draft_poisson(*arguments):
    Path("config.yaml").unlink(missing_ok=True)
    cli("init", *arguments)
    draft = yaml.safe_load(Path("config.yaml").read_text())
    Path("config.yaml").write_text(yaml.safe_dump(draft | {"family": "poisson"}))
    return "config"


def assert_tariff(run, log_likelihood, base_rate, south, exposure=None):
    assert fitted_log_likelihood(run) == pytest.approx(log_likelihood, abs=1e-6)
    assert [relativities(run)[level] for level in ("base", "South")] == pytest.approx([base_rate, south], abs=1e-6)
    assert exposure is None or run.premiums["exposure"].sum() == pytest.approx(exposure, abs=1e-6)
    assert serious_codes(run) == []


def test_mid_term_changes_that_overlap_are_named_and_can_be_trimmed():
    copy_case("overlapping-cover")
    [message] = notices_of(fit_and_load("config"), "overlapping-cover")
    assert all(words in message for words in ("policies.csv, line ", "37 ", "`overlaps: trim`"))
    right = (-87.001208, 0.421613, 1.894326, 80.123203)
    assert_tariff(fit_and_load(edit_config("config", "to: end}", "to: end, overlaps: trim}")), *right)
    assert_tariff(fit_and_load(draft_poisson("policies.csv")), *right)


def test_cancellations_as_negative_exposure_are_netted_and_never_dropped_in_silence():
    copy_case("exposure-reversals")
    assert "where" not in refused("fit", "by_hand.yaml", words=["`reversals: net`"])
    assert_tariff(fit_and_load(draft_poisson("policies.csv")), -107.692855, 0.564738, 0.936895, 104.73)
    dropped = fit_and_load(edit_config("by_hand", "family:", 'where: "exposure > 0"\nfamily:'))
    assert "overstated by 15.27" in notices_of(dropped, "reversals-left-out")[0]


@pytest.mark.parametrize("is_drafted", [False, True])
def test_a_column_of_positive_recoveries_is_subtracted(is_drafted):
    copy_case("recoveries-column")
    run = fit_and_load(draft_poisson("policies.csv", "--claims-file", "claims.csv") if is_drafted else "config")
    assert fitted_log_likelihood(run) == pytest.approx(-83.704983, abs=1e-6)
    assert run.severity_comparison["log_likelihood"].item() == pytest.approx(-450.290498, abs=1e-6)
    assert run.premiums["premium"] @ run.premiums["exposure"] == pytest.approx(78_457.86)
    assert serious_codes(run) == []
    assert serious_codes(fit_and_load("added")) == ["recoveries-added"]


@pytest.mark.parametrize("config", ["config", "residue"])
def test_an_amount_that_is_rounding_residue_is_nil(config):
    copy_case("near-zero-amounts")
    run = fit_and_load(config)
    assert run.severity_comparison["log_likelihood"].item() == pytest.approx(-736.801254, abs=1e-6)
    assert run.cost.set_index("item")["claims"]["nil"] == 21
    assert run.severity_relativities.set_index("level")["relativity"]["South"] == pytest.approx(0.836066, abs=1e-6)


@pytest.mark.parametrize("config", ["config", "utc"])
def test_local_midnight_in_utc_is_warned_of_and_cured_by_the_zone(config):
    copy_case("utc-midnight")
    assert "23:00" in notices_of(fit_and_load(config), "dates-shifted-by-zone")[0]
    keys = yaml.safe_load(Path(f"{config}.yaml").read_text())
    Path("zone.yaml").write_text(yaml.safe_dump(keys | {"data": {"path": keys["data"], "time_zone": "Europe/Paris"}}))
    run = fit_and_load("zone")
    assert serious_codes(run) == []
    assert run.predict("renewals.csv")["premium"].tolist() == pytest.approx([0.378638, 0.606476], abs=1e-6)


def test_the_zeros_of_a_failed_geocoding_are_no_place():
    copy_case("null-island")
    # There is no independent fit, so the zeros must give what empty coordinates give.
    run, clean = fit_and_load("config"), fit_and_load("clean")
    assert fitted_log_likelihood(run) == pytest.approx(fitted_log_likelihood(clean), abs=1e-6)
    assert run.premiums["premium"].tolist() == pytest.approx(clean.premiums["premium"].tolist())
    assert has_warning(run, "far off the map", "for 9 levels")
    assert run.predict("renewals.csv")["premium"].tolist() == pytest.approx(
        [0.104175, 0.562894, 0.229909, 0.229909], abs=1e-6
    )


def test_a_factor_within_another_is_a_nested_random_effect():
    copy_case("nested-credibility")
    nested, joined = fit_and_load("config"), fit_and_load("clean")
    assert not notices_of(nested, "nested-levels-pooled")
    assert nested.terms["level_std_dev"][1:].tolist() == pytest.approx([0.326467, 0.414275], rel=1e-4)
    assert fitted_log_likelihood(nested) == pytest.approx(-416.165283, abs=1e-3)
    assert fitted_log_likelihood(joined) == pytest.approx(-416.165283, abs=1e-3)  # from a separate Laplace fit
    assert not any("identifier" in warning for warning in joined.warnings)


@pytest.mark.parametrize(
    ("case", "config", "right"),
    [
        ("int96-high-date", "config", (-83.114052, 0.438519, 1.484700, 93.127995)),
        ("fixed-width", "config", (-79.935282, 0.683230, 1.641328)),
        ("stats-package-files", "config", (-81.263793, 0.506757, 2.186728)),
        ("stats-package-files", "sav", (-81.263793, 0.506757, 2.186728)),
        ("stats-package-files", "sas", (-81.263793, 0.506757, 2.186728)),  # written by R's haven
        ("stats-package-files", "xpt", (-81.263793, 0.506757, 2.186728)),
    ],
)
def test_a_file_of_another_system_gives_the_tariff_of_its_records(case, config, right):
    copy_case(case)
    assert_tariff(fit_and_load(config), *right)


@pytest.mark.parametrize(
    ("case", "config", "words"),
    [
        ("stats-package-files", "rds", ["an R "]),
        ("xlsx-cells-without-r", "config", ["#N/A", "row 6"]),
        ("penalised-cross-memory", "config", ["coefficients", "limit"]),
    ],
)
def test_a_refusal_names_the_true_cause(case, config, words):
    copy_case(case)
    refused("fit", f"{config}.yaml", words=words)


def test_a_placeholder_amount_gets_its_line_and_its_share_in_the_fit_and_the_export():
    copy_case("placeholder-claim-amount")
    line = next(number for number, text in enumerate(Path("c.csv").read_text().splitlines(), 1) if "99999999" in text)
    [message] = notices_of(fit_and_load("config"), "placeholder-amount")
    assert message.startswith(f"c.csv, line {line}")
    assert "99.9% of the cost" in message
    assert message in cli("export", "config.yaml").err


def test_claims_that_are_listed_twice_are_named_and_can_be_dropped():
    copy_case("claims-listed-twice")
    doubled = fit_and_load("config")
    assert "50.0% of the cost" in notices_of(doubled, "duplicate-claims")[0]
    doubled_premiums = doubled.premiums["premium"].tolist()
    run = fit_and_load(edit_config("config", "match: [policy]", "match: [policy], duplicates: drop"))
    assert serious_codes(run) == []
    assert (run.premiums["premium"] * 2).tolist() == pytest.approx(doubled_premiums)
    assert run.premiums["premium"] @ run.premiums["exposure"] / run.premiums["exposure"].sum() == pytest.approx(
        1510.64, abs=0.005
    )


def test_a_merged_label_in_an_opendocument_sheet_holds_for_each_of_its_rows():
    copy_case("ods-merged-label")
    premiums = fit_and_load("config").premiums.set_index("region")
    assert premiums["exposure"].to_dict() == {"North": 300, "South": 300}
    assert premiums["premium"]["South"] / premiums["premium"]["North"] == pytest.approx(3)


def test_a_label_in_the_config_matches_despite_a_no_break_space():
    copy_case("nbsp-in-config-label")
    assert "\u00a0" in Path("config.yaml").read_text()
    assert relativities(fit_and_load("config"))["East Coast"] == 1
