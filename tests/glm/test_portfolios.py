"""The public portfolios, against maxima found by other programs."""

import pytest

import ratefit
from tests.support import MIXED, cli, portfolio, portfolio_config, reference, saved, table_of, write

PEERS = reference("peer_fits").fillna({"dispersion": ""})


@pytest.mark.parametrize(("name", "dispersion"), PEERS[["portfolio", "dispersion"]].drop_duplicates().to_numpy())
@pytest.mark.slow
def test_every_peer_likelihood_is_met_from_default_settings(name, dispersion):
    peer_fits = PEERS[(PEERS["portfolio"] == name) & (PEERS["dispersion"] == dispersion)].set_index("family")
    config = portfolio_config(name, family=list(peer_fits.index), dispersion=dispersion.split())
    comparison = ratefit.fit(config, portfolio(name)).comparison.set_index("model")
    assert comparison["log_likelihood"].to_dict() == pytest.approx(peer_fits["log_likelihood"].to_dict(), abs=0.002)


@pytest.mark.parametrize(("name", "dispersion"), [("australian_motor", "agecat"), ("wisconsin_property", "EntityType")])
@pytest.mark.slow
def test_em_reaches_the_peers_maximum(name, dispersion):
    peer_fits = PEERS[(PEERS["portfolio"] == name) & (PEERS["dispersion"] == dispersion)].set_index("family")
    config = portfolio_config(name, family=MIXED, dispersion=[dispersion], method="em")
    comparison = ratefit.fit(config, portfolio(name)).comparison.set_index("model")
    assert comparison["log_likelihood"].to_dict() == pytest.approx(
        peer_fits["log_likelihood"][MIXED].to_dict(), abs=1e-4
    )


@pytest.mark.slow
def test_piga_on_wisconsin_has_infinite_variance_and_is_out_of_balance():
    config = portfolio_config("wisconsin_property", family="piga", data=str(portfolio("wisconsin_property")))
    output = cli("fit", write(None, **config))
    assert all(words in output.err for words in ("variance is infinite", "it expects 0.82", "does not correct"))
    assert (saved("premiums")["variance"] == float("inf")).all()
    assert '"variance": "inf"' in cli("predict", config["data"], "--format", "json").out


@pytest.mark.slow
def test_piga_on_the_motor_panel_expects_four_times_the_claims():
    factors = {name: {"type": "factor"} for name in ("agecat", "valuecat")}
    config = {"claims": "numclaims", "policy": "policyID", "family": MIXED, "mean": list(factors), "variables": factors}
    comparison = ratefit.fit(config, portfolio("motor_panel")).comparison.set_index("model")
    assert (comparison["status"] == "converged").all()
    assert comparison["balance"]["piga"] == pytest.approx(4, abs=0.5)


@pytest.mark.parametrize("name", ["australian_motor", "wisconsin_property"])
@pytest.mark.slow
def test_a_new_user_gets_from_the_raw_file_to_a_tariff(name):
    cli("init", portfolio(name))
    for command in (["fit", "config.yaml"], ["validate", "--folds", 2], ["report"]):
        cli(*command)
    priced = table_of("predict", portfolio(name), "--model", "poisson")
    assert priced["expected_claims"].sum() == pytest.approx(priced[portfolio_config(name)["claims"]].sum())
