"""What a fit leaves behind, in memory or in a run folder."""

import json
import os
import platform
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ratefit.analysis.components import TWINS, stacked
from ratefit.component import Component
from ratefit.datasets.provenance import Provenance
from ratefit.datasets.sources import DataOverrides
from ratefit.datasets.training import TrainingData
from ratefit.errors import RatefitError
from ratefit.glm.result import State
from ratefit.notices import Notice, NoticePolicy
from ratefit.rating.peril_totals import class_titles
from ratefit.store import run_folder
from ratefit.store.formats.document import FORMAT_VERSION, damaged, parse_document
from ratefit.store.formats.model_file import dump_model, file_name, peril_folder
from ratefit.store.formats.stored_keys import from_stored
from ratefit.store.run_folder import EXPORT, MANIFEST, RUN, Manifest, has_digest, sha256
from ratefit.store.tables import csv_bytes, json_bytes, marked, read_csv
from ratefit.tariff.fitted import Cost, FittedTariff
from ratefit.tariff.model_choice import pricing
from ratefit.tariff.tables.classes import ClassColumns
from ratefit.version import __version__
from ratefit.wording import argument

if TYPE_CHECKING:
    from ratefit.rating.impact import Impact

TABLES = ("parameters", "comparison", "tests", "relativities", "premiums", "controls", "descriptive", "terms")
COST_TABLES = (*(f"severity_{name}" for name in TWINS), "premium_relativities", "cost")
SCALE_TABLES = ("scale", "scale_measures", "scale_drift")
FIT_ID, _IMPACT = "fit_id", "impact.json"


@dataclass
class Results:
    record: dict[str, Any]  # run.json
    tariffs: dict[str, FittedTariff]
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    folder: Path | None = None
    run_digest: str = ""
    frames: DataOverrides = field(default_factory=DataOverrides)  # the records, if they were given in memory
    severities: dict[str, FittedTariff] = field(default_factory=dict)
    perils: dict[str, "Results"] = field(default_factory=dict)  # a run with these has no models of its own
    impact: "Impact | None" = None  # the last that was worked out here

    @property
    def provenance(self) -> Provenance:
        models = [each.model for each in (*self.tariffs.values(), *self.severities.values())]
        terms = {name: term for model in models for name, term in model.variables.items()}
        families = [model.family for model in models if model.component is Component.FREQUENCY]
        return Provenance(self.record, self.folder, families, self.frames, terms)

    @property
    def declared(self) -> str | None:
        """The config's `tariff`."""
        name: str | None = self.record["config"].get("tariff") if self.record else None
        return name

    @property
    def notices(self) -> list[Notice]:
        return [from_stored(Notice, each) for each in self.record["notices"]]

    @property
    def notice_policy(self) -> NoticePolicy:
        return NoticePolicy(accepted=self.record["config"].get("accept", {}))

    @property
    def pricing(self) -> FittedTariff:
        return pricing(self.tariffs, self.declared)

    @property
    def by_peril(self) -> dict[str, "Results"]:
        """Without perils, itself under the empty name."""
        return self.perils or {"": self}

    def under(self, tariff: FittedTariff, severity: str) -> FittedTariff:
        """With another of the run's severities than the one that prices."""
        assert tariff.cost is not None
        load = self.record["severity"]["loads"][severity][tariff.name]
        return replace(tariff, cost=Cost(self.severities[severity], load, tariff.cost.load_variance))

    @property
    def own_tables(self) -> tuple[str, ...]:
        if self.severities or self.perils:
            return (*TABLES, *COST_TABLES)
        return TABLES[:5] if self.record["format_version"] == 1 else TABLES

    @cached_property
    def fit_id(self) -> str:
        """Equal for the same fits to the same records, whatever file they came from and however rounding fell."""
        if FIT_ID in self.record:
            return str(self.record[FIT_ID])
        facts: list[object] = [self.record["data"]["records_digest"]]
        for name, tariff in (*self.tariffs.items(), *self.severities.items()):
            model, height = tariff.model, tariff.model.statistics.log_likelihood
            values = np.where(model.states == State.UNDETERMINED, 0.0, model.coefficients).round(5) + 0.0
            facts += [name, model.family.name, model.link.name, model.panel, model.offset, model.labels]
            facts += [values.tolist(), f"{height:.7g} {tariff.yearly_factor:.7g}", tariff.controls]
            facts += [f"{tariff.cost.severity.name} {tariff.load:.7g}"] if tariff.cost else []
        facts += [(name, each.fit_id) for name, each in self.perils.items()]
        return f"fit-{sha256(json.dumps(facts).encode())[:16]}"

    @property
    def bom(self) -> bool:
        return bool(self.record and self.record["config"].get("csv_bom"))

    def add(self, files: run_folder.Files, bom: bool = False) -> None:
        if self.folder is None:
            raise RatefitError("This goes into the run folder, and the run has none yet. Call `save` first.")
        run_folder.add_to_run(self.folder, marked(files, bom or self.bom), self.fit_id, self.run_digest)

    def put_export(self, files: dict[str, bytes], output: Path | None) -> Path:
        """In place of any earlier export there."""
        inside = self.folder and self.folder / EXPORT
        if output is not None and (inside is None or output.resolve() != inside.resolve()):
            run_folder.replace_export(output, files, self.fit_id if self.record else None)
            return output
        if self.folder is None:
            raise RatefitError(
                f"This run has no folder of its own. Name one for the export, with {argument('output')}."
            )
        own = {f"{EXPORT}/{name}": content for name, content in files.items()}
        run_folder.add_to_run(self.folder, own, self.fit_id, self.run_digest, replacing=f"{EXPORT}/")
        return self.folder / EXPORT

    def table(self, name: str) -> pd.DataFrame:
        """One of the fit's own."""
        if self.perils and name not in ("premiums", "cost"):
            return stacked({peril: each.table(name) for peril, each in self.perils.items()}, "peril")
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

    def keep_impact(self, impact: "Impact", save: bool) -> None:
        self.impact = impact
        if save:
            document = {"format_version": FORMAT_VERSION, FIT_ID: self.fit_id, **impact.saved()}
            files = {"impact.csv": csv_bytes(impact), "double_lift.csv": csv_bytes(impact.double_lift)}
            self.add(files | {_IMPACT: json_bytes(document)})

    def last_impact(self, strays: list[str]) -> "Impact | None":
        """As `derived` finds a table."""
        from ratefit.rating.impact import Impact

        if self.folder is not None and (path := self.folder / _IMPACT).is_file():
            manifest, content = Manifest.read(self.folder), path.read_bytes()
            if manifest.contradicts(_IMPACT, content):
                raise damaged(str(path), "it has changed since ratefit wrote it")
            if _IMPACT in manifest.files and (saved := parse_document(content, str(path))).get(FIT_ID) == self.fit_id:
                return Impact.of(*(saved[key] for key in ("table", "summary", "movers", "double_lift")))
            strays.append(_IMPACT)
        return self.impact

    def _parsed(self, path: Path, content: bytes) -> pd.DataFrame:
        if sha256((path.parent / RUN).read_bytes()) != self.run_digest:
            raise RatefitError(f"{self.folder} was refitted after it was opened. Open it again.")
        if not is_own(path.name, content, self.record, Manifest.read(path.parent)):
            raise damaged(str(path), "it has changed since ratefit wrote it")
        name = path.stem
        kinds = {"level": name != "scale"}
        if name == "premiums" and self.perils:
            kinds = dict.fromkeys(
                class_titles({peril: each.pricing for peril, each in self.perils.items()}).values(), True
            )
        elif name == "premiums":
            kinds = ClassColumns(self.tariffs.values()).holds_text
        try:
            return read_csv(content, kinds)
        except ValueError as error:
            raise damaged(str(path), error) from None

    def save(self, folder: Path) -> None:
        files, config = self._files(folder), self.record["config_file"] and Path(self.record["config_file"])
        run_folder.replace_run(folder, files, config, self.fit_id, keep_basis=self.record["basis"])
        self._saved(folder, files, "")

    def _files(self, folder: Path) -> dict[str, bytes]:
        files = marked({f"{name}.csv": csv_bytes(self.table(name)) for name in self.own_tables}, self.bom)
        files |= {file_name(name): dump_model(tariff) for name, tariff in self.tariffs.items()}
        files |= {file_name(name, True): dump_model(tariff) for name, tariff in self.severities.items()}
        record: dict[str, Any] = self.record | {FIT_ID: self.fit_id}
        for key, source in self.provenance.sources.items():
            if (place := source.folder) is not None:
                moved = {"folder": str(place.resolve()), "folder_from_run": run_folder.relative(place, folder)}
                record[key] = record[key] | moved
        record["files"] = {name: sha256(content) for name, content in files.items()}
        for name, peril in self.perils.items():
            inside = peril_folder(name)
            own, config = peril._files(folder / inside), self.record["config_file"]
            own[MANIFEST] = Manifest.of(
                own, config and run_folder.relative(Path(config), folder / inside), peril.fit_id
            ).dumped()
            files |= {f"{inside}/{file}": content for file, content in own.items()}
            record["files"][f"{inside}/{RUN}"] = sha256(own[RUN])
        return files | {RUN: json_bytes(record)}

    def _saved(self, folder: Path, files: dict[str, bytes], prefix: str) -> None:
        self.record, self.folder, self.run_digest = json.loads(files[prefix + RUN]), folder, sha256(files[prefix + RUN])
        for name, peril in self.perils.items():
            peril._saved(folder / peril_folder(name), files, f"{peril_folder(name)}/")


def record_of(training: TrainingData) -> dict[str, Any]:
    """What `run.json` says of the config and the data."""
    import scipy

    config, dataset = training.config, training.dataset
    versions = {"ratefit": __version__} | {library.__name__: library.__version__ for library in (np, pd, pa, scipy)}
    record = {
        "format_version": FORMAT_VERSION,
        "versions": versions | {"python": platform.python_version()},
        "config_file": config.origin.path and str(config.origin.path),
        "config_sha256": config.origin.path and config_digest(config.origin.path),
        "config": config.resolved(),
        "group_files": dict(config.group_files),
        "auto": dict(training.chosen),
        "basis": training.basis,
        "models": [spec.name for spec in config.models],
        "data": {
            "folder": str(Path(config.data.folder).resolve()) if training.extract.paths else None,
            "files": training.extract.reading(),
            "columns": list(training.extract.header),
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
    if config.claims_data and (claims := training.claims):
        folder = str(config.claims_data.folder.resolve()) if claims.extract.paths else None
        counts = {item: money.claims for item, money in dataset.money.items()}
        record["claims_file"] = {
            "folder": folder,
            "files": claims.extract.reading(),
            "fingerprint": claims.fingerprint,
            **counts,
        }
    further = {"severity_models": [spec.name for spec in config.severities], "peril": config.roles.peril}
    return record | {key: value for key, value in further.items() if value}


def config_digest(path: Path) -> str | None:
    return sha256(path.read_bytes().replace(b"\r\n", b"\n")) if os.path.isfile(path) else None


def is_own(name: str, content: bytes, record: dict[str, Any], manifest: Manifest) -> bool:
    """run.json lists the fit's files too, so that they are known even if the manifest is lost."""
    digest = record.get("files", {}).get(name)
    return has_digest([content], digest) if digest else not manifest.contradicts(name, content)


def read_stored(path: Path, if_missing: str) -> bytes:
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError, IsADirectoryError):
        raise RatefitError(if_missing) from None
