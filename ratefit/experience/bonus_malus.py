"""Bayesian premiums by years observed and claims made."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations_with_replacement

import numpy as np
import pandas as pd

from ratefit import limits
from ratefit.arrays import Z_95, Array
from ratefit.data.records import Covariates
from ratefit.data.roles import TARIFF_CELL_MIN_YEARS
from ratefit.errors import RatefitError, check_within, listed, quoted
from ratefit.experience.double_counting import double_counting_notice
from ratefit.families.base import Family
from ratefit.glm.likelihood.risk_process import posterior_mean, posterior_mean_with_slopes
from ratefit.glm.result import FittedModel
from ratefit.notices import Notice, notice, warn, warn_of
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.model_choice import TariffsByName, model_notices, unusable_model_notices, usable_tariffs
from ratefit.tariff.tables.classes import (
    MAX_CLASSES_BY_DEFAULT,
    ClassColumns,
    DatasetOpener,
    RiskClasses,
    choose_classes,
    parse_classes,
)
from ratefit.wording import argument

_STEPS = (1, 0, 0.5, 2, 3, 4, 6, 9, 14, -0.5, -1, -2, -4, -8)  # of the dispersion's predictor, the likeliest first


def tabulate_bonus_malus(
    run: TariffsByName,
    premiums: pd.DataFrame,
    records: DatasetOpener,
    years: int,
    claims: int,
    names: Sequence[str],
    given: Mapping[str, list[str]],
) -> pd.DataFrame:
    check_within("years", years, 0, limits.YEARS, whole=True)
    check_within("claims", claims, 0, limits.TABLE_CLAIMS, whole=True)
    tariffs = usable_tariffs(run, names, risk_level=True)
    columns = ClassColumns(run.values())
    wanted = parse_classes(given, columns.variables)
    observed = [columns.read(tariff, premiums) for tariff in tariffs]
    chosen = [choose_classes(tariff, own, wanted, records) for tariff, own in zip(tariffs, observed, strict=True)]
    rows = sum(len(each.risks) for each in chosen) * (1 + years * (claims + 1))
    if rows > limits.TABLE_ROWS:
        raise RatefitError(
            f"The table would have {rows:,} rows, past the limit of {limits.TABLE_ROWS:,}.\n"
            f"Ask for fewer {argument('years')} or {argument('claims')}, or narrow it with {argument('classes')} "
            f"or {argument('model')}."
        )

    warn(
        [
            *(() if names else unusable_model_notices(run, True)),
            *model_notices(model for tariff in tariffs for model in tariff.models),
        ]
    )
    warn(experience_notices(tariffs))
    for tariff in tariffs:
        effects = [
            effect for each in tariff.model.family.parameters for effect in tariff.model.layouts[each.name].effects
        ]
        names = [name for effect in effects for name in effect.key if name in tariff.rating_variables]
        if loose := [
            quoted(name)
            for name in dict.fromkeys(names)
            if tariff.rating_variables[name].is_penalised and name not in wanted
        ]:
            effect = f"so the indices are for its base level or collective. Name another with {argument('classes')}."
            warn_of("class-at-base", f"{tariff.name}: the dispersion depends on {listed(loose)}, {effect}")
    if not wanted and (most := max(len(each.risks) for each in observed)) > MAX_CLASSES_BY_DEFAULT:
        advice = f"Choose others with {argument('classes')}."
        warn_of(
            "classes-limited",
            f"The table has the {MAX_CLASSES_BY_DEFAULT} classes with most exposure, of {f'{most:,}'}. {advice}",
        )
    tables = [bonus_malus_table(*each, years, claims, columns) for each in zip(tariffs, chosen, strict=True)]
    return pd.concat(tables, ignore_index=True)


def experience_notices(tariffs: Iterable[FittedTariff]) -> list[Notice]:
    """For any experience rating under these tariffs."""
    found = (
        each
        for tariff in tariffs
        for each in (_of_cells(tariff.model), tariff.model.family.law and double_counting_notice(tariff))
    )
    return [each for each in dict.fromkeys(found) if isinstance(each, Notice)]


def _of_cells(model: FittedModel) -> Notice | None:
    years = model.statistics.exposure / model.statistics.n / model.roles.exposure_per_year
    if years <= TARIFF_CELL_MIN_YEARS or not model.family.parameters:
        return None
    return notice(
        "fitted-to-cells",
        f"A record holds {years:,.0f} policy-years on average. Fitted to tariff cells, the dispersion measures "
        "differences between cells, not between policyholders, so these bonus-malus figures understate what claims "
        "say about a driver. If exposure is in days or months, set `exposure_per_year`.",
    )


def bonus_malus_table(
    tariff: FittedTariff, classes: RiskClasses, years: int, claims: int, columns: ClassColumns
) -> pd.DataFrame:
    year, count = np.divmod(np.arange(claims, (years + 1) * (claims + 1)), claims + 1)
    count[0] = 0  # year 0 has the one row, for no claims
    model, cells, risks = tariff.model, len(year), classes.risks
    log_rate, others = np.log(classes.frequency), model.predictors(risks)[1:]
    row, year, count = np.repeat(np.arange(len(risks)), cells), np.tile(year, len(risks)), np.tile(count, len(risks))

    known = np.asarray(~np.isnan([log_rate, *others]).any(axis=0))
    left = tariff.off_balance_after(year) / tariff.rebalance_factor
    factors = np.tile(np.where(known[row], 1.0, np.nan), (3, 1))  # each with its lower and upper limit
    if others:
        # Where the dispersion is at the Poisson limit, the index is 100 and has no interval.
        is_poisson = np.isinf(others[model.family.parameter_names.index("dispersion") - 1])
        factors[1:, is_poisson[row] & (year > 0)] = np.nan
        live = np.flatnonzero((known & ~is_poisson)[row] & (year > 0))
        log_mean = log_rate[row[live]] + np.log(year[live] * left[live])
        covariances = _class_covariances(tariff, risks)[..., row[live]]
        factors[:, live] = _with_limits(
            model.family, count[live], log_mean, np.array(others)[:, row[live]], covariances
        )
    figures = dict(zip(("premium_index", "lower", "upper"), 100 * factors * left, strict=True))
    premium = classes.premium[row] * factors[0] * left
    return pd.DataFrame(
        columns.write(tariff, risks, cells) | {"years": year, "claims": count, **figures, "premium": premium}
    )


def _with_limits(family: Family, claims: Array, log_mean: Array, others: Array, covariances: Array) -> Array:
    """Return the index and its 95% limits, by the delta method on its log, cut back to the values that it can take."""
    factor, slopes = posterior_mean_with_slopes(family, claims, log_mean, *others)
    margin = Z_95 * np.sqrt(np.maximum(np.einsum("jn,jkn,kn->n", slopes, covariances, slopes), 0))
    limits, rate_margin = [], Z_95 * np.sqrt(np.maximum(covariances[0, 0], 0))
    with np.errstate(all="ignore"):
        for side, further in ((-1, np.fmin), (1, np.fmax)):
            # The index falls as the rate rises, and is 1 where there is no dispersion. Other values are searched for.
            limit, reached = factor * np.exp(side * margin), further(factor, 1.0)
            rows = np.flatnonzero((claims > 0) | (side < 0))
            for step in _STEPS:
                rows = rows[side * (limit - reached)[rows] > 0]
                moved = others[:, rows] + step * np.where(side * slopes[1:, rows] < 0, -1, 1)
                index = posterior_mean(family, claims[rows], (log_mean - side * rate_margin)[rows], *moved)
                reached[rows] = further(reached[rows], index)
            limits.append(np.where(side * (limit - reached) > 0, reached, limit))
    return np.array([factor, *limits])


def _class_covariances(tariff: FittedTariff, risks: Covariates) -> Array:
    """Return the covariances of each class's log rate and other predictors, with the classes on the last axis."""
    model, (level_gradient, level_variance) = tariff.model, tariff.off_balance_error
    log_rate, with_level = model.predictors(risks)[0], model.covariance_with(level_gradient)
    count = len(model.layouts)
    result = np.empty((count, count, len(risks)))
    for start in range(0, len(log_rate), 1000):
        rows = slice(start, start + 1000)
        gradients = [
            model.contrasts(*each) for each in zip(model.designs(risks.take(rows)), model.layouts, strict=True)
        ]
        gradients[0] = gradients[0] * model.link.slope(log_rate[rows, None])
        for j, k in combinations_with_replacement(range(count), 2):
            result[j, k, rows] = result[k, j, rows] = model.covariances(gradients[j], gradients[k])
        # The log rate also carries the off-balance factor.
        shared = np.array([each @ with_level for each in gradients])
        result[0, :, rows] += shared
        result[:, 0, rows] += shared
    result[0, 0] += level_gradient @ with_level + np.nan_to_num(level_variance)
    # A moment fit does not know its dispersion's variance, and a fit with no covariance knows none.
    unknown = np.array([np.isnan(model.coefficient_variances[part]).any() for part in model.slices])
    result[unknown] = result[:, unknown] = np.nan
    return result
