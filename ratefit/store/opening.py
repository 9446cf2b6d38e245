"""Open a run folder, a model file or a rating plan, and check that its files are as ratefit wrote them.

Another job may replace a run folder while it is being read. So `run.json` is read before and after the other files,
and the folder is read again if the two copies differ.
"""

import os
import re
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path

from pydantic import ValidationError

from ratefit.component import Component
from ratefit.datasets.run_record import NoticeRecord, RunRecord
from ratefit.errors import RatefitError, advised_keys
from ratefit.families.base import Family
from ratefit.io.spec import DataSpec
from ratefit.notices import Notice, warn_of
from ratefit.store import run_folder
from ratefit.store.digests import sha256
from ratefit.store.formats.document import damaged_file_error, parse_document
from ratefit.store.formats.model_file import model_file_name, parse_model, peril_folder
from ratefit.store.formats.plan_file import is_plan, parse_plan
from ratefit.store.formats.uncoded_warnings import notice_from_text, run_notices_from_text
from ratefit.store.locations import find_run
from ratefit.store.results import BookResults, PerilResults, PlanResults, RunResults
from ratefit.store.run_folder import RUN_FILE, Manifest
from ratefit.store.run_output import config_digest, is_unchanged_run_file, read_stored
from ratefit.tariff.fitted import FittedTariff
from ratefit.terms.base import Declaration
from ratefit.wording import in_section

_MAX_READ_ATTEMPTS = 20
_RETRY_SECONDS = 0.05
_TABLE_FILE_NAME = re.compile(r"\.(csv|tsv|txt|dat|xls[xmb]?|ods|parquet|gz|zip|bz2|xz|zst)$", re.IGNORECASE)


def open_results(folder: Path, families: Iterable[Family] = ()) -> RunResults:
    """Return the results in a run folder. `families` supplies any families with a user's own mixing law."""
    families = list(families)
    for _ in range(_MAX_READ_ATTEMPTS):
        run_folder.recover_folder(folder)
        run_json = read_stored(folder / RUN_FILE, _missing_run_message(folder))
        try:
            results = _read_results(folder, run_json, families)
        except RatefitError:
            if _is_same_run(folder, run_json):
                raise
        else:
            if _is_same_run(folder, run_json):
                _warn_if_config_edited(folder, results.record)
                return results
        time.sleep(_RETRY_SECONDS)  # Another job replaced the run while it was being read.
    raise RatefitError(f"{folder} keeps being refitted by another job. Try again when that is done.")


def open_model(file: Path, families: Iterable[Family] = ()) -> RunResults:
    """Return the results that a model file, or a rating plan, holds on its own."""
    content = read_stored(file, f"There is no model file {file}.")
    if is_plan(content):
        return PlanResults(None, plan=parse_plan(content, str(file)), file=file)
    tariff = parse_model(content, str(file), families)
    if tariff.model.component is Component.SEVERITY:
        raise RatefitError(
            f"{file} is a severity model, which gives no premium alone.\nName the file of a frequency model, which "
            "holds its severity too."
        )
    return PerilResults(None, tariffs={tariff.name: tariff})


def open_tariff(
    path: Path, reading: DataSpec | None = None, declarations: Mapping[str, Declaration] = {}
) -> RunResults:
    """Return what a path names: a run, the run of a config, a model file, a rating plan, an export or a tariff file.

    `reading` and `declarations` apply only to a tariff file.
    """
    if path.suffix.lower() == ".json" and path.is_file():
        return open_model(path)
    return open_rates(path, reading, declarations) or open_results(find_run(path))


def open_rates(
    path: Path, reading: DataSpec | None = None, declarations: Mapping[str, Declaration] = {}
) -> PlanResults | None:
    """Return the rates in an export folder or a simple tariff file, or None if the path is neither."""
    from ratefit.store.formats.export_folder import is_export, read_export
    from ratefit.store.formats.tariff_file import read_tariff_file

    if is_export(path) and not (path / RUN_FILE).is_file():
        plan, volume, notices = read_export(path)
        return PlanResults(None, plan=plan, file=path, stored_volume=volume, serious_notices=notices)
    if _TABLE_FILE_NAME.search(path.name) and not path.is_dir():
        spec = replace(reading or DataSpec(), path=str(path), folder=Path())
        try:
            with in_section("current_tariff" if reading else None):
                return PlanResults(None, plan=read_tariff_file(spec, declarations), file=path)
        except RatefitError as error:
            if reading or not advised_keys(error):
                raise
            # A command's own reading options are for its file of policies, and so would not help.
            raise RatefitError(f"{error}\nA tariff file takes such keys only as a config's `current_tariff`.") from None
    return None


def _missing_run_message(folder: Path) -> str:
    """Return the error message for a path that has no `run.json`."""
    if folder.suffix.lower() == ".json" and not os.path.exists(folder):
        return f"There is no file {folder}. Check its path."
    return f"There is no fitted run in {folder}. Run `ratefit fit CONFIG` first."


def _warn_if_config_edited(folder: Path, record: RunRecord) -> None:
    """Warn if the run's config, or its file of selections, is no longer as it was fitted."""
    config = Manifest.read(folder).config
    if not config:
        return
    digests = {folder / config: record.config_sha256}
    if record.selections_file:
        path, digest = record.selections_file
        digests[Path(os.path.normpath(folder / config)).parent / path] = digest
    for file, digest_at_fit in digests.items():
        if digest_at_fit and config_digest(file) not in (None, digest_at_fit):
            name = os.path.normpath(file)
            warn_of(
                "config-edited", f"{name} has been edited since this run. Its changes apply only after `ratefit fit`."
            )


def _is_same_run(folder: Path, run_json: bytes) -> bool:
    """Return whether the folder's `run.json` still has this content."""
    run_folder.recover_folder(folder)
    return (folder / RUN_FILE).is_file() and (folder / RUN_FILE).read_bytes() == run_json


def _read_results(folder: Path, run_json: bytes, families: list[Family]) -> RunResults:
    """Return the run that `run_json` describes, with its models or its perils read from the folder."""
    run_file = str(folder / RUN_FILE)
    record = _parse_record(run_json, run_file)
    manifest = Manifest.read(folder)
    if manifest.has_other_digest(RUN_FILE, run_json):
        raise damaged_file_error(run_file, "it has changed since ratefit wrote it")

    def read_file(file: str) -> bytes:
        return read_stored(folder / file, str(damaged_file_error(str(folder / file), "it is missing")))

    def check_unchanged(file: str, content: bytes) -> None:
        if not is_unchanged_run_file(file, content, record, manifest):
            raise damaged_file_error(str(folder / file), "it is not the file that this run wrote")

    def read_model(file: str) -> FittedTariff:
        content = read_file(file)
        tariff = parse_model(content, str(folder / file), families)
        check_unchanged(file, content)
        return tariff

    def read_peril(subfolder: str) -> PerilResults:
        file = f"{subfolder}/{RUN_FILE}"
        content = read_file(file)
        check_unchanged(file, content)
        peril_results = _read_results(folder / subfolder, content, families)
        if not isinstance(peril_results, PerilResults):
            raise damaged_file_error(str(folder / file), "it is not the record of one peril")
        return peril_results

    results: RunResults
    run_digest = sha256(run_json)
    if record.perils:
        members = {name: read_peril(peril_folder(name)) for name in record.perils}
        results = BookResults(record, folder=folder, run_digest=run_digest, members=members)
    else:
        tariffs = {name: read_model(model_file_name(name)) for name in record.models}
        severities = {name: read_model(model_file_name(name, is_severity=True)) for name in record.severity_models}
        results = PerilResults(record, folder=folder, run_digest=run_digest, tariffs=tariffs, severities=severities)
    if record.notices is None:
        notice_records = [NoticeRecord.from_notice(notice) for notice in _notices_from_warnings(results)]
        results.stored_record = record.with_fields(notices=notice_records)
    return results


def _parse_record(run_json: bytes, file_name: str) -> RunRecord:
    """Return the validated content of `run.json`."""
    try:
        record = RunRecord.model_validate(parse_document(run_json, file_name))
    except ValidationError as error:
        key_path = ".".join(map(str, error.errors()[0]["loc"]))
        raise damaged_file_error(file_name, f"a part is missing or malformed ({key_path})") from None
    lacks_digests = record.format_version > 1 and not (record.files and record.fit_id)
    if lacks_digests or not (record.models or record.perils):
        raise damaged_file_error(file_name, "a part is missing")
    return record


def _notices_from_warnings(results: RunResults) -> list[Notice]:
    """Return the notices of a run of format 1 or 2, which stored only their text."""
    warnings = results.record.warnings
    if not results.perils.is_split:
        return run_notices_from_text(warnings, [*results.model_names, *results.severity_names], results.record.peril)
    peril_notices = [notice.for_peril(name) for name, peril in results.perils.items() for notice in peril.notices]
    notices = []
    for message in warnings:
        matches = [notice for notice in peril_notices if notice.message == message]
        notices += matches or [notice_from_text(message)]
    return notices
