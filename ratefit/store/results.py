"""What a fit leaves behind, in memory or in a run folder."""

import json
import os
import platform
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

import ratefit
from ratefit.errors import RatefitError
from ratefit.families.base import Family
from ratefit.messages import log
from ratefit.pricing.classes import ClassColumns
from ratefit.pricing.tariff import Tariff
from ratefit.store import run_folder
from ratefit.store.documents import FORMAT_VERSION, damaged, parse_document
from ratefit.store.model_file import dump_model, file_name, parse_model
from ratefit.store.run_folder import RUN, Manifest, sha256
from ratefit.store.tables import csv_bytes, read_csv, strict
from ratefit.training import Provenance, Training

TABLES = ("parameters", "comparison", "tests", "relativities", "premiums")
SCALE_TABLES = ("scale", "scale_measures", "scale_drift")


@dataclass
class Results:
    record: dict[str, Any]  # run.json
    tariffs: dict[str, Tariff]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    folder: Path | None = None
    run_digest: str = ""
    frame: pd.DataFrame | None = None  # the records, if they were given in memory

    @property
    def provenance(self) -> Provenance:
        return Provenance(self.record, self.folder, [each.model.family for each in self.tariffs.values()], self.frame)

    def add(self, files: run_folder.Files) -> None:
        if self.folder is None:
            raise RatefitError("This goes into the run folder, and the run has none yet. Call `save` first.")
        run_folder.add_to_run(self.folder, files, self.run_digest)

    def table(self, name: str) -> pd.DataFrame:
        if (found := self.tables[name] if name in self.tables else self.stored(name)) is None:
            raise damaged(f"{self.folder}", f"{name}.csv is missing")
        return self.tables.setdefault(name, found)

    def stored(self, name: str) -> pd.DataFrame | None:
        """A table from the folder, provided that it is as ratefit wrote it; or else as last worked out here."""
        if self.folder is None or not (path := self.folder / f"{name}.csv").is_file():
            return self.tables.get(name)
        content = path.read_bytes()
        if not Manifest.read(self.folder).vouches_for(path.name, content):
            raise damaged(str(path), "it has changed since ratefit wrote it")
        if sha256((self.folder / RUN).read_bytes()) != self.run_digest:
            raise RatefitError(f"{self.folder} was refitted after it was opened. Open it again.")
        kinds = ClassColumns(self.tariffs.values()).holds_text if name == "premiums" else {"level": name != "scale"}
        try:
            return read_csv(content, kinds)
        except ValueError as error:
            raise damaged(str(path), error) from None

    def save(self, folder: Path) -> None:
        files: dict[str, bytes] = {f"{name}.csv": csv_bytes(self.table(name)) for name in TABLES}
        files |= {file_name(name): dump_model(tariff) for name, tariff in self.tariffs.items()}
        data = dict(self.record["data"])
        if (source := self.provenance.folder) is not None:
            data |= {"folder": str(source.resolve()), "folder_from_run": run_folder.relative(source, folder)}
        record: dict[str, Any] = self.record | {"data": data}
        files[RUN] = json.dumps(strict(record), indent=1, allow_nan=False).encode() + b"\n"
        config = record["config_file"] and Path(record["config_file"])
        run_folder.replace_run(folder, files, config, keep_basis=record["basis"])
        self.record, self.folder, self.run_digest = record, folder, sha256(files[RUN])


def record_of(training: Training) -> dict[str, Any]:
    """What `run.json` says of the config and the data."""
    import scipy

    config, dataset = training.config, training.dataset
    versions = {library.__name__: library.__version__ for library in (ratefit, np, pd, pa, scipy)}
    return {
        "format_version": FORMAT_VERSION,
        "versions": versions | {"python": platform.python_version()},
        "config_file": config.origin.path and str(config.origin.path),
        "config_sha256": config.origin.path and _config_digest(config.origin.path),
        "config": config.resolved(),
        "basis": training.basis,
        "models": [spec.name for spec in config.models],
        "data": {
            "folder": str(Path(config.data.folder).resolve()) if training.extract.paths else None,
            "files": training.extract.reading(),
            "fingerprint": training.fingerprint,
            "records_digest": dataset.digest,
            "rows_read": dataset.rows + sum(dataset.set_aside.values()),
            "rows_set_aside": dataset.set_aside,
            "rows_used": dataset.rows,
            "records": dataset.records,
            "exposure": dataset.exposure,
            "claims": dataset.response,
        },
    }


def open_results(folder: Path, families: Iterable[Family] = ()) -> Results:
    families = list(families)
    for _ in range(20):
        run_folder.recover(folder)
        content = read_stored(folder / RUN, f"There is no fitted run in {folder}. Run `ratefit fit CONFIG` first.")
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


def _config_digest(path: Path) -> str | None:
    return sha256(path.read_bytes().replace(b"\r\n", b"\n")) if os.path.isfile(path) else None


def _warn_if_edited(folder: Path, digest: str | None) -> None:
    config = Manifest.read(folder).config
    if config and digest and _config_digest(folder / config) not in (None, digest):
        path = os.path.normpath(folder / config)
        log.warning("%s has been edited since this run. Its changes apply only after `ratefit fit`.", path)


def _is_current(folder: Path, content: bytes) -> bool:
    run_folder.recover(folder)
    return (folder / RUN).is_file() and (folder / RUN).read_bytes() == content


def _open(folder: Path, content: bytes, families: list[Family]) -> Results:
    name = str(folder / RUN)
    record = parse_document(content, name)
    manifest, models = Manifest.read(folder), {}
    shape = {"config": dict, "data": dict, "models": list, "warnings": list, "failed_checks": list}
    if any(not isinstance(record.get(key), kind) for key, kind in shape.items()) or not record["models"]:
        raise damaged(name, "a part is missing")
    if not manifest.vouches_for(RUN, content):
        raise damaged(name, "it has changed since ratefit wrote it")
    for model in map(str, record["models"]):
        path = folder / file_name(model)
        text = read_stored(path, str(damaged(str(path), "it is missing")))
        models[model] = parse_model(text, str(path), families)
        if not manifest.vouches_for(file_name(model), text):
            raise damaged(str(path), "it is not the file that this run wrote")
    return Results(record, models, folder=folder, run_digest=sha256(content))


def read_stored(path: Path, if_missing: str) -> bytes:
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        raise RatefitError(if_missing) from None
