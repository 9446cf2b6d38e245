"""This module warns of columns that have one role in a config, and look as if they hold something else.

Examples are exposure in days, a claim amount given as the claim count, and a rating variable that is known only after
a claim. `init` applies the same tests when it drafts a config.
"""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, extremes, sum_by
from ratefit.data.columns.hints import is_measure_of_activity
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records, is_constant_array
from ratefit.data.roles import ColumnRoles
from ratefit.errors import counted, quoted
from ratefit.notices import Notice, notice

_UNITS_PER_YEAR = {"days": 365.25, "months": 12.0, "weeks": 52.0, "percent": 100.0}
_UNIT_IN_NAME = {
    "days": r"days?\b|\b(jours?|tage|dias|d\u00edas|giorni|dagen|dagar|dage|dni)\b",
    "months": r"months?\b|\b(mths?|mois|monate|meses|mesi|maanden|m\u00e5nader)\b",
    "percent": r"\b(pct|percent)\b",
    "weeks": r"weeks?\b|\b(wks|semaines|wochen|semanas|settimane|weken|veckor)\b",
}
# These are the usual terms of cover other than a year: two and three years, and three and six months.
_UNIT_OF_USUAL_TERM = dict.fromkeys((24, 36), "months") | dict.fromkeys((90, 91, 92, 181, 182, 183, 184), "days")
_MIN_ROWS_TO_INFER = 20
_MIN_PLAUSIBLE_FREQUENCY = 0.01  # claims per policy-year
_MAX_PLAUSIBLE_FREQUENCY = 3
_MAX_PLAUSIBLE_DAYS = 7500  # about 20 years
# In an outcome variable, the value that means "no claim" has claims on at most this share of its rows.
_MAX_DEFAULT_INCIDENCE = 0.02
# Its other values together have at most this many claim-free rows for each row of the book that has a claim.
_MAX_OTHER_CLAIM_FREE_SHARE = 0.01
_MIN_ROWS_IN_SPLIT = 15
# A pattern is taken as real if it has less than this probability by chance.
_OUTCOME_SIGNIFICANCE = 1e-6
_CLAIMS_JOIN_SIGNIFICANCE = 0.01
_MAX_FEW_CLAIMS = 5
_MIN_MANY_CLAIMS = 30
_UNIT_TOLERANCE = 0.02  # This lets a year be declared as 360, 365 or 366 days.
_WEIGHTS = ""  # This stands for the weights among the names of the offsets' columns.


class ExposureProfile(NamedTuple):
    """A summary of the distribution of exposure. The profiles of several blocks add up field by field."""

    rows: float
    claim_free_rows: float
    integer_rows: float  # rows with a whole number of units
    full_year_rows: Array  # for each unit of `_UNITS_PER_YEAR`, the rows with one year in that unit
    rows_under_two: float
    extremes: list[float]  # the lowest and the highest exposure of each block
    exposure: float
    claims: float

    @classmethod
    def from_rows(cls, exposure: Array, claims: Array) -> "ExposureProfile":
        """Return the profile of some rows, without their weights."""
        exposure_range = extremes(exposure)
        full_year_rows = np.zeros(len(_UNITS_PER_YEAR))
        if exposure_range and exposure_range[1] > 11:  # No smaller exposure is a full year in any of the units.
            counts = [np.count_nonzero(is_one_year(exposure, year)) for year in _UNITS_PER_YEAR.values()]
            full_year_rows = np.array(counts, float)
        return cls(
            rows=len(exposure),
            claim_free_rows=float(np.count_nonzero(claims == 0)),
            integer_rows=float(np.count_nonzero(exposure == np.floor(exposure))),
            full_year_rows=full_year_rows,
            rows_under_two=float(np.count_nonzero(exposure < 2)),
            extremes=exposure_range,
            exposure=float(exposure.sum()),
            claims=float(claims.sum()),
        )

    @property
    def lowest(self) -> float:
        return min(self.extremes)

    @property
    def highest(self) -> float:
        return max(self.extremes)

    @property
    def unit(self) -> str | None:
        """The unit of the exposure, if its values alone show that it is not years.

        Tariff cells, each of which holds many years, show no unit.
        """
        if self.rows < _MIN_ROWS_TO_INFER:
            return None
        for unit, full_year_rows in zip(_UNITS_PER_YEAR, self.full_year_rows, strict=True):
            if self._has_peak_at_one_year(unit, full_year_rows) or self._ends_at_one_year(unit):
                return unit
        if not (self._has_single_policies and self._is_all_integers):
            return None
        if self.highest in _UNIT_OF_USUAL_TERM and self.exposure > 0.5 * self.highest * self.rows:
            return _UNIT_OF_USUAL_TERM[int(self.highest)]
        return "days" if self._is_plausible_as_days else None

    @property
    def _has_single_policies(self) -> bool:
        """Whether most rows are free of claims, as policies are and tariff cells are not."""
        return self.claim_free_rows > self.rows / 2

    @property
    def _is_all_integers(self) -> bool:
        return self.integer_rows == self.rows

    @property
    def _is_plausible_as_days(self) -> bool:
        """Whether, taken as days, the mean exposure is over three months and gives a plausible claim frequency."""
        return (
            self.exposure > 90 * self.rows
            and _MIN_PLAUSIBLE_FREQUENCY < 365 * self.claims / self.exposure < _MAX_PLAUSIBLE_FREQUENCY
            and self.highest < _MAX_PLAUSIBLE_DAYS
        )

    def _has_peak_at_one_year(self, unit: str, full_year_rows: float) -> bool:
        """Return whether many rows have just one year in this unit. More must have it if some exposures are longer."""
        if self.highest > 1.1 * _UNITS_PER_YEAR[unit]:
            min_share = 0.3
        elif unit == "days":
            min_share = 0.1
        else:
            min_share = 0.15
        return full_year_rows > min_share * self.rows

    def _ends_at_one_year(self, unit: str) -> bool:
        """Return whether the longest exposure of single policies is about a year in days, or in whole months."""
        if not (unit == "days" or (unit == "months" and self._is_all_integers)):
            return False
        year = _UNITS_PER_YEAR[unit]
        has_plausible_frequency = self.claims * year < _MAX_PLAUSIBLE_FREQUENCY * self.exposure
        return self._has_single_policies and 0.97 * year < self.highest < 1.01 * year and has_plausible_frequency


def units_per_year(unit: str) -> float:
    return _UNITS_PER_YEAR[unit]


def is_one_year(exposure: Array, year: float) -> Array:
    """Return which exposures are a full year, given a year's length in their unit. In days, 363 to 367 all count."""
    return np.asarray(np.abs(exposure - year) < year / 150)


def unit_in_name(name: str) -> str | None:
    """Return the unit of time that a column's name mentions, if it is not years."""
    words = re.sub(r"[\W\d_]+|(?<=[a-z])(?=[A-Z])", " ", name).lower()
    return next((unit for unit, pattern in _UNIT_IN_NAME.items() if re.search(pattern, words)), None)


def is_outcome_variable(totals_by_value: Array) -> bool:
    """Return whether a variable seems to be known only after a claim, so that it leaks the response.

    Such a variable has values at which every record has a claim. A rating factor cannot: even its worst level has
    about as many claim-free records as a Poisson distribution with that level's own mean.

    `totals_by_value` has shape (3, values): the rows, the rows with claims, and the claims at each value.
    """
    rows, claim_rows, claims = totals_by_value
    claim_free = rows - claim_rows
    # The value with the most claim-free rows is the one that would mean "no claim".
    is_default = np.arange(len(rows)) == np.argmax(claim_free)
    is_other = ~is_default
    default_rows = rows[is_default].sum()
    other_rows = rows[is_other].sum()
    if not default_rows or not other_rows:
        return False
    default_incidence = claim_rows[is_default].sum() / default_rows
    default_has_no_claims = default_incidence <= _MAX_DEFAULT_INCIDENCE
    others_all_have_claims = claim_free[is_other].sum() <= _MAX_OTHER_CLAIM_FREE_SHARE * claim_rows.sum()
    if default_has_no_claims and others_all_have_claims and min(other_rows, default_rows) >= _MIN_ROWS_IN_SPLIT:
        return True

    overall_incidence = claim_rows.sum() / rows.sum()
    poisson_claim_free = rows * np.exp(-claims / np.maximum(rows, 1))
    # The groups to test are all the other values together, and then each of those values alone.
    rows, claim_free, poisson_claim_free = (
        np.append(by_value[is_other].sum(), by_value[is_other]) for by_value in (rows, claim_free, poisson_claim_free)
    )
    has_fewer_zeros_than_poisson = claim_free < 0.2 * poisson_claim_free
    # A count that is only ever 0 or 1 has fewer zeros than a Poisson anyway, so one of two further signs is needed.
    has_hardly_any_zeros = claim_free <= 0.02 * rows
    default_seldom_has_claims = default_incidence < 0.1
    lacks_zeros = has_fewer_zeros_than_poisson & (has_hardly_any_zeros | default_seldom_has_claims)

    expects_several_zeros = poisson_claim_free >= 4
    probability_of_no_zeros = overall_incidence ** np.minimum(rows, 100)
    is_beyond_chance = expects_several_zeros & (probability_of_no_zeros < _OUTCOME_SIGNIFICANCE)
    # Among tariff cells, most rows have claims at every value, and that shows nothing.
    default_is_often_claim_free = default_incidence < 0.6
    return bool(default_is_often_claim_free and (lacks_zeros & is_beyond_chance).any())


class PolicyRepeats(NamedTuple):
    """Rows, and rows with claims, of the policies that have several rows and of those that have a single row."""

    repeated_policies: float
    repeated_rows: float
    repeated_claim_rows: float
    single_rows: float
    single_claim_rows: float


def count_repeated_policies(rows: Array, claim_rows: Array) -> PolicyRepeats:
    """Return the totals for `is_claims_join`, given each policy's number of rows and of rows with claims."""
    is_repeated = rows > 1
    repeated_rows = float(rows @ is_repeated)
    repeated_claim_rows = float(claim_rows @ is_repeated)
    return PolicyRepeats(
        repeated_policies=float(np.count_nonzero(is_repeated)),
        repeated_rows=repeated_rows,
        repeated_claim_rows=repeated_claim_rows,
        single_rows=float(rows.sum()) - repeated_rows,
        single_claim_rows=float(claim_rows.sum()) - repeated_claim_rows,
    )


def is_claims_join(repeats: PolicyRepeats) -> bool:
    """Return whether policies repeat only on rows with a claim, which has under a 1% probability by chance."""
    if not (repeats.repeated_rows == repeats.repeated_claim_rows >= 4 and repeats.single_rows):
        return False
    claim_rows = repeats.repeated_claim_rows + repeats.single_claim_rows
    incidence = claim_rows / (repeats.repeated_rows + repeats.single_rows)
    return bool(incidence**repeats.repeated_rows < _CLAIMS_JOIN_SIGNIFICANCE)


class _RowsByClaimCount(NamedTuple):
    """The numbers of rows with no claims, with 1 to 5, and with 30 or more."""

    none: int
    few: int
    many: int


class _RoleStatistics(NamedTuple):
    """The statistics of a block that the checks of roles need. Those of several blocks add up field by field."""

    exposure_profile: ExposureProfile
    rows_by_claim_count: _RowsByClaimCount
    claim_free_exposure: float
    ratios_to_exposure: dict[str, list[float]]  # the extremes of each offset, and of the weights, over the exposure
    totals_by_value: dict[str, Array]  # for each variable, the argument of `is_outcome_variable`
    policy_repeats: PolicyRepeats | None


def check_column_roles(
    dataset: Dataset, level_counts: Mapping[str, int], lowest_values: Mapping[str, float]
) -> Iterator[Notice]:
    """Yield a warning for each column that does not look like what its role says, from one pass over the records.

    `level_counts` has the number of levels of each factor, and `lowest_values` the minimum of each numeric variable.
    """
    roles = dataset.roles
    statistics = dataset.blocks.total(_role_statistics, level_counts, lowest_values)
    profile = statistics.exposure_profile
    if not roles.join:
        yield from _check_claims_are_counts(dataset, statistics)
    if isinstance(roles.exposure, str) and not is_measure_of_activity(roles.exposure):
        yield from _check_exposure_unit(roles.exposure, roles.exposure_per_year, profile)
    if roles.exposure_columns and profile.lowest < profile.highest:
        yield from _check_exposure_counted_once(roles, statistics.ratios_to_exposure)
    for name, totals_by_value in statistics.totals_by_value.items():
        if is_outcome_variable(totals_by_value):
            yield notice(
                "outcome-variable",
                f"{quoted(name)} looks like an outcome: at some of its values, nearly every record has a claim. "
                "What is known only after a claim cannot rate a policy. Take it out of the terms.",
            )
    yield from _check_claim_free_rows_remain(dataset, statistics.rows_by_claim_count)
    if statistics.policy_repeats is not None and is_claims_join(statistics.policy_repeats):
        yield _claims_join_notice(roles, statistics.policy_repeats)


def _check_claims_are_counts(dataset: Dataset, statistics: _RoleStatistics) -> Iterator[Notice]:
    """Yield a warning if the column of claim counts looks like claim amounts.

    A true count that is sometimes 0 and sometimes large also takes the small values between, and an amount does not.
    """
    column = dataset.roles.claims
    rows = statistics.rows_by_claim_count
    frequency = dataset.response / dataset.exposure
    # If the rows with 0 would each expect 20 claims at this frequency, those zeros cannot be counts.
    has_implausible_zeros = rows.none >= 3 and frequency * statistics.claim_free_exposure >= 20 * rows.none
    skips_small_values = has_implausible_zeros and rows.few < 0.1 * rows.many
    is_named_as_amount = re.search(r"amount|amt|cost|paid|incurred", column, re.IGNORECASE)
    is_mostly_large = rows.many > rows.few and frequency > 10
    if skips_small_values or (is_named_as_amount and is_mostly_large):
        yield notice(
            "claims-look-like-money",
            f"{quoted(column)} looks like a claim amount, not a count: it sums to {dataset.response:,.0f}, and is "
            "seldom 1 or 2. `claims` takes the number of claims.",
        )


def _check_exposure_unit(column: str, declared_per_year: float, profile: ExposureProfile) -> Iterator[Notice]:
    """Yield a warning if the exposure's values or name suggest another unit than `exposure_per_year` declares."""
    unit = profile.unit
    if not unit and profile.highest > 2:
        unit = unit_in_name(column)
    exposure_range = f"The exposure {quoted(column)} runs from {profile.lowest:.6g} to {profile.highest:.6g}"
    looks_like_years = (
        profile.rows_under_two == profile.rows >= _MIN_ROWS_TO_INFER and profile.integer_rows < profile.rows
    )
    if unit and abs(declared_per_year / units_per_year(unit) - 1) > _UNIT_TOLERANCE:
        yield notice(
            "exposure-unit",
            f"{exposure_range}, and looks like {unit}, but the year that is priced is "
            f"{counted(declared_per_year, 'unit')} of it. If it is in {unit}, set "
            f"`exposure_per_year: {units_per_year(unit):g}`.",
        )
    elif declared_per_year >= _UNITS_PER_YEAR["months"] and looks_like_years:
        yield notice(
            "exposure-unit",
            f"{exposure_range}, and looks like years, but the year that is priced is {declared_per_year:g} units of "
            "it. If it is in years, remove `exposure_per_year`.",
        )


def _check_exposure_counted_once(roles: ColumnRoles, ratios_to_exposure: Mapping[str, list[float]]) -> Iterator[Notice]:
    """Yield a warning for each offset, and for the weights, that is proportional to the exposure to within 1%."""
    for column, ratios in ratios_to_exposure.items():
        if max(ratios) <= 1.01 * min(ratios):
            key, name = ("weights", roles.weights) if column == _WEIGHTS else ("offset", column)
            relation = "is the exposure" if name == roles.exposure else "is proportional to the exposure"
            yield notice(
                "exposure-counted-twice",
                f"{quoted(name)} {relation} and is also used as the {key}, so exposure counts twice and the rates are "
                f"wrong. The exposure enters through both `exposure` and `{key}`: remove `{key}`.",
            )


def _check_claim_free_rows_remain(dataset: Dataset, rows: _RowsByClaimCount) -> Iterator[Notice]:
    """Yield a warning if most rows were set aside, and every remaining row has a claim, mostly just a few."""
    rows_set_aside = sum(dataset.set_aside.values())
    if not rows.none and rows_set_aside > dataset.rows >= _MIN_ROWS_TO_INFER and rows.few > 0.9 * dataset.rows:
        yield notice(
            "only-claims-kept",
            f"Every record has a claim once {counted(rows_set_aside, 'row')} are set aside. If they were chosen by an "
            "outcome, such as a column that is filled in only after a claim, the rates are far too high.",
        )


def _claims_join_notice(roles: ColumnRoles, repeats: PolicyRepeats) -> Notice:
    policies = "1 policy" if repeats.repeated_policies == 1 else f"{repeats.repeated_policies:,.0f} policies"
    return notice(
        "policies-joined-to-claims",
        f"The policy number {quoted(roles.policy)} repeats only on rows with a claim ({policies}), as when policies "
        "are joined to claims. Their exposure may be counted again for each claim, which makes the rates too low. "
        "Give one row for each `policy` and period, with its number of claims.",
    )


def _role_statistics(
    records: Records, level_counts: Mapping[str, int], lowest_values: Mapping[str, float]
) -> _RoleStatistics:
    """Return the statistics of one block."""
    claims, exposure = records.response, records.exposure
    claim_rows = np.flatnonzero(claims)
    multipliers = dict(records.offsets)
    if not is_constant_array(records.weight):
        multipliers[_WEIGHTS] = records.weight
    policy_repeats = None
    if records.policy is not None:
        rows_per_policy = np.bincount(records.policy)
        claim_rows_per_policy = np.bincount(records.policy[claim_rows], minlength=len(rows_per_policy))
        policy_repeats = count_repeated_policies(rows_per_policy, claim_rows_per_policy)
    return _RoleStatistics(
        exposure_profile=ExposureProfile.from_rows(exposure, claims),
        rows_by_claim_count=_RowsByClaimCount(
            none=int(np.count_nonzero(claims == 0)),
            few=int(np.count_nonzero((claims > 0) & (claims <= _MAX_FEW_CLAIMS))),
            many=int(np.count_nonzero(claims >= _MIN_MANY_CLAIMS)),
        ),
        claim_free_exposure=float(exposure.sum() - exposure[claim_rows].sum()),
        ratios_to_exposure={column: extremes(values / exposure) for column, values in multipliers.items()},
        totals_by_value=_totals_by_value(records, claim_rows, level_counts, lowest_values),
        policy_repeats=policy_repeats,
    )


def _totals_by_value(
    records: Records, claim_rows: Array, level_counts: Mapping[str, int], lowest_values: Mapping[str, float]
) -> dict[str, Array]:
    """Return the weighted rows, rows with claims, and claims at each value of each variable, with shape (3, values).

    A factor's values are its levels. A numeric variable has two: 0 or its minimum, and anything else.
    """
    covariates = records.covariates
    claim_row_weights = records.weight[claim_rows]
    claim_columns = (claim_row_weights, claim_row_weights * records.response[claim_rows])
    class_weights = sum_by(covariates.class_by_row, records.weight, covariates.class_count)
    claim_row_classes = covariates.class_by_row[claim_rows]
    totals = {}
    for name, level_count in level_counts.items():
        codes = np.maximum(covariates.codes[name], 0)  # A class with no record may have the code UNSEEN.
        claim_totals = [sum_by(codes[claim_row_classes], column, level_count) for column in claim_columns]
        totals[name] = np.array([sum_by(codes, class_weights, level_count), *claim_totals])
    for name, lowest in lowest_values.items():
        is_other = (covariates.values[name] != lowest) & (covariates.values[name] != 0)
        # Without weights, counting the rows is quicker than a masked sum.
        has_weights = not is_constant_array(records.weight)
        other_rows = records.weight.sum(where=is_other) if has_weights else np.count_nonzero(is_other)
        claim_totals = [sum_by(is_other[claim_rows].view(np.int8), column, 2) for column in claim_columns]
        totals[name] = np.array([[class_weights.sum() - other_rows, other_rows], *claim_totals])
    return totals
