"""Hold what a fit leaves behind, in memory or in a run folder: its record, its tables, and what later commands add."""

import json
import os
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from ratefit.analysis.components import COMPONENT_TABLES
from ratefit.datasets.provenance import Provenance
from ratefit.datasets.run_record import RunRecord
from ratefit.datasets.sources import DataOverrides
from ratefit.datasets.training import TrainingData
from ratefit.errors import RatefitError
from ratefit.notices import Notice, NoticePolicy
from ratefit.store import run_folder
from ratefit.store.digests import has_digest, sha256
from ratefit.store.formats.document import FORMAT_VERSION, damaged_file_error, parse_document
from ratefit.store.run_folder import EXPORT_FOLDER, RUN_FILE, Manifest
from ratefit.store.tables import add_byte_order_marks, csv_bytes, json_bytes, read_csv
from ratefit.wording import argument

if TYPE_CHECKING:
    from ratefit.rating.impact import Impact

# Every fit writes FIT_TABLES. A fit with a severity model writes COST_TABLES too, and `scale` writes SCALE_TABLES.
FIT_TABLES = ("parameters", "comparison", "tests", "relativities", "premiums", "controls", "descriptive", "terms")
COST_TABLES = (*(f"severity_{name}" for name in COMPONENT_TABLES), "premium_relativities", "cost")
# A fit writes those of these that its keys for the rate level call for.
RATE_LEVEL_TABLES = ("development", "triangles", "ultimates", "trend", "trend_points", "adjustments")
# A fit writes those of these that its keys for selected rates call for.
SELECTION_TABLES = ("selections", "selection_costs", "zones", "protected", "proxies", "reconciliation")
SCALE_TABLES = ("scale", "scale_measures", "scale_drift")
FIT_ID_KEY = "fit_id"  # the column or JSON key in which a derived table names its fit
_IMPACT_FILE = "impact.json"
_SELECTION_TEXT_COLUMNS = ("zone", "selection", "why", "column", "period", "protected", "highest", "lowest")


class ModelFiles(NamedTuple):
    """The files of a fit other than its tables and its `run.json`."""

    contents: dict[str, bytes]  # by the file's path inside the run folder
    names_in_record: list[str]  # the files whose digests `run.json` lists


@dataclass(eq=False)
class RunOutput(ABC):
    """The record and the tables of one run folder, and the reading and writing of them.

    The subclasses in `results.py` add the models: of one peril, of a book of several, or of a rating plan.
    """

    stored_record: RunRecord | None  # None for a model file or a rating plan on its own
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)  # those computed or read so far, by name
    folder: Path | None = None  # None until the run is saved
    run_digest: str = ""  # the digest of `run.json` when it was opened or saved, which reveals a later refit
    frames: DataOverrides = field(default_factory=DataOverrides)  # the records, if they were given in memory
    impact: "Impact | None" = None  # the last rate impact that was computed on this object

    @property
    @abstractmethod
    def fit_table_names(self) -> tuple[str, ...]:
        """The names of the tables that the fit wrote."""

    @property
    @abstractmethod
    def provenance(self) -> Provenance:
        """The source of the fit's records, from which they can be read again."""

    @abstractmethod
    def _identifying_facts(self) -> list[object]:
        """Return the values that distinguish this fit from another fit to the same records."""

    @abstractmethod
    def _class_columns(self) -> Mapping[str, bool]:
        """Return the columns of `premiums.csv` that define a risk class, each with whether it holds text."""

    @abstractmethod
    def _model_files(self, folder: Path) -> ModelFiles:
        """Return the files that hold the fit's models, as they would be saved in a folder."""

    @abstractmethod
    def _other_files(self) -> dict[str, bytes]:
        """Return any further files that the run needs, by their names."""

    @property
    def record(self) -> RunRecord:
        return self.require_record()

    def require_record(self) -> RunRecord:
        """Return the content of `run.json`, or raise if this is a model file or a rating plan on its own."""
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
        return [notice_record.notice for notice_record in self.record.notices or ()]

    @property
    def notice_policy(self) -> NoticePolicy:
        """The notices that the config accepts."""
        return NoticePolicy(accepted=self.record.config.get("accept", {}))

    @cached_property
    def fit_id(self) -> str:
        """An identifier that is equal for the same fits to the same records, whatever their file or rounding errors."""
        if self.record.fit_id:
            return self.record.fit_id
        facts = [self.record.data.records_digest, *self._identifying_facts()]
        return f"fit-{sha256(json.dumps(facts).encode())[:16]}"

    @property
    def has_csv_bom(self) -> bool:
        """Whether the config asks for a byte-order mark on CSV files."""
        return bool(self.stored_record and self.record.config.get("csv_bom"))

    def table(self, name: str) -> pd.DataFrame:
        """Return one of the fit's own tables. It is read from the folder when it is first asked for."""
        if name not in self.tables:
            path = (self.folder or Path()) / f"{name}.csv"
            content = read_stored(path, str(damaged_file_error(str(self.folder), f"{path.name} is missing")))
            self.tables[name] = self._parse_table(path, content)
        return self.tables[name]

    def save_tables(self, tables: Mapping[str, pd.DataFrame], save: bool) -> None:
        """Write a command's tables into the run folder as CSV files, if `save` is true."""
        if save:
            self.add_files({f"{name}.csv": csv_bytes(table) for name, table in tables.items()})

    def store_for_report(self, tables: Mapping[str, pd.DataFrame], save: bool) -> list[pd.DataFrame]:
        """Keep copies of tables for a later report, save them if asked, and return them.

        Each table gains a `fit_id` column, so that the report of a later fit cannot show it.
        """
        with_fit_id = {name: table.assign(**{FIT_ID_KEY: self.fit_id}) for name, table in tables.items()}
        self.tables |= {name: table.copy() for name, table in with_fit_id.items()}
        self.save_tables(with_fit_id, save)
        return list(with_fit_id.values())

    def add_files(self, files: run_folder.FileContents, bom: bool = False) -> None:
        """Write files into the run folder. CSV files get a byte-order mark if `bom` or the config asks for one."""
        if self.folder is None:
            raise RatefitError("This goes into the run folder, and the run has none yet. Call `save` first.")
        contents = add_byte_order_marks(files, bom or self.has_csv_bom)
        run_folder.add_to_run(self.folder, contents, self.fit_id, self.run_digest)

    def write_export(self, files: dict[str, bytes], output: Path | None) -> Path:
        """Write an export to `output` or else into the run folder, replace any earlier one, and return its folder."""
        default_folder = self.folder and self.folder / EXPORT_FOLDER
        if output is not None and (default_folder is None or output.resolve() != default_folder.resolve()):
            run_folder.replace_export(output, files, self.fit_id if self.stored_record else None)
            return output
        if self.folder is None:
            raise RatefitError(
                f"This run has no folder of its own. Name one for the export, with {argument('output')}."
            )
        prefix = f"{EXPORT_FOLDER}/"
        prefixed_files = {prefix + name: content for name, content in files.items()}
        run_folder.add_to_run(self.folder, prefixed_files, self.fit_id, self.run_digest, replaced_prefix=prefix)
        return self.folder / EXPORT_FOLDER

    def derived_table(self, name: str, stale_files: list[str]) -> pd.DataFrame | None:
        """Return a table that a later command derived from this fit, such as the validation, or None if there is none.

        The folder's file comes first, and then the last table computed on this object. If the file is not known to be
        of this fit, it is passed over and its name is appended to `stale_files`.
        """
        path = self.folder and self.folder / f"{name}.csv"
        if path and path.is_file():
            manifest_files = Manifest.read(path.parent).files
            if path.name in manifest_files:
                table = self._parse_table(path, path.read_bytes())
                # Tables of format 1 do not name their fit, but the manifest lists them beside the fit's run.json.
                is_listed_format_1 = FIT_ID_KEY not in table and self.is_format_1 and RUN_FILE in manifest_files
                if is_listed_format_1 or set(table.get(FIT_ID_KEY, ())) == {self.fit_id}:
                    return table
            stale_files.append(path.name)
        return self.tables.get(name)

    def store_impact(self, impact: "Impact", save: bool) -> None:
        """Keep a rate impact for a later report, and write its three files if `save` is true."""
        self.impact = impact
        if save:
            document = {"format_version": FORMAT_VERSION, FIT_ID_KEY: self.fit_id, **impact.to_document()}
            files = {"impact.csv": csv_bytes(impact), "double_lift.csv": csv_bytes(impact.double_lift)}
            self.add_files(files | {_IMPACT_FILE: json_bytes(document)})

    def last_impact(self, stale_files: list[str]) -> "Impact | None":
        """Return the rate impact of this fit, or None. It is looked for as `derived_table` looks for a table."""
        from ratefit.rating.impact import Impact

        path = self.folder and self.folder / _IMPACT_FILE
        if path and path.is_file():
            manifest = Manifest.read(path.parent)
            content = path.read_bytes()
            if manifest.has_other_digest(_IMPACT_FILE, content):
                raise damaged_file_error(str(path), "it has changed since ratefit wrote it")
            if _IMPACT_FILE in manifest.files:
                document = parse_document(content, str(path))
                if document.get(FIT_ID_KEY) == self.fit_id:
                    return Impact.from_tables(*(document[key] for key in ("table", "summary", "movers", "double_lift")))
            stale_files.append(_IMPACT_FILE)
        return self.impact

    def save(self, folder: Path) -> None:
        """Write the whole run folder, all at once."""
        files = self.fit_files(folder)
        config_file = Path(self.record.config_file) if self.record.config_file else None
        run_folder.replace_run(folder, files, config_file, self.fit_id, keep_basis=self.record.basis)
        self.mark_saved(folder, files)

    def fit_files(self, folder: Path) -> dict[str, bytes]:
        """Return the files of the fit as they would be saved in a folder, by their paths inside that folder."""
        csv_files = {f"{name}.csv": csv_bytes(self.table(name)) for name in self.fit_table_names}
        csv_files = add_byte_order_marks(csv_files, self.has_csv_bom)
        model_files = self._model_files(folder)
        model_files.contents.update(other_files := self._other_files())
        model_files.names_in_record.extend(other_files)
        files = csv_files | model_files.contents
        digests = {name: sha256(files[name]) for name in (*csv_files, *model_files.names_in_record)}
        record = self.record.with_fields(fit_id=self.fit_id, files=digests)
        # The path from the run to the data is stored too, so that a project folder can be moved.
        for key, source in self.provenance.sources.items():
            data_folder = source.folder
            if data_folder is not None:
                source_record = source.record.with_fields(
                    folder=str(data_folder.resolve()), folder_from_run=run_folder.relative_path(data_folder, folder)
                )
                record = record.with_fields(**{key: source_record})
        return files | {RUN_FILE: json_bytes(record.to_document())}

    def mark_saved(self, folder: Path, files: Mapping[str, bytes]) -> None:
        """Update this object to the folder and the `run.json` that have just been written."""
        self.stored_record = RunRecord.model_validate(json.loads(files[RUN_FILE]))
        self.folder = folder
        self.run_digest = sha256(files[RUN_FILE])

    def _parse_table(self, path: Path, content: bytes) -> pd.DataFrame:
        """Return a stored table, or raise if the run was refitted or the file has been changed."""
        if sha256((path.parent / RUN_FILE).read_bytes()) != self.run_digest:
            raise RatefitError(f"{self.folder} was refitted after it was opened. Open it again.")
        if not is_unchanged_run_file(path.name, content, self.record, Manifest.read(path.parent)):
            raise damaged_file_error(str(path), "it has changed since ratefit wrote it")
        # In scale.csv, `level` is a bonus-malus level, which is a number. Elsewhere it is a factor level's label.
        holds_text = {"level": path.stem != "scale"}
        if path.stem == "premiums":
            holds_text = dict(self._class_columns())
        elif path.stem in SELECTION_TABLES:
            holds_text = dict.fromkeys(_SELECTION_TEXT_COLUMNS, True)
        try:
            return read_csv(content, holds_text)
        except ValueError as error:
            raise damaged_file_error(str(path), error) from None


def new_run_record(training: TrainingData) -> RunRecord:
    """Return a new run's record of its config and its data."""
    path = training.config.origin.path
    record = RunRecord.from_training(training, FORMAT_VERSION, config_digest(path) if path else None)
    if path and (file := training.config.selection.file):
        return record.with_fields(selections_file=(run_folder.relative_path(file, path.parent), config_digest(file)))
    return record


def config_digest(path: Path) -> str | None:
    """Return the digest of a config file with LF line ends, or None if there is no such file."""
    return sha256(path.read_bytes().replace(b"\r\n", b"\n")) if os.path.isfile(path) else None


def is_unchanged_run_file(name: str, content: bytes, record: RunRecord, manifest: Manifest) -> bool:
    """Return whether a file agrees with its digest in `run.json`, or else with any digest in the manifest.

    `run.json` lists the fit's own files, so that they can be checked even if the manifest is lost.
    """
    digest = record.files.get(name)
    return has_digest([content], digest) if digest else not manifest.has_other_digest(name, content)


def read_stored(path: Path, message_if_missing: str) -> bytes:
    """Return the content of a file, or raise a RatefitError with the message if the path is not a file."""
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        raise RatefitError(message_if_missing) from None
