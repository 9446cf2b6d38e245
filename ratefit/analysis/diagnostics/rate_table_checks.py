"""What a reader of a tariff's rate table must be told."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ratefit.design.effect import term_name
from ratefit.errors import quoted
from ratefit.notices import Notice, notice
from ratefit.tariff.fitted import FittedTariff
from ratefit.tariff.tabulate import base_level_rows

_DOUBTFUL, _ABSURD = 1e2, 1e4  # factors either side of 1
_FAR = 1.25


def table_cautions(tariff: FittedTariff, relativities: pd.DataFrame) -> Iterator[Notice]:
    if tariff.model.link.is_additive:
        yield notice(
            "additive-tariff",
            "the tariff is additive, not a product: its relativities are amounts to add to the base rate.",
        )
    else:
        own = relativities[relativities["model"] == tariff.name]
        yield from _extremes(tariff, own)
        yield from _weakly_held(own)
        yield from _far_collectives(tariff, own)
    for parameter in tariff.varying_rate_parameters:
        yield notice(
            "zero-share-varies",
            f"the {parameter.title} varies, so the tariff is not a plain product: base rate x relativities must still "
            f"be multiplied by 1 - the {parameter.title}. The premiums and `predict` include that.",
        )


def _extremes(tariff: FittedTariff, relativities: pd.DataFrame) -> Iterator[Notice]:
    """A curve is listed at points, and a slope from 0, whether or not any record is near."""
    statistics = tariff.model.statistics
    typical = statistics.actual_claims / statistics.exposure * tariff.model.roles.exposure_per_year
    slopes = {name for name, term in tariff.rating_variables.items() if term.curve}
    for term in (each for each in tariff.tables if slopes and (not each or set(each) & slopes)):
        rows = relativities[relativities["term"] == term_name(term)].dropna(subset="relativity")
        with np.errstate(all="ignore"):
            size = np.abs(np.log(rows["relativity"].to_numpy() / (1.0 if term else typical)))
            sure = (rows["upper"] / rows["lower"]).to_numpy() < 10
        if not term and (size > np.log(_ABSURD)).any():
            yield (
                notice(
                    "extreme-base-rate",
                    f"the base rate of {rows['relativity'].item():.2g} is for slopes at 0, far from any record. "
                    "Premiums "
                    "are not affected, but do not round the table. Measure each slope from a typical value.",
                )
            )
        odd = (size > np.log(_ABSURD)) | ((size > np.log(_DOUBTFUL)) & ~sure & ~rows["fixed"].to_numpy(bool))
        if rows["exposure"].isna().any() and odd.any():
            worst = rows.iloc[int(np.argmax(size * odd))]
            yield (
                notice(
                    "extreme-relativity",
                    f"{quoted(term_name(term))} has a relativity of {worst['relativity']:.2g} at "
                    f"{worst['level']}, where "
                    "few records or none hold its curve down. Premiums near there mean little. Use fewer spline "
                    "coefficients, or `bands`.",
                )
            )


def _weakly_held(relativities: pd.DataFrame) -> Iterator[Notice]:
    loose = (
        relativities["credibility"].notna()
        & (relativities["claims"] == 0)
        & (relativities["relativity"] < 1 / _DOUBTFUL)
    )
    for term, rows in relativities[loose].groupby("term", sort=False):
        worst = rows.iloc[int(np.argmin(rows["relativity"]))]
        yield (
            notice(
                "weak-penalty",
                f"{quoted(str(term))} has a relativity of {worst['relativity']:.2g} at {worst['level']}, which has no "
                "claims. Its penalty is too weak to hold that level up: set a higher `penalty`.",
            )
        )


def _far_collectives(tariff: FittedTariff, relativities: pd.DataFrame) -> Iterator[Notice]:
    """The collective is the middle of the levels on the log scale, and each level counts for about as much."""
    bases = base_level_rows(tariff.model)
    for term in (each for each in tariff.tables if len(each) == 1 and tariff.model.variables[each[0]].takes_collective):
        rows = relativities[relativities["term"] == term_name(term)].dropna(subset="relativity")
        collective = np.exp(-(bases[term] @ tariff.model.coefficients)[0]) if term in bases else 1.0
        ratio = collective / np.average(rows["relativity"], weights=rows["exposure"]) if len(rows) else 1.0
        if not 1 / _FAR < ratio < _FAR:
            yield (
                notice(
                    "collective-far-out",
                    f"a new level of {quoted(term[0])} would take the collective rate, which is {ratio:.2g} times the "
                    "book's average over its levels. `unseen` names a level for it to take instead.",
                )
            )
