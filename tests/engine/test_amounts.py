"""The engine on a response that is not a count: a gamma family, which it has never heard of."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

from ratefit.config.spec import ModelSpec
from ratefit.data.dataset import Dataset
from ratefit.data.partitions import Local
from ratefit.data.plan import Roles
from ratefit.data.records import Records, Risks
from ratefit.engine.estimate import fit_model
from ratefit.engine.model import Model
from ratefit.engine.objective import Workspace
from ratefit.families.base import LOG, Derivatives, Family, Parameter
from ratefit.terms.factor import Factor


class Gamma(Family):
    name, title, variance_function, nests = "gamma", "gamma", "phi mu^2", ()
    parameters = (Parameter("dispersion", LOG, absent=np.nan),)

    def derivatives(self, response, log_mean, log_phi):
        shape, ratio = np.exp(-log_phi), response / np.exp(log_mean)
        by_mean = shape * (ratio - 1)
        by_phi = -shape * (np.log(shape * ratio) + 1 - ratio - special.digamma(shape))
        bend = shape - by_phi - shape**2 * special.polygamma(1, shape)
        value = shape * (np.log(shape * ratio) - ratio) - np.log(response) - special.gammaln(shape)
        return Derivatives(value, (by_mean, by_phi), {(0, 0): -shape * ratio, (0, 1): -by_mean, (1, 1): bend})

    def variance(self, mean, log_phi):
        return np.exp(log_phi) * mean**2

    def expected_information(self, log_mean, log_phi):
        shape = np.exp(-log_phi)
        return {(0, 0): shape, (1, 1): shape**2 * special.polygamma(1, shape) - shape}

    def start(self, excess):
        return (0.0,)


@pytest.mark.filterwarnings("ignore:The Identity link")
@pytest.mark.parametrize("link", ["log", "identity"])
def test_simulated_amounts_get_statsmodels_gamma_regression(link):
    random, size = np.random.default_rng(0), 400
    codes = {name: random.integers(0, 2, size) for name in ("use", "power")}
    amounts = random.gamma(2, 600 + 300 * codes["use"] + 500 * codes["power"])
    records = Records(amounts, np.ones(size), np.ones(size), {}, Risks.of_rows(size, codes))
    dataset = Dataset(Local([[records]]), Roles("amount"))
    terms = {"mean": (("use",), ("power",)), "dispersion": ()}
    spec = ModelSpec("gamma", Gamma(), {}, {}, terms=terms, link=link, std_errors="expected")
    variables = {name: Factor(name, name, levels=("a", "b"), base="a") for name in codes}
    found = fit_model(spec, Model.of(spec, variables, dataset), Workspace(dataset))

    family = sm.families.Gamma({"log": sm.families.links.Log, "identity": sm.families.links.Identity}[link]())
    peer = sm.GLM(amounts, sm.add_constant(np.column_stack(list(codes.values()))), family)
    mean = peer.fit(tol=1e-14).mu
    best = optimize.minimize_scalar(lambda x: -stats.gamma.logpdf(amounts, np.exp(-x), scale=mean * np.exp(x)).sum())
    peer = peer.fit(tol=1e-14, scale=float(np.exp(best.x)))
    assert found.status == "converged"
    assert found.coefficients == pytest.approx([*peer.params, best.x], rel=1e-6)
    assert np.sqrt(np.diag(found.covariance))[:3] == pytest.approx(peer.bse, rel=1e-6)
    assert found.statistics.log_likelihood == pytest.approx(-best.fun, abs=1e-7)
    assert found.statistics.residual_deviance == pytest.approx(peer.deviance / np.exp(best.x), rel=1e-6)
