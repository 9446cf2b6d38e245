"""Check whether a column that the config does not use predicts the claims that a frequency model leaves unexplained.

To keep a fit quick, the check reads one block of the file. The report makes a fuller test, out of sample.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from ratefit import special
from ratefit.analysis.diagnostics.fitted_claims import FittedClaims, Overdispersion, expected_claims
from ratefit.arrays import Array, sum_by
from ratefit.data.checks.column_roles import is_outcome_variable
from ratefit.data.columns.hints import Hint, suggests
from ratefit.data.read_plan import ReadPlan
from ratefit.data.scan import scan_block
from ratefit.datasets.training import TrainingData
from ratefit.errors import listed, quoted
from ratefit.io.cells import CellBlock
from ratefit.io.extract import PieceReader
from ratefit.io.source import header_spelling
from ratefit.notices import Notice, notice
from ratefit.parallel.context import current_executor
from ratefit.tariff.fitted import FittedTariff
from ratefit.values import short_number

_MAX_COLUMNS = 20
_MAX_ROWS = 50_000
_BANDS = 8
_MAX_LABELS = 30  # The less common labels of a column are taken together.
_MIN_GROUP_CLAIMS = 5  # expected; the chi-squared approximation is poor in a smaller group
_SIGNIFICANCE = 1e-4  # for all the columns together, by Bonferroni's correction
_MIN_SPREAD = 0.05  # the standard deviation of the true A/E between groups
_MAX_OUTCOME_AE = 0.15  # A column with a large group that has so few claims is known only after the event.
_NOT_RATING_HINTS = (Hint.IDENTIFIER, Hint.LATER, Hint.PREMIUM, Hint.EXPOSURE, Hint.SPLIT)
_OUTCOME_HINTS = (Hint.CLAIM, Hint.EVENT, Hint.AMOUNT, Hint.FREQUENCY)


class _PredictiveColumn(NamedTuple):
    """A column by which the A/E varies. The strongest sorts last."""

    spread: float
    name: str
    extremes: str


def omitted_column_notices(
    tariff: FittedTariff, training: TrainingData, overdispersion: Overdispersion
) -> Iterator[Notice]:
    """Yield a notice that names the unused columns by which the A/E of claims varies significantly and materially."""
    extract = training.extract
    plan = replace(training.plan, roles=replace(training.plan.roles, amount=()))
    used_titles = {header_spelling(extract.header, column) for column in training.plan.columns}
    unused = (name for name in extract.shared_columns if name not in used_titles and _could_rate(name))
    names = list(islice((name for name in unused if not extract.is_date_column(name)), _MAX_COLUMNS))
    if not names:
        return
    pieces = plan.pieces(extract, names)
    blocks = current_executor().load([partial(_first_block, pieces[len(pieces) // 2])])
    if predictive := sorted(blocks.total(_test_columns, plan, tariff, overdispersion, names) or (), reverse=True):
        strongest, *others = predictive
        also = f" Also predictive: {listed([quoted(column.name) for column in others], 3)}." if others else ""
        yield notice(
            "predictive-column-left-out",
            f"{quoted(strongest.name)} is not in the tariff, and is predictive: {strongest.extremes}.{also} If it is "
            "known when a policy is priced, add it to `mean`.",
        )


def _could_rate(name: str) -> bool:
    """Return False for a column that is named as an identifier, a premium, an exposure or an outcome."""
    if suggests(name, *_NOT_RATING_HINTS):
        return False
    return not suggests(name, *_OUTCOME_HINTS) or suggests(name, Hint.PAST, Hint.NOT_TIME)


def _first_block(read_piece: PieceReader) -> Iterator[CellBlock]:
    return islice(read_piece(), 1)


def _test_columns(
    cells: CellBlock, plan: ReadPlan, tariff: FittedTariff, overdispersion: Overdispersion, names: Sequence[str]
) -> list[_PredictiveColumn]:
    """Return those of the named columns that are predictive in the first rows of a block."""
    cells = cells.head(_MAX_ROWS)
    checked, records = scan_block(cells, plan)
    rows = np.flatnonzero(checked.is_used)
    records = records.take_without_amounts(rows)
    if not records.response.any():
        return []
    fitted = overdispersion.fitted_claims(records, expected_claims(records, tariff))
    tests = (_test_column(name, *_group_rows(cells, name, rows), fitted, _SIGNIFICANCE / len(names)) for name in names)
    return list(filter(None, tests))


def _group_rows(cells: CellBlock, name: str, rows: Array) -> tuple[Array, list[str]]:
    """Return a group for each of these rows, and the groups' labels: bands of a number, or the commonest labels."""
    numbers = cells.numbers(name)
    values = numbers.values[rows]
    is_number = ~np.isnan(values)
    if numbers.is_unreadable.mean() < 0.5 and len(np.unique(values[is_number])) > _MAX_LABELS:
        cuts = np.unique(np.quantile(values[is_number], np.arange(_BANDS) / _BANDS, method="lower"))
        labels = [
            f"{short_number(low)} to {short_number(high)}"
            for low, high in zip(cuts, [*cuts[1:], values[is_number].max()], strict=True)
        ]
        return np.where(is_number, np.searchsorted(cuts[1:], values), len(cuts)), [*labels, "missing"]
    codes, texts = cells.labels(name)
    codes = codes[rows]
    commonest = np.argsort(-np.bincount(codes, minlength=len(texts)), kind="stable")[:_MAX_LABELS]
    group_by_code = np.full(len(texts), len(commonest))
    group_by_code[commonest] = np.arange(len(commonest))
    return group_by_code[codes], [*(text or "missing" for text in texts.take(commonest).to_pylist()), "other levels"]


def _test_column(
    name: str, groups: Array, labels: list[str], fitted: FittedClaims, significance: float
) -> _PredictiveColumn | None:
    """Return the column if Pearson's test shows that its A/E varies, unless it follows from the claims themselves."""
    actual, expected, variance = fitted.sums_by(groups, len(labels))
    scale = actual.sum() / expected.sum()
    large = np.flatnonzero(expected * scale >= _MIN_GROUP_CLAIMS)
    if len(large) < 2:
        return None
    ae = actual[large] / (expected[large] * scale)
    ae_variance = variance[large] / expected[large] ** 2 / scale
    shares = expected[large] / expected.sum()
    z = (ae - 1) / np.sqrt(ae_variance)
    spread = np.sqrt(max(shares @ ((ae - 1) ** 2 - ae_variance), 0.0))
    if spread < _MIN_SPREAD or special.approximate_chi_squared_tail(len(large) - 1, z @ z) > significance:
        return None
    weight = fitted.records.weight
    row_totals = [sum_by(groups, column, len(labels)) for column in (weight, weight * (fitted.actual > 0))]
    if is_outcome_variable(np.array([*row_totals, actual])) or ((ae < _MAX_OUTCOME_AE) & (shares > 0.1)).any():
        return None
    high, low = z.argmax(), z.argmin()
    extremes = (
        f"the A/E of claims is {ae[high]:.0%} for {labels[large[high]]} and {ae[low]:.0%} for {labels[large[low]]}"
    )
    return _PredictiveColumn(spread, name, extremes)
