"""What a fit leaves behind, in memory or in a run folder."""

import json
import os
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from ratefit.engine.fitted_model import Status
from ratefit.errors import RatefitError
from ratefit.families.base import Family
from ratefit.messages import log
from ratefit.pricing.premiums import ClassColumns
from ratefit.pricing.tariff import Tariff
from ratefit.reading.extract import find_files
from ratefit.reading.spec import DataSpec
from ratefit.store import run_folder
from ratefit.store.model_file import check_version, damaged, dump_model, file_name, load_model, parse_json
from ratefit.store.run_folder import RUN, Manifest, sha256
from ratefit.store.tables import csv_bytes, read_csv, strict

TABLES = ("parameters", "comparison", "tests", "relativities", "premiums")


@dataclass
class Results:
    record: dict[str, Any]  # run.json
    tariffs: dict[str, Tariff]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    folder: Path | None = None
    run_digest: str = ""
    frame: pd.DataFrame | None = None  # the records, if they were given in memory

    @property
    def ok(self) -> bool:
        return not self.record["failed_checks"] and all(t.model.status != Status.FAILED for t in self.tariffs.values())

    @property
    def class_columns(self) -> ClassColumns:
        return ClassColumns(self.tariffs.values())

    def table(self, name: str) -> pd.DataFrame:
        if name not in self.tables:
            found = self.stored(name)
            if found is None:
                raise damaged(f"{self.folder}", f"{name}.csv is missing")
            self.tables[name] = found
        return self.tables[name]

    def stored(self, name: str) -> pd.DataFrame | None:
        """A table from the folder, if it is there and is as ratefit wrote it."""
        if self.folder is None or not (path := self.folder / f"{name}.csv").is_file():
            return None
        content = path.read_bytes()
        if not Manifest.read(self.folder).vouches_for(path.name, content):
            raise damaged(str(path), "it has changed since ratefit wrote it")
        if sha256((self.folder / RUN).read_bytes()) != self.run_digest:
            raise RatefitError(f"{self.folder} was refitted after it was opened. Open it again.")
        columns = self.class_columns
        text = columns.text_titles if name == "premiums" else []
        numbers = (
            set(columns.titles.values()) - set(text) if name == "premiums" else {"level"} if name == "scale" else ()
        )
        try:
            return read_csv(content, text, numbers)
        except ValueError as error:
            raise damaged(str(path), error) from None

    def save(self, folder: Path) -> None:
        files: dict[str, bytes] = {f"{name}.csv": csv_bytes(self.table(name)) for name in TABLES}
        files |= {file_name(name): dump_model(tariff) for name, tariff in self.tariffs.items()}
        data = dict(self.record["data"])
        if (source := self.data_folder()) is not None:
            data |= {"folder": str(source.resolve()), "folder_from_run": run_folder.relative(source, folder)}
        record: dict[str, Any] = self.record | {"data": data}
        files[RUN] = json.dumps(strict(record), indent=1, allow_nan=False).encode() + b"\n"
        config = record["config_file"] and Path(record["config_file"])
        run_folder.replace_run(folder, files, config, keep_basis=record["basis"])
        self.record, self.folder, self.run_digest = record, folder, sha256(files[RUN])

    def add(self, files: run_folder.Files) -> None:
        assert self.folder is not None
        run_folder.add_to_run(self.folder, files, self.run_digest)

    def data_folder(self) -> Path | None:
        """Where the config's `data` is relative to: as it lay from the run, or where it was if the run has moved."""
        data = self.record["data"]
        if data["folder"] is None:
            return None
        if self.folder is not None:
            moved: Path = (self.folder.resolve() / data["folder_from_run"]).resolve()
            try:
                find_files(DataSpec(self.record["config"]["data"]["path"], folder=moved))
                return moved
            except RatefitError:
                pass
        return Path(data["folder"])


def open_results(folder: Path, families: Iterable[Family] = ()) -> Results:
    families = list(families)
    for _ in range(20):
        run_folder.recover(folder)
        content = _read(folder / RUN, f"There is no fitted run in {folder}. Run `ratefit fit CONFIG` first.")
        try:
            results = _open(folder, content, families)
        except RatefitError:
            if _is_current(folder, content):
                raise
        else:
            if _is_current(folder, content):
                _warn_if_edited(folder, results.record.get("config_sha256"))
                return results
        time.sleep(0.05)  # another job replaced the run while it was being read
    raise RatefitError(f"{folder} keeps being refitted by another job. Try again when that is done.")


def config_digest(path: Path) -> str | None:
    return sha256(path.read_bytes().replace(b"\r\n", b"\n")) if os.path.isfile(path) else None


def _warn_if_edited(folder: Path, digest: str | None) -> None:
    config = Manifest.read(folder).config
    if config and digest and config_digest(folder / config) not in (None, digest):
        path = os.path.normpath(folder / config)
        log.warning("%s has been edited since this run. Its changes apply only after `ratefit fit`.", path)


def _is_current(folder: Path, content: bytes) -> bool:
    run_folder.recover(folder)
    return (folder / RUN).is_file() and (folder / RUN).read_bytes() == content


def _open(folder: Path, content: bytes, families: list[Family]) -> Results:
    name = str(folder / RUN)
    record = parse_json(content, name)
    check_version(record, name)
    manifest, models = Manifest.read(folder), {}
    shape = {"config": dict, "data": dict, "models": list, "warnings": list, "failed_checks": list}
    if any(not isinstance(record.get(key), kind) for key, kind in shape.items()) or not record["models"]:
        raise damaged(name, "a part is missing")
    if not manifest.vouches_for(RUN, content):
        raise damaged(name, "it has changed since ratefit wrote it")
    for model in map(str, record["models"]):
        path = folder / file_name(model)
        text = _read(path, str(damaged(str(path), "it is missing")))
        models[model] = load_model(text, str(path), families)
        if not manifest.vouches_for(file_name(model), text):
            raise damaged(str(path), "it is not the file that this run wrote")
    return Results(record, models, folder=folder, run_digest=sha256(content))


def _read(path: Path, if_missing: str) -> bytes:
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        raise RatefitError(if_missing) from None
