"""This module reads and checks the keys for development, trend, the new rates, loadings and the indication."""

from collections.abc import Iterator, Mapping
from pathlib import Path

from ratefit import limits
from ratefit.config import schema
from ratefit.config.costs import KeyFault
from ratefit.config.file_schema import Data
from ratefit.config.rate_level_schema import BEFORE, Development, Indication, Loadings, Rates, Trends
from ratefit.config.spec import DevelopmentSpec, IndicationSpec, KeyPath, RateLevelSpec
from ratefit.data.calendar_time import FIRST_YEAR, LAST_YEAR, start_of
from ratefit.data.projection import Timing, Trend
from ratefit.errors import quoted
from ratefit.io.parse.dates import parse_unambiguous_date
from ratefit.io.spec import DataSpec
from ratefit.terms.base import AUTO
from ratefit.values import parse_number

RATE_LEVEL_KEYS = ("development", "trend", "rates", "loadings", "indication")
MEASURES = ("claims", "cost", "capped_cost")  # the triangles for which a config may give a file or factors
_KEYS_THAT_NEED_TIMES = ("development", "trend", "indication")
_MIN_LAST_AGE_MONTHS = 6  # Selected factors that stop before this age have their ages in years.


def timing(top: schema.TopLevel) -> Timing | None:
    """Return what places the records in time, or None if no key needs that, or if nothing says when they were."""
    if not any(getattr(top, key) for key in _KEYS_THAT_NEED_TIMES):
        return None
    as_of = _as_of(top) if top.development else None
    if isinstance(top.exposure, schema.Period):
        return Timing(as_of=as_of)
    period = top.period or (top.claims.year if isinstance(top.claims, schema.ClaimsFile) else None)
    return Timing(period=period, as_of=as_of) if period else None


def _as_of(top: schema.TopLevel) -> str | None:
    if top.development and top.development.as_of:
        return top.development.as_of
    return top.exposure.until if isinstance(top.exposure, schema.Period) else None


def rate_level_spec(top: schema.TopLevel, folder: Path) -> tuple[RateLevelSpec, list[KeyFault]]:
    """Return the keys for development, trend, the new rates and the indication, with the faults of their values."""
    faults: list[KeyFault] = []
    trends = top.trend or Trends()
    spec = RateLevelSpec(
        development=_development_spec(top.development, bool(top.amount), folder, faults) if top.development else None,
        frequency_trend=_trend(trends.frequency, ("trend", "frequency"), faults),
        severity_trend=_trend(trends.severity if top.amount else None, ("trend", "severity"), faults),
        has_trend=top.trend is not None,
        rates=top.rates or Rates(),
        indication=_indication_spec(top.indication, faults) if top.indication else None,
    )
    return spec, faults


def _development_spec(keys: Development, has_amount: bool, folder: Path, faults: list[KeyFault]) -> DevelopmentSpec:
    """Return the development keys. A single triangle is of the cost, or of the claims if the book has no amounts."""
    files: Mapping[str, str | Data] = {}
    if isinstance(keys.triangle, dict):
        files = {str(measure): file for measure, file in keys.triangle.items()}
    elif keys.triangle:
        files = {"cost" if has_amount else "claims": keys.triangle}
    factors = {
        measure: _factors_by_age(getattr(keys, measure), ("development", measure), faults)
        for measure in MEASURES
        if getattr(keys, measure)
    }
    for measure in factors.keys() & files.keys():
        faults.append(
            KeyFault(("development", measure), "`triangle` already gives these factors. Remove one of the two.")
        )
    triangles = {measure: _triangle_spec(file, folder) for measure, file in files.items()}
    return DevelopmentSpec(triangles, factors, keys.average, keys.latest, keys.tail)


def _triangle_spec(file: str | Data, folder: Path) -> DataSpec:
    """Return how to read a triangle. A spreadsheet often shows a dash where a year has not reached an age."""
    keys = {"path": file} if isinstance(file, str) else file.model_dump(exclude_unset=True)
    return DataSpec.from_config({"footer_rows": 0, "missing": ["-"]} | keys, folder)


def _factors_by_age(factors: Mapping[str, float], key: KeyPath, faults: list[KeyFault]) -> dict[float, float]:
    """Return selected factors by their age in months, in ascending order of age."""
    by_age = {}
    for text, factor in factors.items():
        if 0 < parse_number(text) <= 12 * (limits.ACCIDENT_YEARS + 1):
            by_age[parse_number(text)] = factor
        else:
            faults.append(KeyFault((*key, text), f"{quoted(text)} should be an age in months, such as 12."))
    if by_age and max(by_age) < _MIN_LAST_AGE_MONTHS:
        faults.append(KeyFault(key, "the ages are in months, so the first year is 12 and the second is 24."))
    return dict(sorted(by_age.items()))


def _rates_by_time(rates: Mapping[str, float], key: KeyPath, faults: list[KeyFault]) -> dict[float, float]:
    """Return rates by the calendar time of their dates, in ascending order of time."""
    by_time = {}
    for text, rate in rates.items():
        if parse_unambiguous_date(text) is None or not FIRST_YEAR <= start_of(text) < LAST_YEAR:
            faults.append(KeyFault((*key, text), f"{quoted(text)} should be a date, such as 2025-01-01."))
        elif start_of(text) in by_time:
            faults.append(KeyFault((*key, text), "this date comes twice. Keep one."))
        else:
            by_time[start_of(text)] = rate
    return dict(sorted(by_time.items()))


def _trend(value: float | str | Mapping[str, float] | None, key: KeyPath, faults: list[KeyFault]) -> Trend | None:
    """Return a selected trend, which is 0 if none is given, or None for `auto`."""
    if value == AUTO:
        return None
    if not isinstance(value, Mapping):
        return Trend(rates=(float(value or 0.0),))
    if BEFORE not in value:
        faults.append(KeyFault(key, "give the rate up to the first date too, as {before: 0.02, 2024-01-01: 0.05}."))
    changes = _rates_by_time({date: rate for date, rate in value.items() if date != BEFORE}, key, faults)
    return Trend(rates=(value.get(BEFORE, 0.0), *changes.values()), changes=tuple(changes))


def _indication_spec(keys: Indication, faults: list[KeyFault]) -> IndicationSpec:
    rate_changes = _rates_by_time(keys.rate_changes, ("indication", "rate_changes"), faults)
    premium_trend = _trend(keys.premium_trend, ("indication", "premium_trend"), faults) or Trend()
    latest = keys.latest_premium
    latest_premium = (
        (latest.average, start_of(latest.written)) if latest and latest.average and latest.written else None
    )
    return IndicationSpec(keys, rate_changes, premium_trend, latest_premium)


def check_rate_level_keys(top: schema.TopLevel, invalid_keys: set[str]) -> Iterator[KeyFault]:
    """Yield a fault for each rate-level key that conflicts with another key, or lacks a key that it needs.

    `invalid_keys` are the top-level keys that already have a fault, and so are not also reported as missing.
    """
    needing_times = [key for key in _KEYS_THAT_NEED_TIMES if getattr(top, key)]
    if needing_times and not timing(top) and not invalid_keys & {"exposure", "period"}:
        yield KeyFault(
            (needing_times[0],),
            "nothing says when each row was on risk. Give `exposure` as {from: COLUMN, to: COLUMN}, or name the column "
            "of calendar years as `period: COLUMN`.",
        )
    if top.period and isinstance(top.exposure, schema.Period):
        yield KeyFault(
            ("period",), "the dates under `exposure` already say when each row was on risk. Remove this key."
        )
    if top.development and "development" not in invalid_keys:
        yield from _check_development(top, top.development)
    if not top.amount and "amount" not in invalid_keys:
        yield from _check_keys_without_amount(top)
    if top.loadings or top.indication:
        yield from _check_expenses(top.loadings or Loadings(), top.indication or Indication())
    if top.indication:
        yield from _check_indication(top.indication)


def _check_development(top: schema.TopLevel, keys: Development) -> Iterator[KeyFault]:
    if not _as_of(top):
        yield KeyFault(("development",), "`as_of` is missing. Give the date of the extract, as `as_of: 2025-12-31`.")
    if keys.tail is not None and (keys.cost if top.amount else keys.claims):
        yield KeyFault(("development", "tail"), "selected factors are to ultimate, and so include the tail. Remove it.")
    claims = top.claims
    if not isinstance(claims, schema.ClaimsFile) or not (claims.reported or claims.booked):
        return
    if not claims.date:
        yield KeyFault(("claims",), "`date` is missing. Triangles need the date of each loss.")
    if claims.booked and claims.count:
        yield KeyFault(
            ("claims", "booked"), "a row with a `count` has no single claim's history. Remove one of the two."
        )


def _check_keys_without_amount(top: schema.TopLevel) -> Iterator[KeyFault]:
    needs_amount = "this needs `amount`, the column with the cost of the claims."
    if top.trend and top.trend.severity not in (None, AUTO):
        yield KeyFault(("trend", "severity"), needs_amount)
    if top.development and (top.development.cost or top.development.capped_cost):
        yield KeyFault(("development", "cost" if top.development.cost else "capped_cost"), needs_amount)
    if top.indication:
        yield KeyFault(("indication",), needs_amount)
    if top.loadings and "average_cost" not in top.model_fields_set:
        yield KeyFault(("loadings",), "without `amount` or `average_cost`, a premium is a number of claims. Give one.")


def _check_expenses(loadings: Loadings, indication: Indication) -> Iterator[KeyFault]:
    shares = {"`variable`": loadings.variable, "`profit`": loadings.profit}
    if indication.fixed_expense_ratio and sum(shares.values()) < 1:
        shares["`fixed_expense_ratio`"] = indication.fixed_expense_ratio
    total = round(sum(shares.values()), 9)
    if total >= 1:
        yield KeyFault(
            ("loadings",),
            f"{' and '.join(shares)} take {total:.0%} of the premium, which leaves nothing for the claims. Each is a "
            "share of the gross premium, and together they must be below 100%.",
        )


def _check_indication(keys: Indication) -> Iterator[KeyFault]:
    if keys.annual_premium and keys.earned_premium:
        yield KeyFault(("indication", "earned_premium"), "`annual_premium` already gives the premium. Remove one.")
    if keys.method == "loss_ratio" and (keys.complement or 0) >= 1:
        yield KeyFault(
            ("indication", "complement"),
            f"this is a rate change, so it must be below 1. If it means {keys.complement:g}%, write "
            f"{(keys.complement or 0) / 100:g}.",
        )
    if keys.latest_premium and not (keys.latest_premium.average and keys.latest_premium.written):
        yield KeyFault(("indication", "latest_premium"), "give both keys, as {average: 115.35, written: 2025-07-01}.")
