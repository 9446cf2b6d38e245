"""`RunRecord` is `run.json` as a typed record: what was fitted, to which data, and with which notices.

The fields are named after the file's keys, and never change. A field with a default is one that some runs lack.
"""

import platform
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa
from pydantic import BaseModel

from ratefit.data.calendar_time import date_at
from ratefit.data.projection import Projection
from ratefit.datasets.training import TrainingData
from ratefit.notice_codes import CHECK_CODES, NoticeSeverity
from ratefit.notices import Notice, NoticePolicy, distinct_messages
from ratefit.version import __version__


class _Record(BaseModel, frozen=True, extra="allow", defer_build=True):
    """An immutable section of run.json, which keeps any keys that it has no field for."""

    def with_fields(self, **fields: Any) -> Self:
        """Return a copy with some fields set."""
        return self.model_copy(update=fields)

    def to_document(self) -> dict[str, Any]:
        """Return what the file holds: the keys that were read or set, and no others."""
        return self.model_dump(exclude_unset=True)


class FileRecord(_Record, frozen=True):
    """The reading settings that were used for one file. Further keys depend on its format."""

    file: str
    decimal: str = "."
    dates: list[str] = []  # the columns that were read as dates
    date_order: dict[str, str] = {}  # by column
    written: dict[str, str] = {}  # a cell of each column whose numbers or dates a database would not read


class SourceRecord(_Record, frozen=True):
    """The location and the identity of an input's files. Both folders are None for a DataFrame."""

    folder: str | None  # absolute
    folder_from_run: str | None = None  # the same folder, relative to the run's
    files: list[FileRecord]
    fingerprint: str  # a SHA-256 of the contents


class DataRecord(SourceRecord, frozen=True):
    """The policies' files, and the totals of the records that were fitted."""

    columns: list[str] = []  # format 1 lacks them
    records_digest: str  # `Dataset.digest`
    rows_read: int
    rows_set_aside: dict[str, int]  # by reason
    rows_used: int
    records: float  # the total weight of the rows in use
    exposure: float
    claims: float


class ClaimsRecord(SourceRecord, frozen=True):
    """The claims file, with its total number of claims, and the numbers that were unmatched or set aside."""

    in_file: float = 0.0
    unmatched: float = 0.0
    set_aside: float = 0.0


class SeverityRecord(_Record, frozen=True):
    """The digest of the severity's records, and the load of each pair of models."""

    records_digest: str
    loads: dict[str, dict[str, float | None]]  # by severity model, and then by frequency model
    cost_moments: list[float] = []  # the sums of the claim amounts and of their squares, without any cap
    projected_load_factors: list[float] = []  # from `load_factors`, where development or trend change those of cost.csv


class DriverRecord(_Record, frozen=True):
    """The size of one term's effect on the premium."""

    term: str
    spread: float | None  # the exposure-weighted standard deviation of the log relativity
    low: float | None  # the mean relativity in the bottom decile of exposure, over the mean of the whole book
    high: float | None  # the same for the top decile


class NoticeRecord(_Record, frozen=True):
    """A notice as it is stored."""

    code: str
    severity: str
    peril: str | None
    model: str | None
    message: str

    @classmethod
    def from_notice(cls, notice: Notice) -> Self:
        severity = notice.severity.value
        return cls(code=notice.code, severity=severity, peril=notice.peril, model=notice.model, message=notice.message)

    @property
    def notice(self) -> Notice:
        severity = NoticeSeverity(self.severity)
        return Notice(code=self.code, severity=severity, peril=self.peril, model=self.model, message=self.message)


class RunRecord(_Record, frozen=True):
    """The whole of run.json."""

    format_version: int
    versions: dict[str, str]  # of ratefit, its libraries and Python
    config_file: str | None
    config_sha256: str | None = None
    config: dict[str, Any]  # with every model spelt out
    group_files: dict[str, Any] = {}  # the contents of each variable's file of groups
    auto: dict[str, Any] = {}  # the bands and groups that `auto` chose
    basis: str  # `TrainingData.basis`, a hash of the config and the data
    models: list[str]  # none in the record of a book with perils
    data: DataRecord
    claims_file: ClaimsRecord | None = None
    severity_models: list[str] = []
    peril: str | None = None  # in the record of one peril
    perils: list[str] = []  # in the record of a book with perils
    severity: SeverityRecord | None = None
    projection: Projection | None = None  # the development and the trends
    average_loss_date: str | None = None  # the projection's `loss_time`, for a reader
    rate_level_tables: list[str] = []  # the names of the fit's tables of development, trend and adjustments
    selection_tables: list[str] = []  # the names of the fit's tables of selected rates
    current_tariff: str | None = None  # its name. The run has a copy of its rates.
    selections_file: tuple[str, str] | None = None  # its path from the config's folder, and its digest
    drivers: list[DriverRecord] = []
    warnings: list[str]
    notices: list[NoticeRecord] | None = None  # formats 1 and 2 have only the warnings
    failed_checks: list[str]
    timings: dict[str, float] = {}  # in seconds
    fit_id: str | None = None  # format 1 lacks it, and so does a run that is not yet saved
    files: dict[str, str] = {}  # the digest of each file of the fit

    @classmethod
    def from_training(cls, training: TrainingData, format_version: int, config_sha256: str | None) -> Self:
        """Return the record of a config and its data, before any model is fitted."""
        import scipy

        config = training.config
        library_versions = {library.__name__: library.__version__ for library in (np, pd, pa, scipy)}
        optional = {
            "claims_file": _claims_record(training),
            "severity_models": [spec.name for spec in config.severity_models],
            "peril": config.roles.peril,
            "projection": config.roles.projection and config.roles.projection.model_dump(),
            "average_loss_date": config.roles.projection and date_at(config.roles.projection.loss_time),
        }
        return cls.model_validate(
            {
                "format_version": format_version,
                "versions": {"ratefit": __version__, **library_versions, "python": platform.python_version()},
                "config_file": config.origin.path and str(config.origin.path),
                "config_sha256": config_sha256,
                "config": config.resolved_settings(),
                "group_files": dict(config.group_files),
                "auto": dict(training.auto_levels),
                "basis": training.basis,
                "models": [spec.name for spec in config.models],
                "data": _data_record(training),
                "warnings": [],
                "failed_checks": [],
                **{key: value for key, value in optional.items() if value},
            }
        )

    def with_notices(self, notices: Sequence[Notice], policy: NoticePolicy) -> Self:
        """Return the record with the notices of its fit, and with the checks among them that have failed."""
        failed = [notice for notice in policy.unaccepted(notices) if notice.code in CHECK_CODES]
        stored = list(map(NoticeRecord.from_notice, dict.fromkeys(notices)))
        return self.with_fields(
            warnings=distinct_messages(notices), notices=stored, failed_checks=distinct_messages(failed)
        )


def _data_record(training: TrainingData) -> DataRecord:
    """Return the record of the policies' files and of their totals."""
    dataset, extract = training.dataset, training.extract
    return DataRecord(
        folder=str(Path(training.config.data.folder).resolve()) if extract.paths else None,
        files=list(map(FileRecord.model_validate, extract.reading_settings())),
        columns=list(extract.header),
        fingerprint=training.fingerprint,
        records_digest=dataset.digest,
        rows_read=dataset.rows + sum(dataset.set_aside.values()),
        rows_set_aside=dataset.set_aside,
        rows_used=dataset.rows,
        records=dataset.total_weight,
        exposure=dataset.exposure,
        claims=dataset.response,
    )


def _claims_record(training: TrainingData) -> ClaimsRecord | None:
    """Return the record of the claims file, or None if the claims are on the policies' rows."""
    spec = training.config.claims_data
    claims = training.claims
    if not spec or not claims:
        return None
    counts: dict[str, Any] = {item: totals.claims for item, totals in training.dataset.cost_account.items()}
    return ClaimsRecord(
        folder=str(spec.folder.resolve()) if claims.extract.paths else None,
        files=list(map(FileRecord.model_validate, claims.extract.reading_settings())),
        fingerprint=claims.fingerprint,
        **counts,
    )
