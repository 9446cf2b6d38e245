"""The severity families and their fits, against SciPy and statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import integrate, optimize, special, stats

from ratefit.component import Component
from ratefit.config.spec import ModelSpec
from ratefit.data.dataset import Dataset
from ratefit.data.records import Covariates, Records
from ratefit.data.roles import ColumnRoles
from ratefit.families.registry import SEVERITIES
from ratefit.glm.fit import fit_model
from ratefit.glm.model import Model
from ratefit.glm.optimise.workspace import Workspace
from ratefit.parallel.partitions import LocalPartitions
from ratefit.terms.kinds.factor import Factor

# Each takes the mean and the linear predictor t of the dispersion.
LAWS = {
    "gamma": lambda mean, t: stats.gamma(np.exp(-t), scale=mean * np.exp(t)),
    "inverse_gaussian": lambda mean, t: stats.invgauss(mean * np.exp(t), scale=np.exp(-t)),
    "lognormal": lambda mean, t: stats.lognorm(np.exp(t) ** 0.5, scale=mean / np.exp(np.exp(t) / 2)),
    "pareto": lambda mean, t: stats.lomax(1 + np.exp(t), scale=mean * np.exp(t)),
}
TYPICAL_DISPERSIONS = {"gamma": -0.4, "inverse_gaussian": -7.0, "lognormal": -0.2, "pareto": 1.3}


@pytest.mark.parametrize("name", SEVERITIES)
def test_a_family_is_its_textbook_law_with_the_stated_mean(name):
    family = SEVERITIES[name]
    costs = np.array([3.0, 400.0, 1300.0, 25_000.0])
    predictors = np.array([7.0, TYPICAL_DISPERSIONS[name]])

    def derivatives(point, costs=costs):
        return family.derivatives(costs, *(np.full(len(costs), value) for value in point))

    law = LAWS[name](np.exp(predictors[0]), predictors[1])
    actual = derivatives(predictors)
    assert law.mean() == pytest.approx(np.exp(7))
    assert family.variance(np.exp(predictors[:1]), predictors[1:]) == pytest.approx(law.var())
    assert actual.log_probability == pytest.approx(law.logpdf(costs), rel=1e-12)
    information = family.expected_information(predictors[:1], predictors[1:])
    for j, step in enumerate(1e-5 * np.eye(2)):
        up, down = derivatives(predictors + step), derivatives(predictors - step)
        assert actual.score[j] == pytest.approx((up.log_probability - down.log_probability) / 2e-5, rel=1e-6)
        for k in range(j, 2):
            assert actual.hessian[j, k] == pytest.approx((up.score[k] - down.score[k]) / 2e-5, rel=1e-6, abs=1e-8)

            def score_product(log_cost, j=j, k=k):
                score = derivatives(predictors, np.exp([log_cost])).score
                return (score[j] * score[k]).item() * law.pdf(np.exp(log_cost)) * np.exp(log_cost)

            expected = integrate.quad(score_product, -20, 20, points=[3, 7, 10], limit=200)[0]
            assert information.get((j, k), 0.0) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("shape", [999.0, 1001.0, 1e5])
def test_a_gamma_keeps_its_digits_where_costs_hardly_vary(shape):
    costs = np.array([990.0, 1003.0])
    predictors = [np.full(2, value) for value in np.log([1000, 1 / shape])]
    expected = stats.gamma.logpdf(costs, shape, scale=1000 / shape)
    assert SEVERITIES["gamma"].log_probability(costs, *predictors) == pytest.approx(expected, abs=1e-9)


def fit_severity(name, totals, claims, codes, dispersion=(), **keys):
    records = Records(totals, claims, np.ones(len(totals)), {}, Covariates.from_rows(len(totals), codes))
    dataset = Dataset(LocalPartitions([[records]]), ColumnRoles("amount", component=Component.SEVERITY))
    terms = {"mean": tuple((variable,) for variable in codes), "dispersion": dispersion}
    spec = ModelSpec(name, SEVERITIES[name], {}, {}, terms=terms, **keys)
    variables = {variable: Factor(variable, variable, levels=("a", "b"), base="a") for variable in codes}
    return fit_model(spec, Model.from_spec(spec, variables, dataset), Workspace(dataset))


@pytest.mark.filterwarnings("ignore:The Identity link")
@pytest.mark.parametrize("link", ["log", "identity"])
@pytest.mark.parametrize("name", ["gamma", "inverse_gaussian"])
def test_averages_get_statsmodels_weighted_regression(name, link):
    random = np.random.default_rng(0)
    size = 400
    codes = {variable: random.integers(0, 2, size) for variable in ("use", "power")}
    claims = random.integers(1, 5, size) * 1.0
    averages = random.gamma(2 * claims, (600 + 300 * codes["use"] + 500 * codes["power"]) / claims)
    model = fit_severity(name, averages * claims, claims, codes, link=link, std_errors="expected")

    kind = sm.families.Gamma if name == "gamma" else sm.families.InverseGaussian
    family = kind({"log": sm.families.links.Log, "identity": sm.families.links.Identity}[link]())
    glm = sm.GLM(averages, sm.add_constant(np.column_stack(list(codes.values()))), family, var_weights=claims)
    mean = glm.fit(tol=1e-14).mu
    best = optimize.minimize_scalar(lambda t: -LAWS[name](mean, t - np.log(claims)).logpdf(averages).sum(), (-8, -1))
    glm = glm.fit(tol=1e-14, scale=float(np.exp(best.x)))
    assert model.status == "converged"
    assert model.coefficients == pytest.approx([*glm.params, best.x], rel=1e-6)
    assert np.sqrt(np.diag(model.covariance))[:3] == pytest.approx(glm.bse, rel=1e-6)
    assert model.statistics.log_likelihood == pytest.approx(-best.fun, abs=1e-7)
    assert model.statistics.residual_deviance == pytest.approx(glm.deviance, rel=1e-6)
    assert model.statistics.pearson_chi2 == pytest.approx(glm.pearson_chi2, rel=1e-6)
    assert model.residual_df == glm.df_resid


@pytest.mark.parametrize("name", SEVERITIES)
def test_mean_and_dispersion_both_get_a_separate_maximisers_estimates(name):
    random = np.random.default_rng(1)
    size = 1500
    use = random.integers(0, 2, size)

    def law(x):
        return LAWS[name](np.exp(x[0] + x[1] * use), x[2] + x[3] * use)

    truth = [7.0, 0.4, TYPICAL_DISPERSIONS[name], -0.5]
    costs = law(truth).rvs(size, random)
    options = {"xatol": 1e-8, "fatol": 1e-11, "maxiter": 5000}
    best = optimize.minimize(lambda x: -law(x).logpdf(costs).sum(), truth, method="Nelder-Mead", options=options)
    model = fit_severity(name, costs, np.ones(size), {"use": use}, (("use",),))
    assert model.coefficients == pytest.approx(best.x, abs=1e-5)
    assert model.statistics.log_likelihood == pytest.approx(-best.fun, abs=1e-7)


@pytest.mark.parametrize("benefit", [0.05, 1000.0, 2.5e7])
@pytest.mark.parametrize("name", ["gamma", "inverse_gaussian", "lognormal"])
def test_a_fixed_benefit_is_priced_at_itself_and_not_ranked(name, benefit):
    use = np.arange(300) % 2
    model = fit_severity(name, benefit * (1 + use), np.ones(300), {"use": use})
    assert (model.status, model.can_price, model.statistics.ranked) == ("boundary", True, False)
    assert np.exp(model.coefficients[:2]) == pytest.approx([benefit, 2], rel=1e-8)
    assert "fixed benefit" in model.notices[-1].message


def test_a_pareto_has_a_boundary_at_either_end():
    random = np.random.default_rng(2)
    use = np.arange(2000) % 2
    heavy = fit_severity("pareto", stats.lomax(0.7, scale=500).rvs(2000, random), np.ones(2000), {"use": use})
    assert (heavy.status, heavy.can_price) == ("boundary", False)
    assert "mean does not exist" in heavy.notices[0].message

    costs = random.gamma(3, 300, 2000)
    light = fit_severity("pareto", costs, np.ones(2000), {"use": use})
    means = [costs[use == code].mean() for code in (0, 1)]
    assert (light.status, light.can_price) == ("boundary", True)
    assert np.exp(light.coefficients[:2]) == pytest.approx([means[0], means[1] / means[0]], rel=1e-6)
    assert light.statistics.log_likelihood == pytest.approx(stats.expon.logpdf(costs, scale=np.take(means, use)).sum())


def test_a_gammas_functions_of_its_shape_are_scipys():
    shape = np.geomspace(1e-12, 100, 60)
    family = SEVERITIES["gamma"]
    predictors = (np.zeros(60), -np.log(shape))
    actual = family.derivatives(np.ones(60), *predictors)
    assert actual.log_probability == pytest.approx(shape * np.log(shape) - shape - special.gammaln(shape), abs=1e-12)
    assert actual.score[1] == pytest.approx(shape * (special.digamma(shape) - np.log(shape)), abs=1e-12)
    assert family.expected_information(*predictors)[1, 1] == pytest.approx(
        shape**2 * special.polygamma(1, shape) - shape, abs=1e-12
    )
