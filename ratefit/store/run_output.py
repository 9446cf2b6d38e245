"""What a fit leaves behind, in memory or in a run folder: its record, its tables, and what later commands add."""

import json
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ratefit.analysis.components import COMPONENT_TABLES
from ratefit.datasets.provenance import Provenance
from ratefit.datasets.run_record import RunRecord
from ratefit.datasets.sources import DataOverrides
from ratefit.datasets.training import TrainingData
from ratefit.errors import RatefitError
from ratefit.notices import Notice, NoticePolicy
from ratefit.store import run_folder
from ratefit.store.formats.document import FORMAT_VERSION, damaged_file_error, parse_document
from ratefit.store.run_folder import EXPORT_FOLDER, RUN_FILE, Manifest, has_digest, sha256
from ratefit.store.tables import add_byte_order_marks, csv_bytes, json_bytes, read_csv
from ratefit.wording import argument

if TYPE_CHECKING:
    from ratefit.rating.impact import Impact

FIT_TABLES = ("parameters", "comparison", "tests", "relativities", "premiums", "controls", "descriptive", "terms")
COST_TABLES = (*(f"severity_{name}" for name in COMPONENT_TABLES), "premium_relativities", "cost")
SCALE_TABLES = ("scale", "scale_measures", "scale_drift")
FIT_ID_KEY, _IMPACT = "fit_id", "impact.json"


@dataclass(eq=False)
class RunOutput(ABC):
    """One run folder's worth of results. `results.py` has its two kinds: of one peril, and of a book of several."""

    stored_record: RunRecord | None  # a model file on its own has none
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    folder: Path | None = None
    run_digest: str = ""  # of run.json as it was opened
    frames: DataOverrides = field(default_factory=DataOverrides)  # the records, if they were given in memory
    impact: "Impact | None" = None  # the last that was worked out here

    @property
    @abstractmethod
    def fit_table_names(self) -> tuple[str, ...]:
        """The names of the tables that the fit wrote."""

    @property
    @abstractmethod
    def provenance(self) -> Provenance: ...

    @abstractmethod
    def _identifying_facts(self) -> list[object]:
        """Return what tells this fit from another of the same records."""

    @abstractmethod
    def _class_columns(self) -> Mapping[str, bool]:
        """Return the columns of `premiums.csv` that name a class, each with whether it holds text."""

    @abstractmethod
    def _model_files(self, folder: Path) -> tuple[dict[str, bytes], list[str]]:
        """Return the files of the fit beside its tables, and the names of those whose digests `run.json` lists."""

    @property
    def record(self) -> RunRecord:
        return self.require_record()

    def require_record(self) -> RunRecord:
        if self.stored_record is None:
            raise RatefitError(
                "A model file or a rating plan on its own can only predict, measure the impact on a file, or "
                "export without rounding. Open its run folder instead."
            )
        return self.stored_record

    @property
    def is_format_1(self) -> bool:
        return self.stored_record is not None and self.stored_record.format_version == 1

    @property
    def notices(self) -> list[Notice]:
        return [each.notice for each in self.record.notices or ()]

    @property
    def notice_policy(self) -> NoticePolicy:
        return NoticePolicy(accepted=self.record.config.get("accept", {}))

    @cached_property
    def fit_id(self) -> str:
        """Equal for the same fits to the same records, whatever file they came from and however rounding fell."""
        if self.record.fit_id:
            return self.record.fit_id
        facts = [self.record.data.records_digest, *self._identifying_facts()]
        return f"fit-{sha256(json.dumps(facts).encode())[:16]}"

    @property
    def has_csv_bom(self) -> bool:
        return bool(self.stored_record and self.record.config.get("csv_bom"))

    def table(self, name: str) -> pd.DataFrame:
        """Return one of the fit's own tables."""
        if name not in self.tables:
            path = (self.folder or Path()) / f"{name}.csv"
            content = read_stored(path, str(damaged_file_error(str(self.folder), f"{path.name} is missing")))
            self.tables[name] = self._parsed(path, content)
        return self.tables[name]

    def save_tables(self, tables: Mapping[str, pd.DataFrame], save: bool) -> None:
        """Write a command's tables into the run folder, if that is asked for."""
        if save:
            self.add_files({f"{name}.csv": csv_bytes(table) for name, table in tables.items()})

    def store_for_report(self, tables: Mapping[str, pd.DataFrame], save: bool) -> list[pd.DataFrame]:
        """Keep tables for a report, and return them. Each names its fit, so that no later fit's report can show it."""
        named = {name: table.assign(**{FIT_ID_KEY: self.fit_id}) for name, table in tables.items()}
        self.tables |= {name: table.copy() for name, table in named.items()}
        self.save_tables(named, save)
        return list(named.values())

    def add_files(self, files: run_folder.FileContents, bom: bool = False) -> None:
        if self.folder is None:
            raise RatefitError("This goes into the run folder, and the run has none yet. Call `save` first.")
        run_folder.add_to_run(
            self.folder, add_byte_order_marks(files, bom or self.has_csv_bom), self.fit_id, self.run_digest
        )

    def write_export(self, files: dict[str, bytes], output: Path | None) -> Path:
        """In place of any earlier export there."""
        inside = self.folder and self.folder / EXPORT_FOLDER
        if output is not None and (inside is None or output.resolve() != inside.resolve()):
            run_folder.replace_export(output, files, self.fit_id if self.stored_record else None)
            return output
        if self.folder is None:
            raise RatefitError(
                f"This run has no folder of its own. Name one for the export, with {argument('output')}."
            )
        own = {f"{EXPORT_FOLDER}/{name}": content for name, content in files.items()}
        run_folder.add_to_run(self.folder, own, self.fit_id, self.run_digest, replacing=f"{EXPORT_FOLDER}/")
        return self.folder / EXPORT_FOLDER

    def derived_table(self, name: str, strays: list[str]) -> pd.DataFrame | None:
        """The folder's table if it is of this fit, or else the last worked out here. Any other joins `strays`."""
        if self.folder is not None and (path := self.folder / f"{name}.csv").is_file():
            listed = Manifest.read(self.folder).files
            if path.name in listed:
                table = self._parsed(path, path.read_bytes())
                # Tables of format 1 do not name their fit, but the manifest lists them beside its run.json.
                unnamed = FIT_ID_KEY not in table and self.is_format_1 and RUN_FILE in listed
                if unnamed or set(table.get(FIT_ID_KEY, ())) == {self.fit_id}:
                    return table
            strays.append(path.name)
        return self.tables.get(name)

    def store_impact(self, impact: "Impact", save: bool) -> None:
        self.impact = impact
        if save:
            document = {"format_version": FORMAT_VERSION, FIT_ID_KEY: self.fit_id, **impact.to_document()}
            files = {"impact.csv": csv_bytes(impact), "double_lift.csv": csv_bytes(impact.double_lift)}
            self.add_files(files | {_IMPACT: json_bytes(document)})

    def last_impact(self, strays: list[str]) -> "Impact | None":
        """As `derived` finds a table."""
        from ratefit.rating.impact import Impact

        if self.folder is not None and (path := self.folder / _IMPACT).is_file():
            manifest, content = Manifest.read(self.folder), path.read_bytes()
            if manifest.has_other_digest(_IMPACT, content):
                raise damaged_file_error(str(path), "it has changed since ratefit wrote it")
            if (
                _IMPACT in manifest.files
                and (saved := parse_document(content, str(path))).get(FIT_ID_KEY) == self.fit_id
            ):
                return Impact.from_tables(*(saved[key] for key in ("table", "summary", "movers", "double_lift")))
            strays.append(_IMPACT)
        return self.impact

    def save(self, folder: Path) -> None:
        """Write the whole run folder, all at once."""
        files, config = self.fit_files(folder), self.record.config_file
        run_folder.replace_run(
            folder, files, Path(config) if config else None, self.fit_id, keep_basis=self.record.basis
        )
        self.mark_saved(folder, files)

    def fit_files(self, folder: Path) -> dict[str, bytes]:
        """Return the files of the fit as they would be saved in a folder, by their paths inside it."""
        tables = add_byte_order_marks(
            {f"{name}.csv": csv_bytes(self.table(name)) for name in self.fit_table_names}, self.has_csv_bom
        )
        models, listed = self._model_files(folder)
        files = tables | models
        record = self.record.with_fields(
            fit_id=self.fit_id, files={name: sha256(files[name]) for name in (*tables, *listed)}
        )
        for key, source in self.provenance.sources.items():
            if (place := source.folder) is not None:
                moved = source.record.with_fields(
                    folder=str(place.resolve()), folder_from_run=run_folder.relative_path(place, folder)
                )
                record = record.with_fields(**{key: moved})
        return files | {RUN_FILE: json_bytes(record.to_document())}

    def mark_saved(self, folder: Path, files: Mapping[str, bytes]) -> None:
        """Take note that these files are now in this folder."""
        self.stored_record = RunRecord.model_validate(json.loads(files[RUN_FILE]))
        self.folder, self.run_digest = folder, sha256(files[RUN_FILE])

    def _parsed(self, path: Path, content: bytes) -> pd.DataFrame:
        if sha256((path.parent / RUN_FILE).read_bytes()) != self.run_digest:
            raise RatefitError(f"{self.folder} was refitted after it was opened. Open it again.")
        if not is_unchanged_run_file(path.name, content, self.record, Manifest.read(path.parent)):
            raise damaged_file_error(str(path), "it has changed since ratefit wrote it")
        holds_text = self._class_columns() if path.stem == "premiums" else {"level": path.stem != "scale"}
        try:
            return read_csv(content, holds_text)
        except ValueError as error:
            raise damaged_file_error(str(path), error) from None


def new_run_record(training: TrainingData) -> RunRecord:
    """Return a new run's record of its config and its data."""
    path = training.config.origin.path
    return RunRecord.from_training(training, FORMAT_VERSION, config_digest(path) if path else None)


def config_digest(path: Path) -> str | None:
    return sha256(path.read_bytes().replace(b"\r\n", b"\n")) if os.path.isfile(path) else None


def is_unchanged_run_file(name: str, content: bytes, record: RunRecord, manifest: Manifest) -> bool:
    """run.json lists the fit's files too, so that they are known even if the manifest is lost."""
    digest = record.files.get(name)
    return has_digest([content], digest) if digest else not manifest.has_other_digest(name, content)


def read_stored(path: Path, if_missing: str) -> bytes:
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        raise RatefitError(if_missing) from None
