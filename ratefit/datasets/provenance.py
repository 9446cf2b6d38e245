"""`Provenance` says where a run's records came from, and reads them again once it knows that they have not changed."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ratefit.data.checks.tags import RowTagger
from ratefit.data.dataset import Dataset
from ratefit.datasets.run_record import RunRecord, SourceRecord
from ratefit.datasets.sources import DataOverrides, frame_fingerprint, frame_or_none
from ratefit.datasets.training import DataSources, TrainingData
from ratefit.errors import RatefitError, counted
from ratefit.families.base import Family
from ratefit.io.files import file_fingerprints, find_files
from ratefit.io.spec import READING_KEYS, DataSpec
from ratefit.notices import warn_of
from ratefit.parallel.context import current_executor, job_executor
from ratefit.terms.base import Term

_TOTALS_RELATIVE_TOLERANCE = 1e-6


@dataclass(frozen=True)
class RunSource:
    """One input of a saved run: the policies, or the claims file."""

    argument: str  # the argument of `ratefit.load` that gives this input as a DataFrame
    record: SourceRecord
    settings: Mapping[str, Any]  # its section of the config
    run_folder: Path | None
    frame: pd.DataFrame | None

    @cached_property
    def folder(self) -> Path | None:
        """The folder that the input's path is relative to, or None for a DataFrame.

        The files are first sought in the same place relative to the run, since the two may have been moved together.
        Failing that, the folder is where it was at the fit.
        """
        if self.record.folder_from_run and self.run_folder:
            beside_run: Path = (self.run_folder.resolve() / self.record.folder_from_run).resolve()
            with suppress(RatefitError):
                find_files(DataSpec(self.settings["path"], folder=beside_run))
                return beside_run
        return Path(self.record.folder) if self.record.folder else None

    @property
    def spec(self) -> DataSpec:
        reading = {key: value for key, value in self.settings.items() if key in ("path", "missing", *READING_KEYS)}
        return DataSpec.from_config(reading, self.folder or Path())

    def required_frame(self) -> pd.DataFrame | None:
        """Return the DataFrame if the input was one, or None for files. Raise if it has not been passed again."""
        if self.folder is None and self.frame is None:
            raise RatefitError(
                "This run was fitted to a DataFrame, and this command needs its records.\n"
                f"In Python, pass them again: ratefit.load(folder, {self.argument}=frame)."
            )
        return None if self.folder else self.frame

    def check_unchanged(self) -> pd.DataFrame | None:
        """Raise if the input has moved or changed since the fit. Return its DataFrame, or None for files."""
        frame = self.required_frame()
        try:
            fingerprints = file_fingerprints(find_files(self.spec)) if frame is None else [frame_fingerprint(frame)]
        except RatefitError as error:
            raise RatefitError(
                f"This command reads the run's data again, which has moved or changed.\n{error}"
            ) from None
        if self.record.fingerprint not in fingerprints:
            raise RatefitError(
                f"The data ({self.spec.path if self.folder else 'the DataFrame'}) has changed since the fit, so the "
                "run no longer describes it.\nRun `ratefit fit` again, or restore the data."
            )
        return frame


@dataclass(frozen=True)
class Provenance:
    """Everything that is needed to read a run's records again."""

    record: RunRecord
    run_folder: Path | None
    families: Sequence[Family]  # the user's own families, which the stored config may name
    frames: DataOverrides
    terms: Mapping[str, Term]  # as they were fitted

    @cached_property
    def sources(self) -> dict[str, RunSource]:
        """The run's inputs, by their keys in run.json."""
        record = self.record
        frame = frame_or_none(self.frames.data)
        sources = {"data": RunSource("data", record.data, record.config["data"], self.run_folder, frame)}
        if record.claims_file:
            settings = record.config["claims"]
            frame = frame_or_none(self.frames.claims)
            sources["claims_file"] = RunSource("claims_file", record.claims_file, settings, self.run_folder, frame)
        return sources

    @property
    def spec(self) -> DataSpec:
        return self.sources["data"].spec

    @property
    def claims(self) -> RunSource | None:
        return self.sources.get("claims_file")

    def open_sources(self) -> DataSources:
        """Return the run's inputs opened with its stored config, or raise if they have changed."""
        from ratefit.config.load import read_config

        config = read_config(self.record.config, self.families, self.record.group_files)
        if config.peril_config and self.record.peril:
            config = config.peril_config(self.record.peril)
        roles = config.roles.with_timing(projection=self.record.projection)
        config = replace(config, roles=roles, data=self.spec, claims_data=self.claims.spec if self.claims else None)
        policies, *claims = (source.check_unchanged() for source in self.sources.values())
        frames = DataOverrides(policies, next(iter(claims), None), self.frames.current_tariff)
        return DataSources(config, frames, self.record.data.fingerprint)

    @contextmanager
    def read(self, unfitted: bool = False, tag: RowTagger | None = None) -> Iterator[TrainingData]:
        """Yield the result of `read_training`, within the job's executor or a new one."""
        with job_executor():
            yield self.read_training(unfitted, tag)

    def read_training(self, unfitted: bool = False, tag: RowTagger | None = None) -> TrainingData:
        """Return the run's records. Call this within `job_executor`, and see `DataSources.read` for the arguments.

        The records are encoded by the run's own terms, because a later ratefit might learn different ones.
        """
        training = self.open_sources().read(current_executor().load, self.terms, unfitted, tag)
        self._warn_if_totals_differ(training.dataset)
        return training

    def _warn_if_totals_differ(self, dataset: Dataset) -> None:
        """Warn if the unchanged files give other records than at the fit, which means that the reader has changed."""
        stored = self.record.data
        has_same_totals = np.allclose(
            [dataset.response, dataset.exposure], [stored.claims, stored.exposure], rtol=_TOTALS_RELATIVE_TOLERANCE
        )
        if dataset.rows != stored.rows_used or not has_same_totals:
            warn_of(
                "outdated-run",
                "An earlier ratefit misread the data of this run, which in fact has "
                f"{counted(dataset.rows, 'row')} with {counted(dataset.response, 'claim')}. Run `ratefit fit` again.",
            )

    @contextmanager
    def read_dataset(self) -> Iterator[Dataset]:
        with self.read() as training:
            yield training.dataset
