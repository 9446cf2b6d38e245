"""Jobs that go back to the records to judge a run: diagnostics and validation."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from ratefit import limits
from ratefit.analysis import diagnostics
from ratefit.analysis.diagnostics import Diagnosis
from ratefit.analysis.validation import Validation, cross_validate, hold_out
from ratefit.api.reading import Data, further_extract, job_of, read_further, training_spec
from ratefit.api.results import Results
from ratefit.data.partitions import threads
from ratefit.data.plan import Plan
from ratefit.errors import RatefitError
from ratefit.messages import warn
from ratefit.pricing.choice import left_out, named, with_likelihood
from ratefit.reading.spec import DataSpec


def diagnose(results: Results, names: Sequence[str]) -> Diagnosis:
    models = [tariff.model for tariff in with_likelihood(results.tariffs, names).values()]
    with job_of(results) as job:
        return diagnostics.diagnose(models, job.dataset, job.config.seed)


def validate(
    results: Results, folds: int | None, holdout: Data | None, names: Sequence[str], options: DataSpec
) -> Validation:
    if holdout is not None and folds is not None:
        raise RatefitError("Give --folds or --holdout, not both.")
    folds = 5 if folds is None else folds
    if not isinstance(folds, int | np.integer):
        raise RatefitError("`folds` is a whole number. Give records to score as `holdout=`.")
    if not 2 <= folds <= limits.FOLDS:
        raise RatefitError(f"--folds must be from 2 to the limit of {limits.FOLDS}; it is {folds}.")
    candidates = with_likelihood(results.tariffs, names)
    tariffs = named(candidates, names)
    models = [tariff.model for tariff in tariffs]
    warn(left_out(candidates))

    if holdout is None:
        with job_of(results) as job:
            if folds > job.dataset.records:
                raise RatefitError(f"There are fewer records than the {folds} --folds. Ask for fewer.")
            validation = cross_validate(tariffs, job.config, job.dataset, folds)
    else:
        variables = {name: term for tariff in tariffs for name, term in tariff.rated.items()}
        plan = Plan(models[0].roles, variables, tuple({model.offset: 0 for model in models if model.offset}))
        extract = further_extract(holdout, options, plan, training_spec(results))
        if plan.roles.policy and not any(model.panel for model in models) and not extract.has_column(plan.roles.policy):
            plan = replace(plan, roles=replace(plan.roles, policy=None))
        digest = results.record["data"]["records_digest"]
        if any(model.panel for model in models):
            with job_of(results) as job:
                validation = hold_out(tariffs, read_further(plan, extract, job.load), job.dataset, digest)
        else:
            with threads() as load:
                validation = hold_out(tariffs, read_further(plan, extract, load), None, digest)
    warn(validation.warnings)
    # The table keeps how it was scored and who was left out, for the report to repeat.
    where = "a DataFrame" if isinstance(holdout, pd.DataFrame) else holdout and Path(holdout).name
    scheme = f"hold-out on {where}" if where else f"{folds} folds"
    return validation._replace(table=validation.table.assign(scheme=scheme, note=" ".join(validation.warnings)))
