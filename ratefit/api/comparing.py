"""Ranking the models of one run, or of several on the same records."""

from collections.abc import Sequence

import pandas as pd

from ratefit.analysis.comparison import comparison_table
from ratefit.api.results import Results
from ratefit.errors import RatefitError
from ratefit.messages import warn
from ratefit.pricing.choice import model_warnings


def compare(runs: Sequence[Results], by: str) -> pd.DataFrame:
    if by not in ("aic", "sbc", "deviance"):
        raise RatefitError(f"Models are ranked by aic, sbc or deviance, not {by!r}.")
    first = runs[0]
    for other in runs[1:]:
        if other.record["data"]["records_digest"] != first.record["data"]["records_digest"]:
            raise RatefitError(
                "These runs were fitted to different records, so their likelihoods cannot be compared:\n"
                f"  {_describe(first)}\n  {_describe(other)}\n"
                "The claims, exposure and weight of every row must agree. Fit the models from one config instead."
            )
    tariffs = [tariff for run in runs for tariff in run.tariffs.values()]
    warn(model_warnings(tariff.model for tariff in tariffs))
    return comparison_table(tariffs, by, [str(run.folder) for run in runs for _ in run.tariffs if len(runs) > 1])


def _describe(run: Results) -> str:
    data = run.record["data"]
    return f"{run.folder}: {data['rows_used']:,} rows, {data['claims']:,.0f} claims, exposure {data['exposure']:,.8g}"
