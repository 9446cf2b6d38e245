"""Opening a run folder, which another job may be replacing meanwhile."""

import os
import time
from collections.abc import Iterable
from pathlib import Path

from ratefit.errors import RatefitError
from ratefit.families.base import Family
from ratefit.notices import Notice, warn_of
from ratefit.store import run_folder
from ratefit.store.formats.document import damaged, parse_document
from ratefit.store.formats.model_file import file_name, parse_model, peril_folder
from ratefit.store.formats.stored_keys import to_stored
from ratefit.store.formats.uncoded_warnings import coded, coded_for_run
from ratefit.store.results import FIT_ID, Results, config_digest, is_own, read_stored
from ratefit.store.run_folder import RUN, Manifest, sha256
from ratefit.tariff.fitted import FittedTariff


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


def _warn_if_edited(folder: Path, digest: str | None) -> None:
    config = Manifest.read(folder).config
    if config and digest and config_digest(folder / config) not in (None, digest):
        path = os.path.normpath(folder / config)
        warn_of("config-edited", f"{path} has been edited since this run. Its changes apply only after `ratefit fit`.")


def _is_current(folder: Path, content: bytes) -> bool:
    run_folder.recover(folder)
    return (folder / RUN).is_file() and (folder / RUN).read_bytes() == content


def _open(folder: Path, content: bytes, families: list[Family]) -> Results:
    name = str(folder / RUN)
    record = parse_document(content, name)
    manifest = Manifest.read(folder)
    shape = {"config": dict, "data": dict, "models": list, "warnings": list, "failed_checks": list}
    shape |= {"files": dict, FIT_ID: str} if record["format_version"] > 1 else {}
    if any(not isinstance(record.get(key), kind) for key, kind in shape.items()) or not (
        record["models"] or record.get("perils")
    ):
        raise damaged(name, "a part is missing")
    if manifest.contradicts(RUN, content):
        raise damaged(name, "it has changed since ratefit wrote it")

    def own(file: str) -> bytes:
        return read_stored(folder / file, str(damaged(str(folder / file), "it is missing")))

    def vouched(file: str, text: bytes) -> None:
        if not is_own(file, text, record, manifest):
            raise damaged(str(folder / file), "it is not the file that this run wrote")

    def model(file: str) -> FittedTariff:
        tariff = parse_model(text := own(file), str(folder / file), families)
        vouched(file, text)
        return tariff

    def peril(inside: str) -> Results:
        vouched(f"{inside}/{RUN}", text := own(f"{inside}/{RUN}"))
        return _open(folder / inside, text, families)

    results = Results(
        record,
        {name: model(file_name(name)) for name in map(str, record["models"])},
        folder=folder,
        run_digest=sha256(content),
        severities={name: model(file_name(name, True)) for name in map(str, record.get("severity_models", ()))},
        perils={name: peril(peril_folder(name)) for name in map(str, record.get("perils", ()))},
    )
    if "notices" not in record:
        record["notices"] = list(map(to_stored, _coded(results)))
    return results


def _coded(results: Results) -> list[Notice]:
    """Return the notices of a run whose format stored only their text."""
    warnings = results.record["warnings"]
    if not results.perils:
        return coded_for_run(warnings, [*results.tariffs, *results.severities], results.record.get("peril"))
    of_perils = [each.of_peril(name) for name, peril in results.perils.items() for each in peril.notices]
    return [each for line in warnings for each in [n for n in of_perils if n.message == line] or [coded(line)]]
