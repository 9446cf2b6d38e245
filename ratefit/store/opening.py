"""Opening a run folder, which another job may be replacing meanwhile."""

import os
import time
from collections.abc import Iterable
from pathlib import Path

from pydantic import ValidationError

from ratefit.component import Component
from ratefit.datasets.run_record import NoticeRecord, RunRecord
from ratefit.errors import RatefitError
from ratefit.families.base import Family
from ratefit.notices import Notice, warn_of
from ratefit.store import run_folder
from ratefit.store.formats.document import damaged_file_error, parse_document
from ratefit.store.formats.model_file import model_file_name, parse_model, peril_folder
from ratefit.store.formats.plan_file import is_plan, parse_plan
from ratefit.store.formats.uncoded_warnings import notice_from_text, run_notices_from_text
from ratefit.store.locations import find_run
from ratefit.store.results import BookResults, PerilResults, PlanResults, RunResults
from ratefit.store.run_folder import RUN_FILE, Manifest, sha256
from ratefit.store.run_output import config_digest, is_unchanged_run_file, read_stored
from ratefit.tariff.fitted import FittedTariff


def open_results(folder: Path, families: Iterable[Family] = ()) -> RunResults:
    families = list(families)
    for _ in range(20):
        run_folder.recover_folder(folder)
        content = read_stored(folder / RUN_FILE, _why_no_run(folder))
        try:
            results = _open(folder, content, families)
        except RatefitError:
            if _is_current(folder, content):
                raise
        else:
            if _is_current(folder, content):
                _warn_if_edited(folder, results.record.config_sha256)
                return results
        time.sleep(0.05)  # another job replaced the run while it was being read
    raise RatefitError(f"{folder} keeps being refitted by another job. Try again when that is done.")


def _why_no_run(folder: Path) -> str:
    """Return the error for a path that has no run.json."""
    if folder.suffix.lower() == ".json" and not os.path.exists(folder):
        return f"There is no file {folder}. Check its path."
    if os.path.isfile(folder / "plan.json"):
        return f"{folder} is an export, and not a run. To price with it, name {folder / 'plan.json'}."
    return f"There is no fitted run in {folder}. Run `ratefit fit CONFIG` first."


def _warn_if_edited(folder: Path, digest: str | None) -> None:
    config = Manifest.read(folder).config
    if config and digest and config_digest(folder / config) not in (None, digest):
        path = os.path.normpath(folder / config)
        warn_of("config-edited", f"{path} has been edited since this run. Its changes apply only after `ratefit fit`.")


def _is_current(folder: Path, content: bytes) -> bool:
    run_folder.recover_folder(folder)
    return (folder / RUN_FILE).is_file() and (folder / RUN_FILE).read_bytes() == content


def _open(folder: Path, content: bytes, families: list[Family]) -> RunResults:
    name = str(folder / RUN_FILE)
    record, manifest = _parse_record(content, name), Manifest.read(folder)
    if manifest.has_other_digest(RUN_FILE, content):
        raise damaged_file_error(name, "it has changed since ratefit wrote it")

    def own(file: str) -> bytes:
        return read_stored(folder / file, str(damaged_file_error(str(folder / file), "it is missing")))

    def vouched(file: str, text: bytes) -> None:
        if not is_unchanged_run_file(file, text, record, manifest):
            raise damaged_file_error(str(folder / file), "it is not the file that this run wrote")

    def model(file: str) -> FittedTariff:
        tariff = parse_model(text := own(file), str(folder / file), families)
        vouched(file, text)
        return tariff

    def peril(inside: str) -> PerilResults:
        vouched(f"{inside}/{RUN_FILE}", text := own(f"{inside}/{RUN_FILE}"))
        results = _open(folder / inside, text, families)
        if not isinstance(results, PerilResults):
            raise damaged_file_error(str(folder / inside / RUN_FILE), "it is not the record of one peril")
        return results

    results: RunResults
    if record.perils:
        members = {name: peril(peril_folder(name)) for name in record.perils}
        results = BookResults(record, folder=folder, run_digest=sha256(content), members=members)
    else:
        tariffs = {name: model(model_file_name(name)) for name in record.models}
        severities = {name: model(model_file_name(name, True)) for name in record.severity_models}
        results = PerilResults(
            record, folder=folder, run_digest=sha256(content), tariffs=tariffs, severities=severities
        )
    if record.notices is None:
        results.stored_record = record.with_fields(notices=list(map(NoticeRecord.from_notice, _coded(results))))
    return results


def _parse_record(content: bytes, name: str) -> RunRecord:
    try:
        record = RunRecord.model_validate(parse_document(content, name))
    except ValidationError as error:
        where = ".".join(map(str, error.errors()[0]["loc"]))
        raise damaged_file_error(name, f"a part is missing or malformed ({where})") from None
    lacks_digests = record.format_version > 1 and not (record.files and record.fit_id)
    if lacks_digests or not (record.models or record.perils):
        raise damaged_file_error(name, "a part is missing")
    return record


def _coded(results: RunResults) -> list[Notice]:
    """Return the notices of a run whose format stored only their text."""
    warnings = results.record.warnings
    if not results.perils.is_split:
        return run_notices_from_text(warnings, [*results.model_names, *results.severity_names], results.record.peril)
    of_perils = [each.for_peril(name) for name, peril in results.perils.items() for each in peril.notices]
    return [
        each for line in warnings for each in [n for n in of_perils if n.message == line] or [notice_from_text(line)]
    ]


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


def open_run_or_model(path: Path) -> RunResults:
    """Return the results that a path names: a run folder, the run of a config, or a model file."""
    return open_model(path) if path.suffix.lower() == ".json" and path.is_file() else open_results(find_run(path))
