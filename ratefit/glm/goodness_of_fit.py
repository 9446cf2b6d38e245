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
from ratefit.families.severity.base import SeverityFamily
from ratefit.glm.inference import overdispersion
from ratefit.glm.likelihood.block import Block
from ratefit.glm.optimise.workspace import Workspace
from ratefit.glm.result import FittedModel, State, Statistics, Status
from ratefit.notices import Notice, notice

_PROBABILITY_ERROR = 1e-3


class _Review(NamedTuple):
    log_likelihood: float
    deviance: float  # for counts, twice the saturated log-likelihood, from which the fit's is still to be taken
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
    found = workspace.summed.blocks.total(_review, light)
    if workspace.summed is not dataset and found.counts_rows:
        found = dataset.blocks.total(_review, light)
    log_likelihood = found.log_likelihood if model.method == "moment" else model.statistics.log_likelihood
    if fault := _untrustworthy(model, found):
        notices = (*model.notices, notice("fit-failed", f"the fit failed: {fault}. It is neither ranked nor priced."))
        statistics = replace(model.statistics, log_likelihood=np.nan)
        return replace(model, status=Status.FAILED, statistics=statistics, notices=notices)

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
    if dataset.roles.policy and not model.panel and not model.family.of_costs:
        notices += (notice("policy-rows-independent", "it treats the rows of a `policy` as independent."),)
    statistics = replace(
        model.statistics,
        log_likelihood=log_likelihood if possible and not found.exact else np.nan,
        residual_deviance=found.deviance - 2 * log_likelihood * (not model.family.of_costs)
        if possible and not found.no_mean
        else np.nan,
        pearson_chi2=found.pearson if possible and not found.infinite_variance else np.nan,
        expected_claims=np.nan if found.no_mean else found.expected,
        ranked=possible and not found.exact and miss <= _PROBABILITY_ERROR and model.method != "moment",
        has_mean=not found.no_mean,
        excess_variance=overdispersion.excess_of(found.scatter),
    )
    if not model.family.parameters:
        statistics = _with_goodness_of_fit(statistics, found.reciprocals)
    return replace(model, statistics=statistics, notices=notices)


def _with_goodness_of_fit(statistics: Statistics, reciprocals: float) -> Statistics:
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
    family, block, weight = model.family, Block(records, model), records.unit_weight()
    raw = block.row_predictors(model.coefficients)
    log_mean, *others = clipped = family.clip(*raw)
    mean = np.exp(log_mean)
    expected, variance = mean * family.claim_share(*others), family.variance(mean, *others)
    priced = model.predictors(records.risks, block.designs) if model.flat.size or model.link.additive else None
    extents = {}
    for name, values in zip(family.parameter_names, priced or (), strict=False):
        for condition, rows in (("unknown", np.isnan(values)), ("absent", np.isinf(values))):
            if rows.any():
                extents[name, condition] = (int(rows.sum()), _by_cell(model.layouts[name], records, rows))
    loose = model.reaches(model.flat, block.designs)
    # Beyond its bound, a predictor is at its limit. That is harmless on the side where its parameter drops out.
    sides = (-1.0, *(parameter.null_value for parameter in family.parameters))
    outside = [(a != b) & ~m & ~((a - b) * s > 0) for a, b, m, s in zip(raw, clipped, loose, sides, strict=True)]
    determined = others[0][~loose[1]] if others else np.zeros(0)
    if isinstance(family, SeverityFamily):
        deviance, pearson, exact = _goodness_of_costs(records, family, clipped)
        scattered = overdispersion.of_costs(records, family, clipped)
    else:
        deviance, exact = 2 * float(weight @ block.log_likelihoods(model.coefficients, saturated=True)), 0
        pearson = float((records.weight * (records.response - expected) ** 2 / variance).sum())
        scattered = overdispersion.by_row(records, model, expected, variance)
    return _Review(
        log_likelihood=float(weight @ block.log_likelihoods(model.coefficients)) if model.method == "moment" else 0.0,
        deviance=deviance,
        pearson=pearson,
        expected=float((records.weight * expected).sum()),
        reciprocals=float(records.weight @ np.where(expected < 1, np.inf, 1 / expected)),
        scatter=scattered,
        no_mean=int((loose[0] & (records.response > 0)).sum()),
        exact=exact,
        out_of_range=int(np.any(outside, axis=0).sum()),
        infinite_variance=int(np.isinf(variance).sum()),
        probability_errors=[family.probability_error(*clipped)],
        dispersions=extremes(determined),
        extents=extents,
    )


def _goodness_of_costs(records: Records, family: SeverityFamily, predictors: list[Array]) -> tuple[float, float, int]:
    """The deviance and Pearson's statistic as a GLM has them, not divided by the dispersion; and the exact fits."""
    cost, (log_mean, dispersion) = records.response, predictors
    value, score, _ = family.derivatives(cost, *predictors)
    weight = records.weight * family.unit(dispersion + family.power * np.log(records.exposure))
    deviance = 2 * weight @ (family.saturated(cost, dispersion) - value)
    pearson = weight @ (score[0] ** 2 / family.expected_information(*predictors)[0, 0])
    return float(deviance), float(pearson), int((dispersion <= family.floor(log_mean)).sum())


def _by_cell(layout: Layout, records: Records, rows: Array) -> Array:
    """The exposure of some rows in each cell of each term, one term after another."""
    risks = records.risks
    by_class = sum_by(risks.classes, records.weight * records.exposure * rows, risks.class_count)
    cells = [(effect.cell_of(risks.codes, risks.class_count) + 1, len(effect.cells) + 1) for effect in layout.effects]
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
        for (term, level), state in zip(layout.labels, model.states[model.part(name)], strict=True):
            if state == State.ALIASED:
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
    if found.no_mean:
        cause, advice = "for piga, phi falls to 0", ""
        if model.family.of_costs:
            cause, advice = "a Pareto's shape falls to 1", " Set a `cap`, or use another family."
        return [
            notice(
                "mean-does-not-exist",
                f"the likelihood is highest in a limit where the mean does not exist ({cause}). The limiting "
                "likelihood "
                f"is shown, but the model gives no premiums.{advice}",
            )
        ]
    if model.family.of_costs:
        null_value = [extent for key, extent in found.extents.items() if key == ("dispersion", "absent")]
        where = (_describe(model.layouts["dispersion"], *extent, dataset) for extent in null_value)
        return [
            notice(
                "parameter-at-limit",
                f"the costs have no heavy tail in {each}, so the fit there is at its exponential limit.",
            )
            for each in where
        ]
    merge = "Merge thin levels with `groups`, or use fewer terms."
    say = {
        ("mean", "unknown"): (
            notice(
                "no-rate",
                "there are no claims in {}. No rate can be estimated there, so those relativities and premiums "
                "are empty. " + merge,
            )
        ),
        ("dispersion", "absent"): notice(
            "parameter-at-limit", "there is no overdispersion in {}, so the fit there is at its Poisson limit."
        ),
        ("dispersion", "unknown"): notice(
            "parameter-undetermined",
            "the dispersion cannot be estimated in {}: variances and indices are empty. " + merge,
        ),
        ("zero", "absent"): notice(
            "parameter-at-limit", "there are no excess zeros in {}, so the zero share there is 0."
        ),
        ("zero", "unknown"): notice(
            "parameter-undetermined",
            "the zero share runs to 1 or cannot be estimated in {}: premiums are empty. " + merge,
        ),
    }
    if model.link.additive:
        say["mean", "unknown"] = notice(
            "no-rate",
            "the additive rate is 0 or less in {}, so those premiums are empty, and standard errors hold such rates "
            "fixed. Merge thin levels with `groups`, or use `link: log`.",
        )
    return [
        replace(say[key], message=say[key].message.format(_describe(model.layouts[key[0]], *extent, dataset)))
        for key, extent in sorted(found.extents.items(), key=lambda item: item[0][0] != "mean")
    ]


def _describe(layout: Layout, rows: int, by_cell: Array, dataset: Dataset) -> str:
    """Some rows, by the levels that lie wholly among them."""
    if rows == dataset.rows:
        return "the portfolio"
    levels, size = [], "claims" if dataset.roles.of_costs else "exposure"
    parts = np.split(by_cell, np.cumsum([len(effect.cells) for effect in layout.effects]))
    for effect, exposure in zip(layout.effects, parts, strict=False):
        classes = dataset.classes.over([each.name for each in effect.factors])
        whole = sum_by(effect.cell_of(classes.codes, len(classes)), classes.exposure, len(effect.cells))
        for cell in np.flatnonzero((exposure > 0) & (exposure >= whole * (1 - 1e-12))).tolist():
            levels.append(f"{effect.name} {quoted(effect.label(cell))} ({size} {exposure[cell]:,.6g})")
    total = f"{_rows(rows, dataset)}, with {size} {by_cell[0]:,.6g}"
    return f"{listed(list(dict.fromkeys(levels)))}; in all {total}" if levels else total


def _rows(rows: int, dataset: Dataset) -> str:
    return "every record" if rows == dataset.rows else f"{rows:,} of {dataset.rows:,} rows"
