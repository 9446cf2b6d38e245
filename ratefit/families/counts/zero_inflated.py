import numpy as np

from ratefit import special
from ratefit.arrays import Array
from ratefit.families.base import Derivatives, Family, StartingMoments
from ratefit.families.counts.base import CountFamily
from ratefit.families.parameters import LOGIT, ZERO_SHARE_FACTOR, Parameter

ZERO_SHARE = Parameter(
    "zero",
    LOGIT,
    null_value=-np.inf,
    threshold=-3.0,
    title="zero share",
    null_message="there are no excess zeros in {}, so the zero share there is 0.",
    not_estimable_message="the zero share runs to 1 or cannot be estimated in {}: premiums are empty.",
    is_class_probability=True,
    rate_factor=ZERO_SHARE_FACTOR,
)


class ZeroInflated(CountFamily):
    """A share pi of records never claims; the rest follow another family."""

    def __init__(self, name: str, variance_function: str, counts: Family, nests: tuple[str, ...]) -> None:
        self.name, self.variance_function, self.counts, self.nests = name, variance_function, counts, nests
        self.title = f"zero-inflated {counts.title}"
        self.parameters = (*counts.parameters, ZERO_SHARE)
        self.absorbs_overdispersion = counts.absorbs_overdispersion

    def derivatives(self, claims: Array, *predictors: Array) -> Derivatives:
        *inner, odds = predictors
        value, score, hessian = self.counts.derivatives(claims, *inner)
        # The posterior log-odds that a record is one of those that never claim.
        posterior = np.where(claims == 0, odds - value, -np.inf)
        never, active, share = special.expit(posterior), special.expit(-posterior), special.expit(odds)
        doubt, last = never * active, len(inner)
        mixed = {(j, k): active * entry + doubt * score[j] * score[k] for (j, k), entry in hessian.items()}
        mixed |= {(j, last): -doubt * score[j] for j in range(last)}
        mixed[last, last] = doubt - share * special.expit(-odds)
        value = np.where(claims == 0, np.logaddexp(odds, value), value) - np.logaddexp(0, odds)
        return Derivatives(value, (*(active * entry for entry in score), never - share), mixed)

    def saturated_log_probability(self, claims: Array, *others: Array) -> Array:
        return self.counts.saturated_log_probability(claims, *others[:-1])

    def variance(self, mean: Array, *others: Array) -> Array:
        within = self.counts.variance(mean, *others[:-1])
        return np.asarray(special.expit(-others[-1]) * (within + special.expit(others[-1]) * mean**2))

    def starting_values(self, excess: StartingMoments) -> tuple[float, ...]:
        return (*self.counts.starting_values(excess), special.logit(np.clip(excess.zeros, 0.1, 0.9)))
