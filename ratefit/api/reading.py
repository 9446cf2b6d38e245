"""Reading records for a job: for a config, again for a fitted run, or from a further file."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

import pandas as pd

from ratefit import limits
from ratefit.api.results import Results
from ratefit.config.spec import Config
from ratefit.config.terms import bind, likely_columns
from ratefit.data.checks import check
from ratefit.data.dataset import Dataset
from ratefit.data.intake import Intake
from ratefit.data.partitions import Loader, threads
from ratefit.data.plan import Plan
from ratefit.errors import RatefitError, raise_together
from ratefit.messages import log, progress
from ratefit.reading.extract import Extract, find_files, fingerprint
from ratefit.reading.spec import DataSpec
from ratefit.terms.base import Term
from ratefit.terms.learning import learn_terms

Data = str | os.PathLike[str] | pd.DataFrame


@dataclass(frozen=True)
class Job:
    """A config bound to its data, with the records read."""

    config: Config
    extract: Extract
    variables: Mapping[str, Term]
    dataset: Dataset
    warnings: list[str]
    fingerprint: str
    load: Loader

    @property
    def basis(self) -> str:
        """Equal for two jobs with the same config and data."""
        return hashlib.sha256(json.dumps([self.config.resolved(), self.fingerprint]).encode()).hexdigest()


@contextmanager
def job_for(
    config: Config, data: Data | None, workers: int | None = None, scheduler: str | None = None
) -> Iterator[Job]:
    if workers is not None and not 1 <= workers <= limits.THREADS:
        raise RatefitError(f"--threads must be from 1 to the limit of {limits.THREADS:,}; it is {workers}.")
    frame = data if isinstance(data, pd.DataFrame) else None
    if frame is not None and scheduler:
        raise RatefitError("Workers read the data for themselves, so a scheduler needs files, not a DataFrame.")
    if data is not None and frame is None:
        path = _path(data)
        settings = {**config.settings, "data": {**config.settings["data"], "path": path}}
        config = replace(config, settings=settings, data=replace(config.data, path=path, folder=Path()))
    progress("Reading the data")
    config, extract = _open_extract(config, frame)
    if scheduler:
        from ratefit.data.cluster import cluster
    with cluster(scheduler, workers) if scheduler else threads(workers) as load:
        digest = fingerprint(extract.paths)
        offsets = tuple(dict.fromkeys(model.offset for model in config.models if model.offset))
        learned = learn_terms(config.variables, config.roles, offsets, extract, load)
        yield Job(config, extract, *learned, digest if frame is None else _frame_fingerprint(frame), load)


@contextmanager
def job_of(results: Results) -> Iterator[Job]:
    """The records that a run was fitted to, provided that they have not changed."""
    from ratefit.config.load import read_config

    config = read_config(results.record["config"], [tariff.model.family for tariff in results.tariffs.values()])
    folder, recorded = results.data_folder(), results.record["data"]["fingerprint"]
    if folder is not None:
        config = replace(config, data=replace(config.data, folder=folder))
        try:
            current = fingerprint(find_files(config.data))
        except RatefitError as error:
            raise RatefitError(
                f"This command reads the run's data again, which has moved or changed.\n{error}"
            ) from None
    elif results.frame is not None:
        current = _frame_fingerprint(results.frame)
    else:
        raise RatefitError(
            "This run was fitted to a DataFrame, and this command needs its records.\n"
            "In Python, pass them again: ratefit.load(folder, data=frame)."
        )
    if current != recorded:
        raise RatefitError(
            f"The data ({config.data.path if folder else 'the DataFrame'}) has changed since the fit, so the run no "
            "longer describes it.\nRun `ratefit fit` again, or restore the data."
        )
    with job_for(config, None if folder else results.frame) as job:
        yield job


def further_extract(data: Data, options: DataSpec, plan: Plan, training: DataSpec | None) -> Extract:
    """A file to price or score. It is detected afresh, and read as the training file was where that leaves a doubt."""
    options = replace(options, missing=plan.roles.missing)
    if isinstance(data, pd.DataFrame):
        return Extract(options, plan.columns, data)
    spec = replace(options, path=_path(data), fallback=training)
    if training is not None and _same_files(spec, training):
        keys = ("sheet", "encoding", "separator", "decimal", "header_row", "footer_rows")
        spec = replace(spec, **{key: getattr(training, key) for key in keys if getattr(spec, key) is None})
    return Extract(spec, plan.columns)


def training_spec(results: Results) -> DataSpec | None:
    if not results.record:
        return None
    keys = results.record["config"]["data"]
    return DataSpec(**keys | {"missing": tuple(keys["missing"])}, folder=results.data_folder() or Path())


def read_further(plan: Plan, extract: Extract, load: Loader) -> Dataset:
    intake = Intake(load(extract.pieces(plan.columns, plan.number_columns)).map(check, plan), plan.roles, extract)
    for warning in intake.warnings:
        log.warning("%s", warning if warning.startswith(extract.name) else f"{extract.name}: {warning}")
    return intake.dataset(plan.variables)


def _same_files(first: DataSpec, second: DataSpec) -> bool:
    try:
        return [path.resolve() for path in find_files(first)] == [path.resolve() for path in find_files(second)]
    except RatefitError:
        return False


def _path(data: object) -> str:
    if not isinstance(data, str | os.PathLike):
        raise RatefitError(f"Data is a path or a pandas DataFrame, not {type(data).__name__}.")
    return os.fsdecode(data)


def _frame_fingerprint(frame: pd.DataFrame) -> str:
    digest = hashlib.sha256(str(list(frame.columns)).encode())
    for position in range(frame.shape[1]):
        column = frame.iloc[:, position]
        column = column.astype(str) if column.dtype == object else column
        digest.update(pd.util.hash_pandas_object(column, index=False).to_numpy().tobytes())
    return digest.hexdigest()


def _open_extract(config: Config, frame: pd.DataFrame | None = None) -> tuple[Config, Extract]:
    """The data's files, and the config bound to their columns."""
    try:
        extract = Extract(config.data, likely_columns(config), frame)
    except RatefitError as error:
        if config.problems:
            raise_together([*config.problems, *([str(error)] if config.data.path else [])])
        raise
    return bind(config, extract.header, extract.has_column, extract.name), extract
