"""How sure each policy's premium is, by the delta method on its log."""

from collections.abc import Iterable, Mapping

import numpy as np

from ratefit.arrays import Z_95, Array, scale_rows
from ratefit.data.records import Covariates
from ratefit.glm.result import FittedModel
from ratefit.tariff.fitted import FittedTariff

INTERVAL_COLUMNS = ("premium_lower", "premium_upper")
_ROWS = 4000


def log_premium_variance(tariff: FittedTariff, risks: Covariates) -> Array:
    """The two likelihoods share nothing, so the halves err independently."""
    risks = tariff.at_controls(risks)
    by_class = not risks.values and risks.class_count <= len(risks)
    distinct = Covariates.from_classes(risks.class_count, risks.codes) if by_class else risks
    parts = (distinct.take(slice(start, start + _ROWS)) for start in range(0, len(distinct), _ROWS))
    variance = np.concatenate([np.zeros(0), *(_of_rate(tariff, each) for each in parts)])
    variance = variance.take(risks.classes) if by_class else variance
    return (
        variance + log_premium_variance(tariff.cost.severity, risks) + tariff.cost.load_variance
        if tariff.cost
        else variance
    )


def premium_limits(parts: Iterable[tuple[Array, Array]]) -> Mapping[str, Array]:
    """From each peril's premium and the variance of its log. Perils are fitted apart, and taken as independent."""
    premiums, variances = np.swapaxes(list(parts), 0, 1)
    total, spread = premiums.sum(axis=0), np.where(premiums == 0, 0.0, premiums**2 * variances).sum(axis=0)
    margin = np.exp(Z_95 * np.sqrt(spread) / np.where(total == 0, 1.0, total))
    return dict(zip(INTERVAL_COLUMNS, (total / margin, total * margin), strict=True))


@np.errstate(over="ignore")
def _of_rate(tariff: FittedTariff, risks: Covariates) -> Array:
    model, (level_gradient, level_variance) = tariff.model, tariff.off_balance_error
    designs = model.designs(risks)
    log_rate, *others = model.predictors(risks, designs)
    slopes = model.family.expected_value_slopes(np.exp(log_rate) * tariff.yearly_factor, *others)
    slopes["mean"] = slopes["mean"] * model.link.slope(log_rate)
    slopes = {name: np.nan_to_num(slope) for name, slope in slopes.items()}
    own = dict(zip(model.layouts, designs, strict=True))
    gradients = sum(scale_rows(model.contrasts(own[name], name, sparse=True), slope) for name, slope in slopes.items())
    unknown = sum(slope**2 * _of_new_levels(model, name, risks) for name, slope in slopes.items())
    return np.asarray(model.variances(gradients, 1.0, level_gradient) + level_variance + unknown)


def _of_new_levels(model: FittedModel, parameter: str, risks: Covariates) -> Array:
    """A level that the fit did not see has no coefficient, and is as unsure as levels differ."""
    variance = np.zeros(len(risks))
    for each in model.shrinkage:
        if each.parameter == parameter and (term := model.variables.get(each.term)) and term.levels:
            codes = risks.column(term.name)
            variance += ((codes < 0) | (codes >= len(term.levels))) * each.level_std_dev**2
    return variance
