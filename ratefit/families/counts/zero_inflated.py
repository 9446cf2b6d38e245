"""Zero-inflated families: a mixture of structural zeros and another family of counts."""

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
    not_estimable_message="the zero share runs to 1 or cannot be estimated in {}, so premiums there are empty.",
    is_class_probability=True,
    rate_factor=ZERO_SHARE_FACTOR,
)


class ZeroInflated(CountFamily):
    """A share pi of records never claims, and the rest follow the family `counts`. The last predictor is logit(pi)."""

    def __init__(self, name: str, variance_function: str, counts: Family, nests: tuple[str, ...]) -> None:
        self.name = name
        self.title = f"zero-inflated {counts.title}"
        self.variance_function = variance_function
        self.counts = counts
        self.nests = nests
        self.parameters = (*counts.parameters, ZERO_SHARE)
        self.absorbs_overdispersion = counts.absorbs_overdispersion

    def derivatives(self, claims: Array, *predictors: Array) -> Derivatives:
        """Return the derivatives of log(pi [k = 0] + (1 - pi) f(k)), where f is the count family's probability.

        They follow from Louis's (1982) formula, with the latent indicator of being a structural zero.
        """
        *count_predictors, logit = predictors
        zero_index = len(count_predictors)
        log_f, count_score, count_hessian = self.counts.derivatives(claims, *count_predictors)
        zero_share = special.expit(logit)

        # The posterior probabilities that a record is a structural zero, and that it follows the count family.
        posterior_logit = np.where(claims == 0, logit - log_f, -np.inf)
        p_structural = special.expit(posterior_logit)
        p_count = special.expit(-posterior_logit)
        posterior_variance = p_structural * p_count

        value = np.where(claims == 0, np.logaddexp(logit, log_f), log_f) - np.logaddexp(0, logit)
        score = (*(p_count * entry for entry in count_score), p_structural - zero_share)
        hessian = {
            (j, k): p_count * entry + posterior_variance * count_score[j] * count_score[k]
            for (j, k), entry in count_hessian.items()
        }
        hessian |= {(j, zero_index): -posterior_variance * count_score[j] for j in range(zero_index)}
        hessian[zero_index, zero_index] = posterior_variance - zero_share * special.expit(-logit)
        return Derivatives(value, score, hessian)

    def saturated_log_probability(self, claims: Array, *others: Array) -> Array:
        # For a positive count, the saturated model has no structural zeros.
        return self.counts.saturated_log_probability(claims, *others[:-1])

    def variance(self, mean: Array, *others: Array) -> Array:
        *count_others, logit = others
        count_variance = self.counts.variance(mean, *count_others)
        return np.asarray(special.expit(-logit) * (count_variance + special.expit(logit) * mean**2))

    def starting_values(self, moments: StartingMoments) -> tuple[float, ...]:
        return (*self.counts.starting_values(moments), special.logit(np.clip(moments.zeros, 0.1, 0.9)))
