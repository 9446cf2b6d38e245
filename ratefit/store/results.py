"""What a fit leaves behind, in memory or in a run folder."""

import json
import os
import platform
import time
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

import ratefit
from ratefit.engine.fitted_model import State
from ratefit.errors import RatefitError
from ratefit.families.base import Family
from ratefit.messages import log
from ratefit.pricing.classes import ClassColumns
from ratefit.pricing.tariff import Tariff
from ratefit.store import run_folder
from ratefit.store.documents import FORMAT_VERSION, damaged, parse_document
from ratefit.store.model_file import dump_model, file_name, parse_model
from ratefit.store.run_folder import RUN, Manifest, has_digest, sha256
from ratefit.store.tables import csv_bytes, marked, read_csv, strict
from ratefit.training import Provenance, Training

TABLES = ("parameters", "comparison", "tests", "relativities", "premiums", "controls", "descriptive", "terms")
SCALE_TABLES = ("scale", "scale_measures", "scale_drift")
FIT_ID = "fit_id"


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
        models = [each.model for each in self.tariffs.values()]
        terms = {name: term for model in models for name, term in model.variables.items()}
        return Provenance(self.record, self.folder, [model.family for model in models], self.frame, terms)

    @property
    def declared(self) -> str | None:
        """The config's `tariff`."""
        name: str | None = self.record["config"].get("tariff") if self.record else None
        return name

    @property
    def own_tables(self) -> tuple[str, ...]:
        return TABLES[:5] if self.record["format_version"] == 1 else TABLES

    @cached_property
    def fit_id(self) -> str:
        """Equal for the same fits to the same records, whatever file they came from and however rounding fell."""
        if FIT_ID in self.record:
            return str(self.record[FIT_ID])
        facts: list[object] = [self.record["data"]["records_digest"]]
        for name, tariff in self.tariffs.items():
            model, height = tariff.model, tariff.model.statistics.log_likelihood
            values = np.where(model.states == State.UNDETERMINED, 0.0, model.coefficients).round(5) + 0.0
            facts += [name, model.family.name, model.link.name, model.panel, model.offset, model.labels]
            facts += [values.tolist(), f"{height:.7g} {tariff.yearly_factor:.7g}", tariff.controls]
        return f"fit-{sha256(json.dumps(facts).encode())[:16]}"

    @property
    def bom(self) -> bool:
        return bool(self.record and self.record["config"].get("csv_bom"))

    def add(self, files: run_folder.Files, bom: bool = False) -> None:
        if self.folder is None:
            raise RatefitError("This goes into the run folder, and the run has none yet. Call `save` first.")
        run_folder.add_to_run(self.folder, marked(files, bom or self.bom), self.fit_id, self.run_digest)

    def table(self, name: str) -> pd.DataFrame:
        """One of the fit's own."""
        if name not in self.tables:
            path = (self.folder or Path()) / f"{name}.csv"
            content = read_stored(path, str(damaged(str(self.folder), f"{path.name} is missing")))
            self.tables[name] = self._parsed(path, content)
        return self.tables[name]

    def derived(self, name: str, strays: list[str]) -> pd.DataFrame | None:
        """The folder's table if it is of this fit, or else the last worked out here. Any other joins `strays`."""
        if self.folder is not None and (path := self.folder / f"{name}.csv").is_file():
            listed = Manifest.read(self.folder).files
            if path.name in listed:
                table = self._parsed(path, path.read_bytes())
                # Tables of format 1 do not name their fit, but the manifest lists them beside its run.json.
                unnamed = FIT_ID not in table and self.record["format_version"] == 1 and RUN in listed
                if unnamed or set(table.get(FIT_ID, ())) == {self.fit_id}:
                    return table
            strays.append(path.name)
        return self.tables.get(name)

    def _parsed(self, path: Path, content: bytes) -> pd.DataFrame:
        if sha256((path.parent / RUN).read_bytes()) != self.run_digest:
            raise RatefitError(f"{self.folder} was refitted after it was opened. Open it again.")
        if not _is_own(path.name, content, self.record, Manifest.read(path.parent)):
            raise damaged(str(path), "it has changed since ratefit wrote it")
        name = path.stem
        kinds = ClassColumns(self.tariffs.values()).holds_text if name == "premiums" else {"level": name != "scale"}
        try:
            return read_csv(content, kinds)
        except ValueError as error:
            raise damaged(str(path), error) from None

    def save(self, folder: Path) -> None:
        files = marked({f"{name}.csv": csv_bytes(self.table(name)) for name in self.own_tables}, self.bom)
        files |= {file_name(name): dump_model(tariff) for name, tariff in self.tariffs.items()}
        data = dict(self.record["data"])
        if (source := self.provenance.folder) is not None:
            data |= {"folder": str(source.resolve()), "folder_from_run": run_folder.relative(source, folder)}
        record: dict[str, Any] = self.record | {"data": data, FIT_ID: self.fit_id}
        record["files"] = {name: sha256(content) for name, content in files.items()}
        files[RUN] = json.dumps(strict(record), indent=1, allow_nan=False).encode() + b"\n"
        config = record["config_file"] and Path(record["config_file"])
        run_folder.replace_run(folder, files, config, self.fit_id, keep_basis=record["basis"])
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
        "group_files": dict(config.group_files),
        "auto": dict(training.chosen),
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
    shape |= {"files": dict, FIT_ID: str} if record["format_version"] > 1 else {}
    if any(not isinstance(record.get(key), kind) for key, kind in shape.items()) or not record["models"]:
        raise damaged(name, "a part is missing")
    if manifest.contradicts(RUN, content):
        raise damaged(name, "it has changed since ratefit wrote it")
    for model in map(str, record["models"]):
        path = folder / file_name(model)
        text = read_stored(path, str(damaged(str(path), "it is missing")))
        models[model] = parse_model(text, str(path), families)
        if not _is_own(file_name(model), text, record, manifest):
            raise damaged(str(path), "it is not the file that this run wrote")
    return Results(record, models, folder=folder, run_digest=sha256(content))


def _is_own(name: str, content: bytes, record: dict[str, Any], manifest: Manifest) -> bool:
    """run.json lists the fit's files too, so that they are known even if the manifest is lost."""
    digest = record.get("files", {}).get(name)
    return has_digest([content], digest) if digest else not manifest.contradicts(name, content)


def read_stored(path: Path, if_missing: str) -> bytes:
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        raise RatefitError(if_missing) from None
