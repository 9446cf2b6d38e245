"""The notices of a fit that failed, has aliased terms, or leaves some rows without an estimate."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, sum_by
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.design.layout import Layout
from ratefit.errors import listed, quoted
from ratefit.glm.result import CoefficientState, FittedModel
from ratefit.notices import Notice, notice

_MERGE_ADVICE = "Merge low-volume levels with `groups`, or use fewer terms."
_ROUNDING_ADVICE = (
    "If it is a power of a large number, such as a year cubed, the cause is rounding: centre that number before "
    "taking powers, or use `spline`."
)


class AffectedRows(NamedTuple):
    """Some rows that a notice is about. Those of several blocks can be added."""

    row_count: int
    exposure_by_cell: Array  # for the cells of each effect of a parameter in turn; the first is the intercept's


# By a parameter, and by "not estimable" or "null": the rows in which it has no estimate, or is at its null value.
RowsAtLimits = dict[tuple[str, str], AffectedRows]


def failure_notice(cause: str, remedy: str = "") -> Notice:
    return notice("fit-failed", f"the fit failed: {cause}. The model is neither ranked nor priced. {remedy}".strip())


def aliasing_notices(model: FittedModel) -> list[Notice]:
    """Return a notice for each term that has aliased coefficients, or no coefficients at all."""
    notices = []
    for parameter, layout in model.layouts.items():
        aliased_levels = defaultdict(list)
        for (term, level), state in zip(layout.labels, model.states[model.slice_for(parameter)], strict=True):
            if state == CoefficientState.ALIASED:
                aliased_levels[term].append(level)
        slope_terms = [effect.name for effect in layout.effects if not effect.is_table]
        for term, levels in aliased_levels.items():
            subject = quoted(term) if levels == [""] else f"{quoted(term)} ({listed(list(map(quoted, levels)))})"
            message = (
                f"in the {parameter}, {subject} is aliased: it is constant, or is determined by earlier terms. "
                "It is left out."
            )
            if len(slope_terms) > 1 and term in slope_terms:
                message += f" {_ROUNDING_ADVICE}"
            notices.append(notice("aliased-term", message))
        for effect in layout.effects:
            if not effect.size and not effect.terms[0].chosen_by_claims:
                subject = quoted(effect.name)
                message = f"in the {parameter}, {subject} is aliased: it has no level but its base. It is left out."
                notices.append(notice("aliased-term", message))
    return notices


def no_mean_notice(model: FittedModel) -> Notice:
    family = model.family
    message = (
        f"the likelihood is highest in a limit where the mean does not exist ({family.no_mean_cause}). The "
        f"limiting likelihood is shown, but the model gives no premiums. {family.no_mean_remedy}"
    )
    return notice("mean-does-not-exist", message.strip())


def limit_notices(model: FittedModel, rows_at_limits: RowsAtLimits, dataset: Dataset) -> list[Notice]:
    """Return a notice for each parameter that is not estimable in some rows, or is at its null value there."""
    family = model.family
    notices = []
    for name, limit in sorted(rows_at_limits, key=lambda key: key[0] != "mean"):
        where = _describe_rows(model.layouts[name], rows_at_limits[name, limit], dataset)
        if name == "mean":
            notices.append(_no_rate_notice(model, where))
        elif limit == "null":
            notices.append(notice("parameter-at-limit", family.parameter(name).null_message.format(where)))
        elif not family.has_scale:  # a scale that is not estimable has fallen to 0, and `exact-costs` reports that
            message = family.parameter(name).not_estimable_message.format(where)
            notices.append(notice("parameter-undetermined", f"{message} {_MERGE_ADVICE}"))
    return notices


def affected_rows(layout: Layout, records: Records, is_affected: Array) -> AffectedRows:
    """Return the number of a block's affected rows, and their exposure in each cell of each effect."""
    covariates = records.covariates
    by_class = sum_by(covariates.class_by_row, records.weight * records.exposure * is_affected, covariates.class_count)
    by_effect = []
    for effect in layout.effects:
        cell = effect.find_cells(covariates.codes, covariates.class_count)
        by_effect.append(sum_by(cell + 1, by_class, len(effect.cells) + 1)[1:])  # a class in no cell has -1
    return AffectedRows(int(is_affected.sum()), np.concatenate(by_effect))


def describe_row_count(row_count: int, dataset: Dataset) -> str:
    return "every record" if row_count == dataset.rows else f"{row_count:,} of {dataset.rows:,} rows"


def _no_rate_notice(model: FittedModel, where: str) -> Notice:
    """Return the notice for rows with no rate: an additive rate of 0, or a level without claims."""
    if model.link.is_additive:
        message = (
            f"the additive rate is 0 or less in {where}, so those premiums are empty, and the standard errors treat "
            "such rates as fixed. Merge low-volume levels with `groups`, or use `link: log`."
        )
    else:
        message = (
            f"there are no claims in {where}. No rate can be estimated there, so those relativities and premiums are "
            f"empty. {_MERGE_ADVICE}"
        )
    return notice("no-rate", message)


def _describe_rows(layout: Layout, rows: AffectedRows, dataset: Dataset) -> str:
    """Return a phrase that names the levels which lie wholly among some rows, and gives the total of those rows."""
    if rows.row_count == dataset.rows:
        return "the portfolio"
    measure = dataset.roles.component.words.weight
    effect_ends = np.cumsum([len(effect.cells) for effect in layout.effects])
    levels = []
    for effect, exposure in zip(layout.effects, np.split(rows.exposure_by_cell, effect_ends), strict=False):
        classes = dataset.class_totals.by_factors([factor.name for factor in effect.factors])
        book_exposure = sum_by(effect.find_cells(classes.codes, len(classes)), classes.exposure, len(effect.cells))
        is_wholly_affected = (exposure > 0) & (exposure >= book_exposure * (1 - 1e-12))
        for cell in np.flatnonzero(is_wholly_affected).tolist():
            levels.append(f"{effect.name} {quoted(effect.label(cell))} ({measure} {exposure[cell]:,.6g})")
    total = f"{describe_row_count(rows.row_count, dataset)}, with {measure} {rows.exposure_by_cell[0]:,.6g}"
    return f"{listed(list(dict.fromkeys(levels)))}; in all {total}" if levels else total
