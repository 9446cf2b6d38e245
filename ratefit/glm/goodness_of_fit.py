"""A last pass over the records: the goodness of a fit, and everything about it that a user must be told."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ratefit import special
from ratefit.arrays import Array, extremes, sum_by
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.design.layout import Layout
from ratefit.errors import counted, listed, quoted
from ratefit.glm.inference import overdispersion
from ratefit.glm.likelihood.block import LikelihoodBlock
from ratefit.glm.optimise.workspace import Workspace
from ratefit.glm.result import CoefficientState, FitStatistics, FitStatus, FittedModel
from ratefit.notices import Notice, notice

_PROBABILITY_ERROR = 1e-3

_MERGE = "Merge thin levels with `groups`, or use fewer terms."


class _Review(NamedTuple):
    log_likelihood: float
    deviance: float  # without a scale, twice the saturated log-likelihood, from which the fit's is still to be taken
    pearson: float
    expected: float
    reciprocals: float  # of the records' expected claims; infinite if any is below 1
    scatter: Array
    no_mean: int
    exact: int  # records whose cost the fit takes for certain
    out_of_range: int
    infinite_variance: int
    probability_errors: list[float]
    dispersions: list[float]
    extents: dict[tuple[str, str], tuple[int, Array]]  # (parameter, condition) -> rows, and exposure by cell

    @property
    def counts_rows(self) -> bool:
        return any((self.no_mean, self.exact, self.out_of_range, self.infinite_variance, self.extents))


def goodness_of_fit(model: FittedModel, workspace: Workspace) -> FittedModel:
    dataset, light = workspace.dataset, model.without_covariance()
    found = workspace.likelihood_dataset.blocks.total(_review, light)
    if workspace.likelihood_dataset is not dataset and found.counts_rows:
        found = dataset.blocks.total(_review, light)
    log_likelihood = found.log_likelihood if model.method == "moment" else model.statistics.log_likelihood
    if fault := _untrustworthy(model, found):
        notices = (*model.notices, notice("fit-failed", f"the fit failed: {fault}. It is neither ranked nor priced."))
        statistics = replace(model.statistics, log_likelihood=np.nan)
        return replace(model, status=FitStatus.FAILED, statistics=statistics, notices=notices)

    notices = (*model.notices, *_aliasing(model), *_limits(model, found, dataset))
    miss = max(found.probability_errors, default=0.0)
    possible = bool(np.isfinite(log_likelihood))
    if not possible:
        notices += (
            notice(
                "no-likelihood", "some records have probability 0 under it, so it has no likelihood and is not ranked."
            ),
        )
    elif found.exact:
        notices += (
            notice(
                "exact-costs",
                f"it fits the costs of {_rows(found.exact, dataset)} exactly, as for a fixed benefit. The "
                "dispersion there "
                "is 0 and the likelihood has no maximum, so it prices but is not ranked.",
            ),
        )
    elif miss > _PROBABILITY_ERROR:
        notices += (
            notice(
                "improper-probabilities",
                f"under this much underdispersion its probabilities miss a sum of 1 by up to {miss:.2g}, so its "
                "likelihood is not that of a distribution, and it is not ranked.",
            ),
        )
    if found.infinite_variance and not found.no_mean:
        notices += (
            notice(
                "infinite-variance",
                f"the variance is infinite for {_rows(found.infinite_variance, dataset)}. Premiums exist, but a tail "
                "this heavy makes them unstable.",
            ),
        )
    if model.ignores_policies:
        notices += (notice("policy-rows-independent", "it treats the rows of a `policy` as independent."),)
    deviance = found.deviance if model.family.has_scale else found.deviance - 2 * log_likelihood
    statistics = replace(
        model.statistics,
        log_likelihood=log_likelihood if possible and not found.exact else np.nan,
        residual_deviance=deviance if possible and not found.no_mean else np.nan,
        pearson_chi2=found.pearson if possible and not found.infinite_variance else np.nan,
        expected_claims=np.nan if found.no_mean else found.expected,
        ranked=possible and not found.exact and miss <= _PROBABILITY_ERROR and model.method != "moment",
        has_mean=not found.no_mean,
        excess_variance=overdispersion.pearson_scale_from_sums(found.scatter),
    )
    if not model.family.parameters:
        statistics = _with_goodness_of_fit(statistics, found.reciprocals)
    return replace(model, statistics=statistics, notices=notices)


def _with_goodness_of_fit(statistics: FitStatistics, reciprocals: float) -> FitStatistics:
    """For a Poisson on large cells. A fitted dispersion takes up the very misfit that these statistics measure.

    A record adds 1 / its mean to the variance of Pearson's statistic, and a sixth of that to the mean of the deviance.
    """
    df = statistics.n - statistics.parameters
    if df < 1 or reciprocals > statistics.n / 5:
        return statistics
    pearson, deviance = special.chdtrc(df, np.maximum([statistics.pearson_chi2, statistics.residual_deviance], 0))
    unbiased = reciprocals / 6 < 0.1 * np.sqrt(2 * df)
    return replace(statistics, pearson_p_value=float(pearson), deviance_p_value=float(deviance if unbiased else np.nan))


def _review(records: Records, model: FittedModel) -> _Review:
    model = replace(model, statistics=replace(model.statistics, has_mean=True))
    family, block, weight = model.family, LikelihoodBlock(records, model), records.unit_weight()
    raw = block.row_predictors(model.coefficients)
    log_mean, *others = clipped = family.clip(*raw)
    mean = np.exp(log_mean)
    expected, variance = family.expected_value(mean, *others), family.variance(mean, *others)
    priced = (
        model.predictors(records.covariates, block.designs)
        if model.null_probes.size or model.link.is_additive
        else None
    )
    extents = {}
    for name, values in zip(family.parameter_names, priced or (), strict=False):
        for condition, rows in (("unknown", np.isnan(values)), ("absent", np.isinf(values))):
            if rows.any():
                extents[name, condition] = (int(rows.sum()), _by_cell(model.layouts[name], records, rows))
    loose = model.rows_along(model.null_probes, block.designs)
    # Beyond its bound, a predictor is at its limit. That is harmless on the side where its parameter drops out.
    sides = (-1.0, *(parameter.null_value for parameter in family.parameters))
    outside = [(a != b) & ~m & ~((a - b) * s > 0) for a, b, m, s in zip(raw, clipped, loose, sides, strict=True)]
    determined = others[0][~loose[1]] if others else np.zeros(0)
    if family.has_scale:
        deviance = block.process.deviance_with_scale(clipped)
    else:
        deviance = 2 * float(weight @ block.process.log_likelihoods(clipped, saturated=True))
    return _Review(
        log_likelihood=float(weight @ block.log_likelihoods(model.coefficients)) if model.method == "moment" else 0.0,
        deviance=deviance,
        pearson=float(records.weight @ family.pearson_terms(records.response, records.exposure, *clipped)),
        expected=float((records.weight * expected).sum()),
        reciprocals=float(records.weight @ np.where(expected < 1, np.inf, 1 / expected)),
        scatter=overdispersion.overdispersion_sums(block, model, clipped),
        no_mean=int((loose[0] & (records.response > 0)).sum()),
        exact=int(family.degenerate_rows(*clipped).sum()),
        out_of_range=int(np.any(outside, axis=0).sum()),
        infinite_variance=int(np.isinf(variance).sum()),
        probability_errors=[family.normalisation_error(*clipped)],
        dispersions=extremes(determined),
        extents=extents,
    )


def _by_cell(layout: Layout, records: Records, rows: Array) -> Array:
    """The exposure of some rows in each cell of each term, one term after another."""
    risks = records.covariates
    by_class = sum_by(risks.classes, records.weight * records.exposure * rows, risks.class_count)
    cells = [
        (effect.find_cells(risks.codes, risks.class_count) + 1, len(effect.cells) + 1) for effect in layout.effects
    ]
    return np.concatenate([sum_by(cell, by_class, size)[1:] for cell, size in cells])


def _untrustworthy(model: FittedModel, found: _Review) -> str | None:
    if found.out_of_range:
        rows = counted(found.out_of_range, "row")
        return f"{rows} would need parameters beyond what can be computed. Use fewer terms, or check `fixed`"
    if model.family.law and found.dispersions:
        for psi in (min(found.dispersions), max(found.dispersions)):
            if fault := model.family.law.validate(psi):
                return f"the mixing law does not hold where the fit ended: {fault}"
    return None


_ROUNDING = (
    " If it is a power of a large number, such as a year cubed, the cause is rounding: centre that number before "
    "taking powers, or use `spline`."
)


def _aliasing(model: FittedModel) -> list[Notice]:
    notices = []
    for name, layout in model.layouts.items():
        levels, slopes = defaultdict(list), [effect.name for effect in layout.effects if not effect.is_table]
        for (term, level), state in zip(layout.labels, model.states[model.slice_for(name)], strict=True):
            if state == CoefficientState.ALIASED:
                levels[term].append(quoted(level))
        for term, own in levels.items():
            which = "" if own == ['""'] else f" ({listed(own)})"
            notices.append(
                notice(
                    "aliased-term",
                    f"in the {name}, {quoted(term)}{which} is aliased: it is constant, or earlier terms already "
                    "say the "
                    f"same. It is left out.{_ROUNDING * (len(slopes) > 1 and term in slopes)}",
                )
            )
        empty = (quoted(e.name) for e in layout.effects if not e.size and not e.terms[0].chosen_by_claims)
        notices += [
            notice("aliased-term", f"in the {name}, {e} is aliased: it has no level but its base. It is left out.")
            for e in empty
        ]
    return notices


def _limits(model: FittedModel, found: _Review, dataset: Dataset) -> list[Notice]:
    """Return a notice for each parameter that has run to a limit, or that some rows do not determine."""
    family = model.family
    if found.no_mean:
        text = (
            f"the likelihood is highest in a limit where the mean does not exist ({family.no_mean_cause}). The "
            f"limiting likelihood is shown, but the model gives no premiums. {family.no_mean_remedy}"
        )
        return [notice("mean-does-not-exist", text.strip())]
    notices = []
    for (name, condition), extent in sorted(found.extents.items(), key=lambda item: item[0][0] != "mean"):
        where = _describe(model.layouts[name], *extent, dataset)
        if name == "mean":
            notices.append(_no_rate(model, where))
        elif condition == "absent":
            notices.append(notice("parameter-at-limit", family.parameter(name).null_message.format(where)))
        elif not family.has_scale:  # a scale with no estimate has collapsed, which has its own notice
            notices.append(
                notice(
                    "parameter-undetermined", f"{family.parameter(name).not_estimable_message.format(where)} {_MERGE}"
                )
            )
    return notices


def _no_rate(model: FittedModel, where: str) -> Notice:
    if model.link.is_additive:
        text = (
            f"the additive rate is 0 or less in {where}, so those premiums are empty, and standard errors hold such "
            "rates fixed. Merge thin levels with `groups`, or use `link: log`."
        )
    else:
        text = (
            f"there are no claims in {where}. No rate can be estimated there, so those relativities and premiums are "
            f"empty. {_MERGE}"
        )
    return notice("no-rate", text)


def _describe(layout: Layout, rows: int, by_cell: Array, dataset: Dataset) -> str:
    """Some rows, by the levels that lie wholly among them."""
    if rows == dataset.rows:
        return "the portfolio"
    levels, size = [], dataset.roles.component.words.weight
    parts = np.split(by_cell, np.cumsum([len(effect.cells) for effect in layout.effects]))
    for effect, exposure in zip(layout.effects, parts, strict=False):
        classes = dataset.class_totals.by_factors([each.name for each in effect.factors])
        whole = sum_by(effect.find_cells(classes.codes, len(classes)), classes.exposure, len(effect.cells))
        for cell in np.flatnonzero((exposure > 0) & (exposure >= whole * (1 - 1e-12))).tolist():
            levels.append(f"{effect.name} {quoted(effect.label(cell))} ({size} {exposure[cell]:,.6g})")
    total = f"{_rows(rows, dataset)}, with {size} {by_cell[0]:,.6g}"
    return f"{listed(list(dict.fromkeys(levels)))}; in all {total}" if levels else total


def _rows(rows: int, dataset: Dataset) -> str:
    return "every record" if rows == dataset.rows else f"{rows:,} of {dataset.rows:,} rows"
