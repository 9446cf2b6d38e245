"""Write to a run folder, and keep the manifest that tells ratefit's own files from the user's.

The manifest lists each file that ratefit wrote, with its SHA-256 digest and its basis. The basis identifies what the
file was computed from: a fit, or a config with its data. A file that the manifest does not list is never overwritten,
and a file that has been edited is never removed.
"""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from ratefit.errors import RatefitError, listed
from ratefit.notices import warn_of
from ratefit.store import atomic
from ratefit.store.digests import has_digest, sha256
from ratefit.store.formats.document import FORMAT_VERSION, damaged_file_error, parse_document
from ratefit.wording import argument

MANIFEST_FILE = "manifest.json"
RUN_FILE = "run.json"
EXPORT_FOLDER = "export"
# Users pass these on to others, so a refit that removes one gives a warning.
_DELIVERABLES = {"report.html", "tariff.xlsx", f"{EXPORT_FOLDER}/"}
_READ_CHUNK_BYTES = 2**22

FileContents = Mapping[str, bytes | Iterable[bytes]]  # whole or in pieces, by the file's path inside the folder


@dataclass(frozen=True)
class Manifest:
    """The content of `manifest.json`: the config that made a folder, and the files that ratefit wrote there."""

    config: str | None  # the path of the config, relative to the folder
    files: dict[str, dict[str, str]]  # the `sha256` and the `basis` of each file, by its path inside the folder

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        """Return the folder's manifest, or an empty one. Entries that lead outside the folder are ignored."""
        path = folder / MANIFEST_FILE
        if not os.path.isfile(path):
            return cls(None, {})
        document = parse_document(path.read_bytes(), str(path))
        try:
            files = {
                name: {"sha256": str(entry["sha256"]), "basis": str(entry["basis"])}
                for name, entry in document["files"].items()
            }
            config = document["config"] and os.fspath(document["config"])
        except (AttributeError, KeyError, TypeError):
            raise damaged_file_error(str(path), "its list of files is malformed") from None
        return cls(config or None, {name: entry for name, entry in files.items() if atomic.is_inside_folder(name)})

    @classmethod
    def from_files(cls, files: Mapping[str, bytes], config: str | None, basis: str) -> "Manifest":
        return cls(config, {name: {"sha256": sha256(content), "basis": basis} for name, content in files.items()})

    def to_json(self) -> bytes:
        document = {"format_version": FORMAT_VERSION, "config": self.config, "files": dict(sorted(self.files.items()))}
        return json.dumps(document, indent=1).encode() + b"\n"

    def with_peril_files(self, folder: Path) -> "Manifest":
        """Return this manifest with the files that later commands added to the perils' folders.

        Each peril's folder has a manifest of its own, and only that one lists such files.
        """
        files = dict(self.files)
        for name in self.files:
            if name.endswith(f"/{MANIFEST_FILE}") and (folder / name).is_file():
                subfolder = name.removesuffix(MANIFEST_FILE)
                peril_manifest = Manifest.read(folder / subfolder)
                files |= {subfolder + file: entry for file, entry in peril_manifest.files.items()}
                files[name] = files[name] | {"sha256": sha256((folder / name).read_bytes())}
        return Manifest(self.config, files)

    def is_made_by(self, folder: Path, config: Path | None) -> bool:
        """Return whether the folder was made by the config at this absolute path."""
        return self.config is not None and Path(os.path.normpath(folder.resolve() / self.config)) == config

    def has_other_digest(self, name: str, content: bytes) -> bool:
        """Return whether the manifest lists the file, and with another digest than that of `content`."""
        return name in self.files and not has_digest([content], self.files[name]["sha256"])


def relative_path(path: Path, folder: Path) -> str:
    """Return a path as seen from a folder, with forward slashes. It is absolute if the two are on different drives."""
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:
        return path.resolve().as_posix()


def recover_folder(folder: Path) -> None:
    """Finish any change to the folder that was cut short."""
    if (folder / atomic.JOURNAL_FOLDER).is_dir():
        with _locked_for_writing(folder):  # Taking the lock finishes the change.
            pass


def replace_run(folder: Path, files: FileContents, config: Path | None, fit_id: str, keep_basis: str) -> None:
    """Replace the folder's run with a new one, all at once.

    Of the earlier files, those computed from `keep_basis` are still valid and stay. The others are removed.
    """
    with _locked_for_writing(folder) as real_folder:
        old_manifest = Manifest.read(real_folder).with_peril_files(real_folder)
        leftovers = {name: entry for name, entry in old_manifest.files.items() if name not in files}
        still_valid = {name: entry for name, entry in leftovers.items() if entry["basis"] == keep_basis}
        # The config itself, which may be a `selected.yaml`, belongs to the user. So does any file that was edited.
        stale = [name for name in leftovers if name not in still_valid and real_folder / name != config]
        removed = [name for name in stale if _is_unedited(real_folder, name, old_manifest)]
        new_manifest = Manifest(relative_path(config, real_folder) if config else None, still_valid)
        _write_with_manifest(real_folder, old_manifest, new_manifest, files, fit_id, removed, prefer_swap=True)
        _remove_emptied_subfolders(real_folder, removed)
    _warn_of_removed_deliverables(folder, removed)
    if edited := [name for name in stale if name not in removed and (real_folder / name).is_file()]:
        warn_of(
            "edited-files-left",
            f"{folder} still holds {listed(edited)} from the fit before. "
            "ratefit does not remove a file that has been edited, so move it away.",
        )


def add_to_run(
    folder: Path, files: FileContents, fit_id: str, run_digest: str, replaced_prefix: str | None = None
) -> None:
    """Add files to a run, and remove the earlier files whose names start with `replaced_prefix`.

    Raise if the digest of the folder's `run.json` is no longer `run_digest`, since the files are then of another fit.
    """
    with _locked_for_writing(folder) as real_folder:
        run_file = real_folder / RUN_FILE
        if not run_file.is_file() or sha256(run_file.read_bytes()) != run_digest:
            raise RatefitError(f"{folder} was refitted while this command ran, so nothing was saved. Run it again.")
        manifest = Manifest.read(real_folder)
        superseded = [name for name in manifest.files if replaced_prefix and name.startswith(replaced_prefix)]
        _supersede_files(real_folder, manifest, files, fit_id, superseded)


def replace_export(folder: Path, files: FileContents, fit_id: str | None) -> None:
    """Write an export into a folder of the user's choice, in place of any earlier export that its manifest lists."""
    basis = f"{EXPORT_FOLDER} of {fit_id}"
    with _locked_for_writing(folder) as real_folder:
        manifest = Manifest.read(real_folder)
        earlier_bases = {
            name: entry["basis"] for name, entry in manifest.files.items() if entry["basis"].startswith(EXPORT_FOLDER)
        }
        _supersede_files(real_folder, manifest, files, basis, list(earlier_bases))
    if set(earlier_bases.values()) - {basis}:
        earlier_export = "the export of another fit" if fit_id else "the export of a run"
        warn_of("earlier-files-removed", f"{folder} held {earlier_export}, which this one has replaced.")


def add_from_config(folder: Path, files: FileContents, config: Path | None, basis: str) -> None:
    """Add files that need no fitted run, such as `anova.csv`. They outlast a fit of the same config and data."""
    with _locked_for_writing(folder) as real_folder:
        old_manifest = Manifest.read(real_folder)
        config_path = old_manifest.config
        if config and not config_path:
            config_path = relative_path(config, real_folder)
        _write_with_manifest(real_folder, old_manifest, Manifest(config_path, old_manifest.files), files, basis, [])


def _supersede_files(folder: Path, manifest: Manifest, files: FileContents, basis: str, superseded: list[str]) -> None:
    """Write files in place of the `superseded` ones of an earlier export, or raise if one of those has been edited.

    Every superseded file goes, since a rate table that was left behind would look like part of the new tariff.
    """
    edited = [name for name in superseded if (folder / name).is_file() and not _is_unedited(folder, name, manifest)]
    if edited:
        raise RatefitError(
            f"{folder} holds {listed(edited)} of an earlier export, with edits that would be lost.\n"
            f"Move that away, or choose another {argument('output')}."
        )
    removed = [name for name in superseded if name not in files]
    remaining = {name: entry for name, entry in manifest.files.items() if name not in removed}
    _write_with_manifest(folder, manifest, Manifest(manifest.config, remaining), files, basis, removed)


def _remove_emptied_subfolders(folder: Path, removed: list[str]) -> None:
    """Remove the subfolders that held the removed files and nothing else, the deepest first."""
    subfolders = {parent for name in removed for parent in Path(name).parents[:-1]}
    for subfolder in sorted(subfolders, reverse=True):
        with suppress(OSError):
            (folder / subfolder).rmdir()


def _warn_of_removed_deliverables(folder: Path, removed: list[str]) -> None:
    """Warn if a refit has removed the report, the workbook or the export."""
    top_level_names = set()
    for name in removed:
        top_name, slash, _ = name.partition("/")
        top_level_names.add(top_name + slash)
    if deliverables := sorted(top_level_names & _DELIVERABLES):
        warn_of(
            "earlier-files-removed",
            f"Removed the last fit's {listed(deliverables)} from {folder}. "
            "To keep them, give each fit its own `output`.",
        )


@contextmanager
def _locked_for_writing(folder: Path) -> Iterator[Path]:
    """Lock a folder, finish any interrupted change, and yield its resolved path. An OSError becomes a RatefitError."""
    try:
        real_folder = folder.resolve()
        real_folder.parent.mkdir(parents=True, exist_ok=True)
        with atomic.folder_lock(real_folder):
            atomic.finish_interrupted_change(real_folder)
            yield real_folder
    except OSError as error:
        raise _write_error(folder, error) from None


def _write_error(folder: Path, error: OSError) -> RatefitError:
    """Return the error for a failed write, which says what state the folder is in and what to try."""
    if atomic.has_unfinished_change(folder):
        state = "Some of its files are new and some are old, so do not use them yet."
        advice = "The next ratefit command that opens the folder will finish the change: nothing is lost."
    else:
        state = "The folder is as it was."
        advice = "Free some space, check the permissions, or choose another `output`."
    target = folder
    if isinstance(error, PermissionError):
        advice = f"Close any of its files that Excel or another program has open. {advice}"
        file_name = Path(os.fsdecode(error.filename2 or error.filename or "")).name
        if file_name and os.path.isfile(folder / file_name):
            target = folder / file_name
    return RatefitError(f"Cannot write to {target}: {error.strerror or error}. {state}\n{advice}")


def _is_unedited(folder: Path, name: str, manifest: Manifest) -> bool:
    """Return whether a listed file exists, lies inside the folder, and has the digest in the manifest."""
    path = folder / name
    if not path.is_file() or not path.resolve().is_relative_to(folder):
        return False
    with path.open("rb") as file:
        # Each chunk runs on to the end of a line, so that none ends between a CR and its LF.
        chunks = iter(lambda: file.read(_READ_CHUNK_BYTES) + file.readline(), b"")
        return has_digest(chunks, manifest.files[name]["sha256"])


def _check_overwritable(folder: Path, manifest: Manifest, names: Iterable[str]) -> None:
    """Raise if the folder is a file, or if one of the names is taken by something that ratefit did not write."""
    if os.path.lexists(folder) and not folder.is_dir():
        raise RatefitError(f"{folder} is a file, not a folder. Choose another `output`.")
    existing = (name for name in names if os.path.lexists(folder / name))
    if user_files := [name for name in existing if name not in manifest.files or (folder / name).is_dir()]:
        raise RatefitError(
            f"{folder} holds {listed(user_files)}, which ratefit did not write and will not overwrite.\n"
            "Move it away, or choose another `output`."
        )


def _write_with_manifest(
    folder: Path,
    old_manifest: Manifest,
    new_manifest: Manifest,
    files: FileContents,
    basis: str,
    remove: list[str],
    prefer_swap: bool = False,
) -> None:
    """Write and remove files in one change, and save `new_manifest` with an entry added for each file written."""
    _check_overwritable(folder, old_manifest, files)
    entries = dict(new_manifest.files)

    def hash_while_writing(name: str, content: bytes | Iterable[bytes]) -> Iterator[bytes]:
        """Yield the file's chunks, and then add the file to `entries`."""
        digest = hashlib.sha256()
        chunks = [content] if isinstance(content, bytes) else content
        for chunk in chunks:
            digest.update(chunk)
            yield chunk
        entries[name] = {"sha256": digest.hexdigest(), "basis": basis}

    def manifest_chunks() -> Iterator[bytes]:
        yield Manifest(new_manifest.config, entries).to_json()

    contents = {name: hash_while_writing(name, content) for name, content in files.items()}
    # The manifest is generated and written last, when the digests of the other files are known.
    contents[MANIFEST_FILE] = manifest_chunks()
    atomic.change_folder(folder, contents, remove, prefer_swap)
