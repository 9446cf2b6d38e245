"""Fit every model of a config."""

import platform
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import scipy

import ratefit
from ratefit.analysis.checks import failed_checks
from ratefit.analysis.comparison import comparison_table
from ratefit.analysis.parameters import parameters_table
from ratefit.analysis.significance import tests_table
from ratefit.api.reading import Data, Job, job_for
from ratefit.api.results import Results, config_digest
from ratefit.api.run import Run
from ratefit.config.load import ConfigSource, read_config
from ratefit.config.spec import Config
from ratefit.engine.estimate import fit_model
from ratefit.engine.model import Model
from ratefit.engine.objective import Workspace
from ratefit.errors import RatefitError, raise_together
from ratefit.messages import progress, warn
from ratefit.pricing.choice import model_warnings
from ratefit.pricing.premiums import premiums_table
from ratefit.pricing.relativities import relativities_table
from ratefit.pricing.tariff import Tariff
from ratefit.store.model_file import FORMAT_VERSION


def fit(
    config: ConfigSource, data: Data | None = None, *, threads: int | None = None, scheduler: str | None = None
) -> Run:
    """Fit the models of a config, given as a path or a mapping. Nothing is written until `Run.save`.

    `data`, a DataFrame or a path, takes the place of the config's own.
    """
    parsed = read_config(config)
    return Run(fit_config(parsed, data, threads, scheduler), parsed)


def fit_config(config: Config, data: Data | None, threads: int | None, scheduler: str | None) -> Results:
    seconds: dict[str, float] = {}
    started = time.perf_counter()
    with job_for(config, data, threads, scheduler) as job:
        seconds["reading"] = time.perf_counter() - started
        config, dataset = job.config, job.dataset
        structures, workspace, tariffs = _structures(job), Workspace(dataset), []
        for number, (spec, structure) in enumerate(zip(config.models, structures, strict=True), 1):
            progress("Fitting %s (%d of %d)", spec.name, number, len(structures))
            with _timed(seconds, f"model {spec.name}"):
                tariffs.append(Tariff.of(fit_model(spec, structure, workspace), config.average_cost, config.rebalance))
        progress("Making the tables")
        models = [tariff.model for tariff in tariffs]
        with _timed(seconds, "tables"):
            tables = {
                "parameters": parameters_table(models),
                "comparison": comparison_table(tariffs),
                "tests": tests_table(models, dataset),
                "relativities": relativities_table(tariffs, dataset.classes),
                "premiums": premiums_table(tariffs, dataset.classes),
            }
        failures = failed_checks(config.checks, tariffs, job.variables, dataset.classes)
    warnings = [*job.warnings, *config.notes, *model_warnings(models), *failures]
    warn(warnings)
    frame = data if isinstance(data, pd.DataFrame) else None
    record = _record(job, frame is None) | {"warnings": warnings, "failed_checks": failures, "timings": seconds}
    return Results(record, {tariff.name: tariff for tariff in tariffs}, tables, frame=frame)


def _structures(job: Job) -> list[Model]:
    """Every model is checked against the data before any is fitted."""
    structures, problems = [], []
    for spec in job.config.models:
        try:
            structures.append(Model.of(spec, job.variables, job.dataset))
        except RatefitError as error:
            problems.append(str(error))
    raise_together(problems)
    return structures


def _record(job: Job, from_files: bool) -> dict[str, Any]:
    config, dataset = job.config, job.dataset
    versions = {library.__name__: library.__version__ for library in (ratefit, np, pd, pa, scipy)}
    return {
        "format_version": FORMAT_VERSION,
        "versions": versions | {"python": platform.python_version()},
        "config_file": config.origin.path and str(config.origin.path),
        "config_sha256": config.origin.path and config_digest(config.origin.path),
        "config": config.resolved(),
        "basis": job.basis,
        "models": [spec.name for spec in config.models],
        "data": {
            "folder": str(Path(config.data.folder).resolve()) if from_files else None,
            "files": job.extract.reading(),
            "fingerprint": job.fingerprint,
            "records_digest": dataset.digest,
            "rows_read": dataset.rows_read,
            "rows_set_aside": dict(dataset.set_aside),
            "rows_used": dataset.rows,
            "records": dataset.records,
            "exposure": dataset.exposure,
            "claims": dataset.response,
        },
    }


@contextmanager
def _timed(seconds: dict[str, float], name: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    seconds[name] = time.perf_counter() - started
