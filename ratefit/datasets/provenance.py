"""Where a run's records came from, so that they can be read again."""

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
from ratefit.datasets.sources import DataOverrides, frame_fingerprint, frame_of
from ratefit.datasets.training import DataSources, TrainingData
from ratefit.errors import RatefitError, counted
from ratefit.families.base import Family
from ratefit.io.files import file_fingerprints, find_files
from ratefit.io.spec import READING_KEYS, DataSpec
from ratefit.notices import notice, warn
from ratefit.parallel.context import current_executor, job_executor
from ratefit.terms.base import Term


@dataclass(frozen=True)
class RunSource:
    """The policies, or the claims file."""

    argument: str  # by which Python gives it as a DataFrame
    record: SourceRecord
    keys: Mapping[str, Any]
    run_folder: Path | None
    frame: pd.DataFrame | None

    @cached_property
    def folder(self) -> Path | None:
        """What its path is relative to: as it lay from the run, or where it was if the run has moved."""
        if self.record.folder_from_run and self.run_folder:
            moved: Path = (self.run_folder.resolve() / self.record.folder_from_run).resolve()
            with suppress(RatefitError):
                find_files(DataSpec(self.keys["path"], folder=moved))
                return moved
        return Path(self.record.folder) if self.record.folder else None

    @property
    def spec(self) -> DataSpec:
        own = {key: value for key, value in self.keys.items() if key in ("path", "missing", *READING_KEYS)}
        return DataSpec.from_config(own, self.folder or Path())

    def given_frame(self) -> pd.DataFrame | None:
        """Its DataFrame, if it was one."""
        if self.folder is None and self.frame is None:
            raise RatefitError(
                "This run was fitted to a DataFrame, and this command needs its records.\n"
                f"In Python, pass them again: ratefit.load(folder, {self.argument}=frame)."
            )
        return None if self.folder else self.frame

    def check_unchanged(self) -> pd.DataFrame | None:
        frame = self.given_frame()
        try:
            current = file_fingerprints(find_files(self.spec)) if frame is None else [frame_fingerprint(frame)]
        except RatefitError as error:
            raise RatefitError(
                f"This command reads the run's data again, which has moved or changed.\n{error}"
            ) from None
        if self.record.fingerprint not in current:
            raise RatefitError(
                f"The data ({self.spec.path if self.folder else 'the DataFrame'}) has changed since the fit, so the "
                "run no longer describes it.\nRun `ratefit fit` again, or restore the data."
            )
        return frame


@dataclass(frozen=True)
class Provenance:
    record: RunRecord
    run_folder: Path | None
    families: Sequence[Family]
    frames: DataOverrides
    terms: Mapping[str, Term]

    @cached_property
    def sources(self) -> dict[str, RunSource]:
        """By their keys in run.json."""
        record, frames = self.record, self.frames
        sources = {
            "data": RunSource("data", record.data, record.config["data"], self.run_folder, frame_of(frames.data))
        }
        if record.claims_file:
            keys, frame = record.config["claims"], frame_of(frames.claims)
            sources["claims_file"] = RunSource("claims_file", record.claims_file, keys, self.run_folder, frame)
        return sources

    @property
    def spec(self) -> DataSpec:
        return self.sources["data"].spec

    @property
    def claims(self) -> RunSource | None:
        return self.sources.get("claims_file")

    def open_sources(self) -> DataSources:
        """The files, if they have not changed."""
        from ratefit.config.load import read_config

        config = read_config(self.record.config, self.families, self.record.group_files)
        config = config.peril_config(self.record.peril) if config.peril_config and self.record.peril else config
        config = replace(config, data=self.spec, claims_data=self.claims.spec if self.claims else None)
        return DataSources(
            config,
            DataOverrides(*(each.check_unchanged() for each in self.sources.values())),
            self.record.data.fingerprint,
        )

    @contextmanager
    def read(self, unfitted: bool = False, tag: RowTagger | None = None) -> Iterator[TrainingData]:
        with job_executor():
            yield self.read_training(unfitted, tag)

    def read_training(self, unfitted: bool = False, tag: RowTagger | None = None) -> TrainingData:
        """Within a job that is `working`. They are in the run's own terms, as a later ratefit may learn others."""
        training = self.open_sources().read(current_executor().load, self.terms, unfitted, tag)
        then, now = self.record.data, training.dataset
        if now.rows != then.rows_used or not np.allclose(
            [now.response, now.exposure], [then.claims, then.exposure], 1e-6
        ):
            found = f"{counted(now.rows, 'row')} with {counted(now.response, 'claim')}"
            warn(
                [
                    notice(
                        "outdated-run",
                        f"An earlier ratefit misread the data of this run, which is {found}. Run `ratefit fit` again.",
                    )
                ]
            )
        return training

    @contextmanager
    def read_dataset(self) -> Iterator[Dataset]:
        with self.read() as training:
            yield training.dataset
