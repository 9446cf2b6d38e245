"""Ranking the models of one run, or of several on the same records."""

from collections.abc import Sequence

import pandas as pd

from ratefit.analysis.comparison import comparison_table
from ratefit.api.results import Results, repeat_warnings
from ratefit.errors import RatefitError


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
    models = [model for run in runs for model in run.models.values()]
    repeat_warnings(models)
    return comparison_table(models, by, [str(run.folder) for run in runs for _ in run.models if len(runs) > 1])


def _describe(run: Results) -> str:
    data = run.record["data"]
    return f"{run.folder}: {data['rows_used']:,} rows, {data['claims']:,.0f} claims, exposure {data['exposure']:,.8g}"
