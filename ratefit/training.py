"""The records of a job: read for a config, read again for a fitted run, or from a further file."""

import hashlib
import json
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ratefit import limits
from ratefit.config.spec import Config
from ratefit.config.terms import bind, likely_columns
from ratefit.data.checks import check
from ratefit.data.dataset import Dataset
from ratefit.data.intake import Intake
from ratefit.data.partitions import Loader, threads
from ratefit.data.plan import Plan
from ratefit.errors import RatefitError, check_within, counted, raise_together
from ratefit.families.base import Family
from ratefit.messages import progress, warn
from ratefit.reading.extract import Extract
from ratefit.reading.files import find_files, fingerprints
from ratefit.reading.spec import READING_KEYS, DataSpec
from ratefit.terms.base import Term
from ratefit.terms.learning import learn_terms

Data = str | os.PathLike[str] | pd.DataFrame


class Training(NamedTuple):
    """A config bound to its data, with the records read and the terms learned."""

    config: Config
    extract: Extract
    fingerprint: str
    variables: Mapping[str, Term]
    dataset: Dataset
    warnings: list[str]
    chosen: Mapping[str, Any] = {}  # for each `auto` variable, the keys that would declare its levels

    @property
    def basis(self) -> str:
        """Equal for two jobs with the same config and data."""
        parts = [self.config.resolved(), self.fingerprint, *self.config.group_files.values()]
        return hashlib.sha256(json.dumps(parts).encode()).hexdigest()


@contextmanager
def read_training(
    config: Config,
    data: Data | None,
    workers: int | None = None,
    scheduler: str | None = None,
    terms: Mapping[str, Term] | None = None,
    reopened: bool = False,
) -> Iterator[Training]:
    """`terms` are those of a fitted run, which are not learned again. They are used as they are, or `reopened`."""
    check_within("threads", 1 if workers is None else workers, 1, limits.THREADS)
    frame = data if isinstance(data, pd.DataFrame) else None
    if frame is not None and scheduler:
        raise RatefitError("Workers read the data for themselves, so a scheduler needs files, not a DataFrame.")
    if data is not None and frame is None:
        path = data_path(data)
        settings = {**config.settings, "data": {**config.settings["data"], "path": path}}
        config = replace(config, settings=settings, data=replace(config.data, path=path, folder=Path()))
    progress("Reading the data")
    try:
        extract = Extract(config.data, likely_columns(config), frame)
    except RatefitError as error:
        if config.problems:
            raise_together([*config.problems, *([str(error)] if config.data.path else [])])
        raise
    config = bind(config, extract.header, extract.has_column, extract.name)
    if scheduler:
        from ratefit.data.cluster import cluster
    with cluster(scheduler, workers) if scheduler else threads(workers) as load:
        digest = fingerprints(extract.files)[0] if frame is None else _frame_fingerprint(frame)
        offsets = tuple(dict.fromkeys(model.offset for model in config.models if model.offset))
        if terms is None:
            found = learn_terms(config.variables, config.roles, offsets, extract, load)
        else:
            own = {
                n: d.kind.reopened(terms[n], d) if reopened and d.kind else terms[n]
                for n, d in config.variables.items()
            }
            found = own, _intake(Plan(config.roles, own, offsets, refuse_unseen=True), extract, load).dataset(own), []
        yield Training(config, extract, digest, *found)


@dataclass(frozen=True)
class Provenance:
    """Where a run's records came from, so that they can be read again."""

    record: Mapping[str, Any]  # run.json
    run_folder: Path | None
    families: Sequence[Family]
    frame: pd.DataFrame | None
    terms: Mapping[str, Term]

    @cached_property
    def folder(self) -> Path | None:
        """What the config's `data` is relative to: as it lay from the run, or where it was if the run has moved."""
        data = self.record["data"]
        if data["folder"] and self.run_folder:
            moved: Path = (self.run_folder.resolve() / data["folder_from_run"]).resolve()
            with suppress(RatefitError):
                find_files(DataSpec(self.record["config"]["data"]["path"], folder=moved))
                return moved
        return Path(data["folder"]) if data["folder"] else None

    @property
    def spec(self) -> DataSpec:
        return DataSpec.of(self.record["config"]["data"], self.folder or Path())

    @contextmanager
    def read(self, reopened: bool = False) -> Iterator[Training]:
        """If they have not changed. They are in the run's own terms, as a later ratefit may learn others."""
        from ratefit.config.load import read_config

        config = read_config(self.record["config"], self.families, self.record.get("group_files", {}))
        config = replace(config, data=self.spec)
        if self.folder is None and self.frame is None:
            raise RatefitError(
                "This run was fitted to a DataFrame, and this command needs its records.\n"
                "In Python, pass them again: ratefit.load(folder, data=frame)."
            )
        frame = None if self.folder else self.frame
        try:
            current = fingerprints(find_files(self.spec)) if frame is None else [_frame_fingerprint(frame)]
        except RatefitError as error:
            raise RatefitError(
                f"This command reads the run's data again, which has moved or changed.\n{error}"
            ) from None
        if self.record["data"]["fingerprint"] not in current:
            raise RatefitError(
                f"The data ({self.spec.path if self.folder else 'the DataFrame'}) has changed since the fit, so the "
                "run no longer describes it.\nRun `ratefit fit` again, or restore the data."
            )
        with read_training(config, frame, terms=self.terms, reopened=reopened) as training:
            then, now = self.record["data"], training.dataset
            if now.rows != then["rows_used"] or not np.allclose(
                [now.response, now.exposure], [then["claims"], then["exposure"]], 1e-6
            ):
                found = f"{counted(now.rows, 'row')} with {counted(now.response, 'claim')}"
                warn([f"An earlier ratefit misread the data of this run, which is {found}. Run `ratefit fit` again."])
            yield training

    @contextmanager
    def records(self) -> Iterator[Dataset]:
        with self.read() as training:
            yield training.dataset


def further_extract(data: Data, options: DataSpec, plan: Plan, training: DataSpec | None) -> Extract:
    """A file to price or score. It is detected afresh, and read as the training file was where that leaves a doubt."""
    options = replace(options, missing=plan.roles.missing)
    if isinstance(data, pd.DataFrame):
        return Extract(replace(options, fallback=training), plan.columns, data)
    spec = replace(options, path=data_path(data), fallback=training)
    if training is not None and _same_files(spec, training):
        spec = replace(spec, **{key: getattr(training, key) for key in READING_KEYS if getattr(spec, key) is None})
    return Extract(spec, plan.columns)


def read_further(plan: Plan, extract: Extract, load: Loader) -> Dataset:
    """In terms that are already learned."""
    plan = plan.within(extract)
    intake = _intake(plan, extract, load)
    dataset = intake.dataset(plan.variables)
    warn(each if each.startswith(extract.name) else f"{extract.name}: {each}" for each in intake.warnings)
    return dataset


def _intake(plan: Plan, extract: Extract, load: Loader) -> Intake:
    return Intake(load(plan.pieces(extract)).map(check, plan), plan.roles, extract)


def _frame_fingerprint(frame: pd.DataFrame) -> str:
    digest = hashlib.sha256(str(list(frame.columns)).encode())
    for position in range(frame.shape[1]):
        column = frame.iloc[:, position]
        column = column.astype(str) if column.dtype == object else column
        digest.update(pd.util.hash_pandas_object(column, index=False).to_numpy().tobytes())
    return digest.hexdigest()


def data_path(data: object) -> str:
    if not isinstance(data, str | os.PathLike):
        raise RatefitError(f"Data is a path or a pandas DataFrame, not {type(data).__name__}.")
    return os.fsdecode(data)


def _same_files(first: DataSpec, second: DataSpec) -> bool:
    try:
        return [file.path.resolve() for file in find_files(first)] == [
            file.path.resolve() for file in find_files(second)
        ]
    except RatefitError:
        return False
