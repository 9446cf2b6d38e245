"""A priori premiums by risk class."""

from collections.abc import Sequence

import pandas as pd

from ratefit.data.records import ClassTotals
from ratefit.pricing.classes import ClassColumns
from ratefit.pricing.tariff import Tariff


def premiums_table(tariffs: Sequence[Tariff], classes: ClassTotals) -> pd.DataFrame:
    columns, tables = ClassColumns(tariffs), []
    for tariff in tariffs:
        if tariff.model.can_price:
            totals = classes.over(tariff.class_factors)
            risks = totals.risks()
            figures = {"exposure": totals.exposure, "claims": totals.response, **tariff.rates(risks)._asdict()}
            tables.append(pd.DataFrame(columns.write(tariff, risks) | figures))
    if not tables:
        return columns.empty("exposure", "claims", "frequency", "variance", "premium")
    return pd.concat(tables, ignore_index=True)
