"""The built-in families by name. A new family needs one line here."""

from ratefit.families.base import Family
from ratefit.families.counts.generalized_poisson import GeneralizedPoissonI, GeneralizedPoissonII, Lagrangian
from ratefit.families.counts.mixed_poisson import MixedPoisson
from ratefit.families.counts.negative_binomial import NegativeBinomialI, NegativeBinomialII
from ratefit.families.counts.poisson import Poisson
from ratefit.families.counts.zero_inflated import ZeroInflated
from ratefit.families.mixing.laws import InverseGammaMixing, InverseGaussianMixing, LognormalMixing
from ratefit.families.severity.gamma import GammaSeverity
from ratefit.families.severity.inverse_gaussian import InverseGaussianSeverity
from ratefit.families.severity.lognormal import LognormalSeverity
from ratefit.families.severity.pareto import ParetoSeverity

FAMILIES: dict[str, Family] = {
    family.name: family
    for family in (
        Poisson(),
        NegativeBinomialI(),
        NegativeBinomialII(),
        GeneralizedPoissonI(),
        GeneralizedPoissonII(),
        Lagrangian(),
        MixedPoisson("pig", "Poisson-inverse Gaussian", "mu + phi mu^2", InverseGaussianMixing()),
        MixedPoisson("piga", "Poisson-inverse gamma", "mu + mu^2 / (phi - 1)", InverseGammaMixing()),
        MixedPoisson("pln", "Poisson-lognormal", "mu + mu^2 (exp(phi^2) - 1)", LognormalMixing()),
        ZeroInflated("zip", "(1 - pi) mu (1 + pi mu)", Poisson(), nests=("poisson",)),
        ZeroInflated("zinbi", "(1 - pi) mu (1 + (a + pi) mu)", NegativeBinomialI(), nests=("poisson", "nbi", "zip")),
    )
}

SEVERITIES: dict[str, Family] = {
    family.name: family
    for family in (GammaSeverity(), InverseGaussianSeverity(), LognormalSeverity(), ParetoSeverity())
}
# The parameters beyond the mean. Each name is a key of a model in the config.
PARAMETER_NAMES = tuple(
    dict.fromkeys(parameter.name for family in (FAMILIES | SEVERITIES).values() for parameter in family.parameters)
)
POISSON = FAMILIES["poisson"]
GAMMA = SEVERITIES["gamma"]


def pilot_family(family: Family) -> Family | None:
    """Return the simpler family whose fit gives this one its starting values."""
    return (FAMILIES | SEVERITIES)[family.pilot] if family.pilot else None
