"""Columns that are given one role in a config, and look like something else. `init` judges by the same signs."""

import re
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array, extremes, sum_by
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.errors import counted, quoted
from ratefit.notices import Notice, notice

_UNITS = {"days": 365.25, "months": 12.0, "weeks": 52.0, "percent": 100.0}
_TERMS = dict.fromkeys((24, 36), "months") | dict.fromkeys((90, 91, 92, 181, 182, 183, 184), "days")  # of cover


class ExposureProfile(NamedTuple):
    """How exposure is spread. Those of blocks add up."""

    rows: float
    claim_free: float
    whole: float  # rows with a whole number of units
    full: Array  # rows with a full year, in each of the units
    under_two: float
    ends: list[float]
    exposure: float
    claims: float

    @classmethod
    def from_rows(cls, exposure: Array, claims: Array) -> "ExposureProfile":
        full = np.zeros(len(_UNITS))
        if (ends := extremes(exposure)) and ends[1] > 11:
            full = np.array([np.count_nonzero(np.abs(exposure - year) < year / 150) for year in _UNITS.values()], float)
        counts = map(np.count_nonzero, (claims == 0, exposure == np.floor(exposure), exposure < 2))
        claim_free, whole, under_two = map(float, counts)
        return cls(len(exposure), claim_free, whole, full, under_two, ends, float(exposure.sum()), float(claims.sum()))

    @property
    def unit(self) -> str | None:
        """Where the values alone show that they are not years. Tariff cells, which hold many years, show nothing."""
        if self.rows < 20:
            return None
        most, single_policies = max(self.ends), self.claim_free > self.rows / 2
        for (name, year), full in zip(_UNITS.items(), self.full, strict=True):
            heaped = full > (0.3 if most > 1.1 * year else 0.1 if name == "days" else 0.15) * self.rows
            capped = single_policies and (0.97 * year < most < 1.01 * year) and self.claims * year < 3 * self.exposure
            if heaped or (capped and (name == "days" or (name == "months" and self.whole == self.rows))):
                return name
        if single_policies and self.whole == self.rows and self.exposure > 0.5 * most * self.rows and most in _TERMS:
            return _TERMS[int(most)]
        long = self.exposure > 90 * self.rows and 0.01 < 365 * self.claims / self.exposure < 3
        return "days" if single_policies and long and self.whole == self.rows and most < 7500 else None


def units_per_year(unit: str) -> float:
    return _UNITS[unit]


def unit_in_name(name: str) -> str | None:
    words = re.sub(r"[\W\d_]+|(?<=[a-z])(?=[A-Z])", " ", name).lower()
    names = {
        "days": r"days?\b|\b(jours?|tage|dias|d\u00edas|giorni|dagen|dagar|dage|dni)\b",
        "months": r"months?\b|\b(mths?|mois|monate|meses|mesi|maanden|m\u00e5nader)\b",
        "percent": r"\b(pct|percent)\b",
        "weeks": r"weeks?\b|\b(wks|semaines|wochen|semanas|settimane|weken|veckor)\b",
    }
    return next((unit for unit, pattern in names.items() if re.search(pattern, words)), None)


def is_outcome_variable(tally: Array) -> bool:
    """Whether a variable is known only after a claim. `tally` has the rows, rows with claims, and claims of each value.

    Such a variable has values at which every record has a claim. A rating factor cannot: even its worst level has
    about as many claim-free records as a Poisson with that level's own mean.
    """
    rows, claimed, claims = tally
    free, expected_free = rows - claimed, rows * np.exp(-claims / np.maximum(rows, 1))
    quiet = np.arange(len(rows)) == np.argmax(free)
    if not rows[quiet].sum() or not rows[~quiet].sum():
        return False
    incidence, share = claimed[quiet].sum() / rows[quiet].sum(), claimed.sum() / rows.sum()
    if (
        min(rows[~quiet].sum(), rows[quiet].sum()) >= 15
        and incidence <= 0.02
        and free[~quiet].sum() <= 0.01 * claimed.sum()
    ):
        return True
    # All but the quiet value together, and then each on its own.
    rows, free, expected_free = (np.append(each[~quiet].sum(), each[~quiet]) for each in (rows, free, expected_free))
    # A count that is only ever 0 or 1 has too few zeros of its own accord, but not next to none.
    few = (free < 0.2 * expected_free) & ((free <= 0.02 * rows) | (incidence < 0.1))
    return bool(incidence < 0.6 and (few & (expected_free >= 4) & (share ** np.minimum(rows, 100) < 1e-6)).any())


def _by_size(claims: Array) -> Array:
    """Rows with nothing, with a few, and with many: a count passes through the second on its way to the third."""
    return np.array(
        [np.count_nonzero(claims == 0), np.count_nonzero((claims > 0) & (claims <= 5)), np.count_nonzero(claims >= 30)]
    )


def count_repeated_policies(rows: Array, claimed: Array) -> Array:
    """From each policy's rows and rows with claims: those two totals for the policies that repeat, then the others."""
    many = rows > 1
    own = np.array([rows @ many, claimed @ many])
    return np.array([*own, rows.sum() - own[0], claimed.sum() - own[1], np.count_nonzero(many)])


def is_claims_join(repeats: Array) -> bool:
    rows, claimed, single, single_claimed, _ = repeats
    return bool(rows == claimed >= 4 and single and ((claimed + single_claimed) / (rows + single)) ** rows < 0.01)


class _Evidence(NamedTuple):
    shape: ExposureProfile
    sizes: Array
    free_exposure: float
    ratios: dict[str, list[float]]  # the extremes of each multiplier over the exposure
    tallies: dict[str, Array]
    repeats: Array | None


def screen(dataset: Dataset, levels: Mapping[str, int], lows: Mapping[str, float]) -> Iterator[Notice]:
    """Warnings. `levels` has the number of each factor's levels, and `lows` the least value of each other variable."""
    roles, found = dataset.roles, dataset.blocks.total(_evidence, levels, lows)
    none, few, many = found.sizes
    rate = dataset.response / dataset.exposure
    gap = none >= 3 and few < 0.1 * many and rate * found.free_exposure >= 20 * none
    named = re.search(r"amount|amt|cost|paid|incurred", roles.claims, re.IGNORECASE)
    if not roles.join and (gap or (named and many > few and rate > 10)):
        yield (
            notice(
                "claims-look-like-money",
                f"{quoted(roles.claims)} looks like money, not a count: it sums to {dataset.response:,.0f}, and "
                "is seldom "
                "1 or 2. `claims` takes the number of claims.",
            )
        )
    if isinstance(roles.exposure, str):
        yield from _exposure_doubts(roles.exposure, roles.exposure_per_year, found.shape)
    if roles.exposure_columns and min(found.shape.ends) < max(found.shape.ends):
        for column, ratios in found.ratios.items():
            if max(ratios) <= 1.01 * min(ratios):
                key, name = ("offset", column) if column else ("weights", roles.weights)
                same = "is named under both" if name == roles.exposure else "follows the exposure, so it is in both"
                yield (
                    notice(
                        "exposure-counted-twice",
                        f"{quoted(name)} {same} `exposure` and `{key}`, and time on risk counts twice. The rates "
                        "are then "
                        f"wrong: remove `{key}`.",
                    )
                )
    for name, tally in found.tallies.items():
        if is_outcome_variable(tally):
            yield (
                notice(
                    "outcome-variable",
                    f"{quoted(name)} looks like an outcome: at some of its values, nearly every record has a claim. "
                    "What is known only after a claim cannot rate a policy. Take it out of the terms.",
                )
            )
    if not none and (dropped := sum(dataset.set_aside.values())) > dataset.rows >= 20 and few > 0.9 * dataset.rows:
        yield (
            notice(
                "only-claims-kept",
                f"Every record has a claim once {counted(dropped, 'row')} are set aside. If they were chosen by an "
                "outcome, such as a column that is filled in only after a claim, the rates are far too high.",
            )
        )
    if found.repeats is not None and is_claims_join(found.repeats):
        yield (
            notice(
                "policies-joined-to-claims",
                f"The `policy` column {quoted(roles.policy)} repeats only on rows with a claim "
                f"({found.repeats[4]:,.0f} "
                "policies), as when policies are joined to claims. Their exposure may be counted again for each claim, "
                "which makes the rates too low. Give one row for each policy and period, with its number of claims.",
            )
        )


def _exposure_doubts(column: str, declared: float, shape: ExposureProfile) -> Iterator[Notice]:
    unit = shape.unit or (unit_in_name(column) if max(shape.ends) > 2 else None)
    span = f"{min(shape.ends):.6g} to {max(shape.ends):.6g}"
    if unit and abs(declared / units_per_year(unit) - 1) > 0.02:
        yield (
            notice(
                "exposure-unit",
                f"The exposure {quoted(column)} runs from {span}, and looks like {unit}. If it is, set "
                "`exposure_per_year: "
                f"{units_per_year(unit):g}`; as it stands, {counted(declared, 'unit')} of it make the year that is priced.",
            )
        )
    elif declared >= 12 and shape.under_two == shape.rows >= 20 and shape.whole < shape.rows:
        yield (
            notice(
                "exposure-unit",
                f"The exposure {quoted(column)} runs from {span}, and looks like years, but `exposure_per_year` is "
                f"{declared:g}. If it is years, remove that key.",
            )
        )


def _evidence(records: Records, levels: Mapping[str, int], lows: Mapping[str, float]) -> _Evidence:
    claims, risks, exposure = records.response, records.covariates, records.exposure
    claimed = np.flatnonzero(claims)
    own, weight = claims[claimed], records.weight[claimed]

    by_class, classes = sum_by(risks.classes, records.weight, risks.class_count), risks.classes[claimed]
    tallies = {}
    for name, size in levels.items():
        codes = np.maximum(risks.codes[name], 0)  # a class with no record may have no level
        with_claims = [sum_by(codes[classes], each, size) for each in (weight, weight * own)]
        tallies[name] = np.array([sum_by(codes, by_class, size), *with_claims])
    for name, low in lows.items():
        loud = (risks.values[name] != low) & (risks.values[name] != 0)
        rows = records.weight.sum(where=loud) if records.weight.strides[0] else np.count_nonzero(loud)
        with_claims = [sum_by(loud[claimed].view(np.int8), each, 2) for each in (weight, weight * own)]
        tallies[name] = np.array([[by_class.sum() - rows, rows], *with_claims])
    multipliers = {**records.offsets, **({"": records.weight} if records.weight.strides[0] else {})}
    ratios = {column: extremes(values / exposure) for column, values in multipliers.items()}
    repeats = None
    if records.policy is not None:
        counts = np.bincount(records.policy)
        repeats = count_repeated_policies(counts, np.bincount(records.policy[claimed], minlength=len(counts)))
    free_exposure = float(exposure.sum() - exposure[claimed].sum())
    return _Evidence(
        ExposureProfile.from_rows(exposure, claims), _by_size(claims), free_exposure, ratios, tallies, repeats
    )
