"""Everything that the report and the workbook show."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ratefit.analysis.actual_expected import ActualExpected
from ratefit.analysis.diagnostics import Diagnosis
from ratefit.pricing.scale import Scale
from ratefit.pricing.tariff import Tariff


@dataclass(frozen=True)
class Exhibits:
    title: str
    record: Mapping[str, Any]
    tariff: Tariff
    tables: Mapping[str, pd.DataFrame]
    actual_expected: ActualExpected
    diagnosis: Diagnosis
    bonus_malus: pd.DataFrame | None
    validation: pd.DataFrame | None
    scale: Scale | None
    warnings: Sequence[str]
