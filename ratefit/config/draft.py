"""A first config from a file's columns. Every guess is written down beside its reason, for the user to check."""

import json
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ratefit.arrays import Array
from ratefit.data.partitions import threads
from ratefit.data.survey import FEW, Survey, survey
from ratefit.errors import RatefitError, counted, listed, quoted
from ratefit.messages import visible
from ratefit.reading.cells import Cells
from ratefit.reading.extract import Extract
from ratefit.reading.numbers import ANY_NUMBER
from ratefit.reading.spec import READING_KEYS, DataSpec
from ratefit.terms.effect import INTERCEPT
from ratefit.values import plain_number

_CLAIMS = r"claim|clm|freq|incident|accident|sinistre|schade|sch\u00e4den|siniestro|sinistri|skade"
_COUNT = r"\b(nb|n|no|num|number|count|cnt|anzahl)\b|numclaims|nclaims"
_EXPOSURE = (
    r"expos|duration|earned|service|at risk|\b(policy|car|risk|vehicle) ?(years?|months?|days?)\b|^(years|months|days)$"
)
_WEIGHTS = r"^((n|no|num|number)( of)? )?(policies|records|drivers|insureds|count|weights?|n)$"
_IDENTIFIER = r"\b(id|idpol|key|ref|policy|contract|customer|client|vin|unnamed)\b( (no|nr|num|number))?$|\bid\b"
_AMOUNT = r"amount|\bamt\b|cost|cst|paid|incurred|\bloss|severity|reserve|premium"
_NO_VALUE = {"NA", "N/A", "n/a", "na", "NULL", "null", "NaN", "nan", "None", ".", "-", "?", "#N/A"}
_MOST_LEVELS = 60


@dataclass(frozen=True)
class _Column:
    name: str
    found: Survey
    values: Array  # numbers, or codes of labels; NaN where empty

    @property
    def is_number(self) -> bool:
        return not self.found.padded and not (self.found.words or set()) - _NO_VALUE and self.found.number_rows > 0

    @property
    def is_complete(self) -> bool:
        return self.is_number and bool((self.values >= 0).all())

    @property
    def is_count(self) -> bool:
        return self.is_complete and bool((self.values % 1 == 0).all() and self.values.any())

    def named(self, pattern: str) -> bool:
        words = re.sub(r"[\W_]+|(?<=[a-z])(?=[A-Z])", " ", self.name).strip()
        return bool(re.search(pattern, words, re.IGNORECASE))


def draft_config(spec: DataSpec) -> str:
    extract = Extract(spec, ())
    columns = _read(extract)
    claims = _claims(columns, extract)
    rest = [column for column in columns if column is not claims]
    usable = (c for c in rest if c.is_complete and c.values[claims.values > 0].all())
    exposure = next((column for column in usable if column.named(_EXPOSURE)), None)
    weights = next((c for c in rest if c is not exposure and not exposure and c.named(_WEIGHTS) and c.is_count), None)
    size = (exposure or weights or replace(claims, values=np.ones(len(claims.values)))).values

    lines = ["# Drafted from the file's columns. Check each line: every one is a guess.", _data(spec, columns)]
    lines.append(f"claims: {_yaml(claims.name)}")
    if exposure:
        unit = 12 if exposure.named("month") else 365.25 if exposure.named("day") else None
        other = "# exposure_per_year: 12   # if it is in months; 365.25 for days"
        lines += [f"exposure: {_yaml(exposure.name)}", f"exposure_per_year: {unit}" if unit else other]
    else:
        lines.append("# exposure: COLUMN   # none found: each row counts as one year")
    if weights:
        lines.append(f"weights: {_yaml(weights.name)}   # each row stands for this many identical records")

    variables: dict[str, tuple[str, str]] = {}
    kept: list[_Column] = []
    left_out = []
    for column in rest:
        if column is exposure or column is weights:
            continue
        if reason := _unfit(column, claims, kept):
            left_out.append(f"#   {visible(column.name)}: {reason}")
            if column.named(_IDENTIFIER) and 1 < len(size) / len(pd.unique(column.values)) < 50:
                why = "it repeats: use this if its rows are one policyholder's"
                lines.append(f"# policy: {_yaml(column.name)}   # {why}")
        else:
            kept.append(column)
            variables[column.name] = _declaration(column, size, claims.values)
    if any(np.isnan(column.values).any() for column in kept):
        lines.append("on_missing: level   # empty cells form a level of their own")
    lines += ["", "family: [poisson, nbi, pig, piga, pln]", f"mean: [{', '.join(map(_yaml, variables))}]"]
    lines.append("dispersion: []   # `ratefit select config.yaml` chooses terms for the mean and the dispersion")
    if variables:
        lines += ["", "variables:", *(f"  {_yaml(n)}: {{{keys}}}   # {why}" for n, (keys, why) in variables.items())]
    return "\n".join([*lines, *(["", "# Left out:", *left_out] if left_out else []), ""])


def _read(extract: Extract) -> list[_Column]:
    names = [title for title in extract.header if title and len(extract.sources[0].positions(title)) == 1]
    if not names or sum(bool(re.match(ANY_NUMBER, name[:60])) for name in names) > len(names) / 2:
        raise RatefitError(f"{extract.name}: no header row was found. Add one, or say where it is with --header-row.")
    with threads() as load:
        blocks = load(extract.pieces(names, names))
        surveys = blocks.total(survey, names)
        if not surveys:
            raise RatefitError(f"{extract.name}: there are no rows under the header.")
        columns = [_Column(name, surveys[name], np.zeros(0)) for name in names]
        return [replace(c, values=_values(c, blocks.total(_cells, c.name, c.is_number), extract)) for c in columns]


def _cells(cells: Cells, name: str, as_number: bool) -> list[Array]:
    codes, texts = cells.labels(name)
    labels = texts.to_numpy(zero_copy_only=False)
    if not as_number:
        return [np.where(labels == "", np.array(None), labels)[codes]]
    values = cells.numbers(name).values
    unread = np.isnan(values) & ~np.isin(labels, ["", *_NO_VALUE])[codes]
    return [np.where(unread, np.inf, values)]


def _values(column: _Column, parts: list[Array], extract: Extract) -> Array:
    values = np.concatenate(parts)
    if not column.is_number:
        codes = pd.factorize(values)[0]
        return np.where(codes < 0, np.nan, codes)
    if np.isinf(values).any():
        raise RatefitError(
            f"{extract.name}, column {quoted(column.name)}: its numbers could hold a decimal mark or a thousands "
            'separator.\nSay which mark the file uses: `decimal` is "." or ",".'
        )
    return values


def _claims(columns: list[_Column], extract: Extract) -> _Column:
    counts = [c for c in columns if c.is_count and not c.named(f"{_AMOUNT}|credit|discount|bonus|free|{_IDENTIFIER}")]
    likely = [c for c in counts if c.named(_CLAIMS)]
    likely = likely or [c for c in counts if np.median(c.values) == 0 and c.values.max() < 50]
    if not likely and (near := [c for c in columns if c.named(_CLAIMS) and np.isnan(c.values).any()]):
        empty = counted(np.isnan(near[0].values).sum(), "empty cell")
        raise RatefitError(f"{extract.name}, column {quoted(near[0].name)}: {empty}. Give 0 where there was no claim.")
    if not likely:
        raise RatefitError(
            f"{extract.name}: no column looks like a claim count, with a whole number from 0 up in every row. It has "
            f"{listed([quoted(column.name) for column in columns])}.\nMend that column, or write the config by hand."
        )
    return max(likely, key=lambda column: (column.named(rf"{_COUNT}|^claims$"), column.values.max() > 1))


def _unfit(column: _Column, claims: _Column, kept: list[_Column]) -> str | None:
    """Why a column should not be a rating variable."""
    values, claimed = column.values, claims.values > 0
    distinct = len(pd.unique(values))
    if distinct == 1 or column.name == INTERCEPT:
        return "the same in every row" if distinct == 1 else "its name is reserved"
    filled = np.nan_to_num(values) != 0 if column.is_number else ~np.isnan(values)
    if (~claimed).sum() >= 20 and not filled[~claimed].any() and filled[claimed].mean() > 0.5:
        return "only filled in where there is a claim, so it is an outcome"
    if column.is_number and column.named(_AMOUNT):
        return "looks like a claim or premium amount"
    serial = column.is_count and distinct == len(values) > 50 and np.ptp(values) < 20 * distinct
    if (column.named(_IDENTIFIER) and distinct > FEW) or serial:
        return "looks like an identifier"
    if not column.is_number and distinct > min(_MOST_LEVELS, max(len(values) / 2, FEW)):
        return f"{distinct:,} different labels: an identifier, a date, or a factor that needs `groups`"
    if not column.is_number or distinct <= 2:
        return None
    order = np.argsort(values)
    for other in kept:
        if other.is_number:
            steps = np.diff(other.values[order])
            others = len(pd.unique(other.values))
            if (others == distinct or min(others, distinct) > FEW) and ((steps >= 0).all() or (steps <= 0).all()):
                return f"says the same as {visible(other.name)}"
        elif distinct > FEW:
            spans = pd.Series(values).groupby(other.values).agg(["min", "max"]).sort_values("min").to_numpy()
            if len(spans) > 2 and (spans[1:, 0] >= spans[:-1, 1]).all():
                return f"{visible(other.name)} is already a banding of it"
    return None


def _declaration(column: _Column, size: Array, claims: Array) -> tuple[str, str]:
    known = ~np.isnan(column.values)
    distinct, index = np.unique(column.values[known], return_inverse=True)
    if not column.is_number:
        return "type: factor", f"{len(distinct)} levels"
    if len(distinct) <= FEW and (len(distinct) <= 2 or (distinct % 1 == 0).all()):
        control = "; add `price_at` if it is the accident year" if column.named(r"\b(year|period)\b") else ""
        return "type: factor", f"{len(distinct)} values, taken as codes{control}"
    share = np.cumsum(np.bincount(index, size[known])) / size[known].sum()
    picks = np.searchsorted(share, [0.005, 0.05, 0.2, 0.4, 0.6, 0.8, 0.95, 0.995])
    points, whole = distinct[np.minimum(picks, len(distinct) - 1)], bool((distinct % 1 == 0).all())
    cuts: list[float] = []
    for before, point, after in zip(points, points[1:], points[2:], strict=False):
        cut = _round(point, min(filter(None, (point - before, after - point)), default=0), whole)
        band = (column.values >= (cuts[-1] if cuts else -np.inf)) & (column.values < cut)
        if min(claims[band].sum(), claims[column.values >= cut].sum()) >= min(10, claims.sum() / 10):
            cuts.append(cut)
    bands = ", ".join(map(plain_number, cuts or [distinct[len(distinct) // 2]]))
    return f"bands: [{bands}]", f"{distinct[0]:.6g} to {distinct[-1]:.6g}; or try `spline: 4`"


def _round(value: float, room: float, whole: bool) -> float:
    """The roundest number that is well within `room` of the value."""
    steps = [unit * 10.0**power for power in range(12, -10, -1) for unit in (5, 1) if power >= 0 or not whole]
    near = (rounded for step in steps if abs((rounded := round(value / step) * step) - value) <= room / 2.5)
    return float(plain_number(next(near, value)))


def _data(spec: DataSpec, columns: list[_Column]) -> str:
    keys = ("path", *READING_KEYS)
    given = [f"{key}: {_yaml(str(getattr(spec, key)))}" for key in keys if getattr(spec, key) is not None]
    if missing := sorted({word for column in columns if column.is_number for word in column.found.words or ()}):
        given.append(f"missing: [{', '.join(map(_yaml, missing))}]")
    return f"data: {{{', '.join(given)}}}" if len(given) > 1 else given[0].replace("path", "data", 1)


def _yaml(text: str) -> str:
    plain = re.fullmatch(r"[\w./][\w./-]*", text) and text != "null"
    return text if plain else json.dumps(text, ensure_ascii=not text.isprintable())
