"""The run folder, and the manifest that tells ratefit's own files from anyone else's."""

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
from ratefit.store.formats.document import FORMAT_VERSION, damaged_file_error, parse_document
from ratefit.wording import argument

MANIFEST_FILE, RUN_FILE, EXPORT_FOLDER = "manifest.json", "run.json", "export"
_HANDED_OVER = {"report.html", "tariff.xlsx", f"{EXPORT_FOLDER}/"}

FileContents = Mapping[str, bytes | Iterable[bytes]]


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def has_digest(chunks: Iterable[bytes], digest: str) -> bool:
    """Line ends aside, since version control may convert them. No chunk may end between the two bytes of one."""
    as_is, converted = hashlib.sha256(), hashlib.sha256()
    for chunk in chunks:
        as_is.update(chunk)
        converted.update(chunk.replace(b"\r\n", b"\n"))
    return digest in (as_is.hexdigest(), converted.hexdigest())


@dataclass(frozen=True)
class Manifest:
    config: str | None  # the config that made the folder, relative to it
    files: dict[str, dict[str, str]]  # name -> its `sha256`, and its `basis`: the fit, or the config and data

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        name = str(folder / MANIFEST_FILE)
        if not os.path.isfile(name):
            return cls(None, {})
        document = parse_document(Path(name).read_bytes(), name)
        try:
            files = {key: {part: str(e[part]) for part in ("sha256", "basis")} for key, e in document["files"].items()}
            config = document["config"] and os.fspath(document["config"])
        except (AttributeError, KeyError, TypeError):
            raise damaged_file_error(name, "its list of files is malformed") from None
        return cls(config or None, {key: entry for key, entry in files.items() if atomic.is_inside_folder(key)})

    @classmethod
    def from_files(cls, files: Mapping[str, bytes], config: str | None, basis: str) -> "Manifest":
        return cls(config, {name: {"sha256": sha256(content), "basis": basis} for name, content in files.items()})

    def to_json(self) -> bytes:
        document = {"format_version": FORMAT_VERSION, "config": self.config, "files": dict(sorted(self.files.items()))}
        return json.dumps(document, indent=1).encode() + b"\n"

    def with_peril_files(self, folder: Path) -> "Manifest":
        """With what has since been added to the runs inside it, each of which keeps a manifest of its own."""
        files = dict(self.files)
        for name in (name for name in self.files if name.endswith(f"/{MANIFEST_FILE}") and (folder / name).is_file()):
            inside = name.removesuffix(MANIFEST_FILE)
            files |= {inside + file: entry for file, entry in Manifest.read(folder / inside).files.items()}
            files[name] = files[name] | {"sha256": sha256((folder / name).read_bytes())}
        return Manifest(self.config, files)

    def is_made_by(self, folder: Path, config: Path | None) -> bool:
        return self.config is not None and Path(os.path.normpath(folder.resolve() / self.config)) == config

    def has_other_digest(self, name: str, content: bytes) -> bool:
        return name in self.files and not has_digest([content], self.files[name]["sha256"])


def relative_path(path: Path, folder: Path) -> str:
    try:
        return Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # another drive
        return path.resolve().as_posix()


def recover_folder(folder: Path) -> None:
    if (folder / atomic.JOURNAL_FOLDER).is_dir():
        with _holding(folder):
            pass


def replace_run(folder: Path, files: FileContents, config: Path | None, fit_id: str, keep_basis: str) -> None:
    """Put a new run in the folder. Of the old files, only those computed from `keep_basis` are still true."""
    with _holding(folder) as place:
        old = Manifest.read(place).with_peril_files(place)
        kept = {name: entry for name, entry in old.files.items() if entry["basis"] == keep_basis and name not in files}
        stale = [name for name in old.files if name not in files and name not in kept]
        # A file that someone has edited since, or that is the config itself, is theirs.
        remove = [name for name in stale if place / name != config and _is_as_written(place, name, old)]
        manifest = Manifest(relative_path(config, place) if config else None, kept)
        _write(place, old, manifest, files, fit_id, remove, whole=True)
        for emptied in sorted({parent for name in remove for parent in Path(name).parents[:-1]}, reverse=True):
            with suppress(OSError):
                (place / emptied).rmdir()
    if handed := sorted({name.partition("/")[0] + "/" * ("/" in name) for name in remove} & _HANDED_OVER):
        warn_of(
            "earlier-files-removed",
            f"Removed the last fit's {listed(handed)} from {folder}. To keep them, give each fit its own `output`.",
        )
    if left := [name for name in stale if name not in remove and place / name != config and (place / name).is_file()]:
        advice = "What has been edited is not ratefit's to remove: move it away."
        warn_of("edited-files-left", f"{folder} still holds {listed(left)} from the fit before. {advice}")


def add_to_run(folder: Path, files: FileContents, fit_id: str, run_digest: str, replacing: str | None = None) -> None:
    """`replacing` starts the names of earlier files that go."""
    with _holding(folder) as place:
        if not (place / RUN_FILE).is_file() or sha256((place / RUN_FILE).read_bytes()) != run_digest:
            raise RatefitError(f"{folder} was refitted while this command ran, so nothing was saved. Run it again.")
        old = Manifest.read(place)
        _replace(place, old, files, fit_id, [name for name in old.files if replacing and name.startswith(replacing)])


def replace_export(folder: Path, files: FileContents, fit_id: str | None) -> None:
    """In a folder of the user's choice, whose manifest tells an earlier export from anything else."""
    with _holding(folder) as place:
        old = Manifest.read(place)
        earlier = {
            name: entry["basis"] for name, entry in old.files.items() if entry["basis"].startswith(EXPORT_FOLDER)
        }
        _replace(place, old, files, basis := f"{EXPORT_FOLDER} of {fit_id}", list(earlier))
    if set(earlier.values()) - {basis}:
        held = "the export of another fit" if fit_id else "the export of a run"
        warn_of("earlier-files-removed", f"{folder} held {held}, which this one has replaced.")


def _replace(folder: Path, old: Manifest, files: FileContents, basis: str, earlier: list[str]) -> None:
    """A table that was left behind would look like part of the new tariff."""
    gone = [name for name in earlier if name not in files]
    if edited := [name for name in earlier if (folder / name).is_file() and not _is_as_written(folder, name, old)]:
        raise RatefitError(
            f"{folder} holds {listed(edited)} of an earlier export, with edits that would be lost.\n"
            f"Move that away, or choose another {argument('output')}."
        )
    kept = Manifest(old.config, {name: entry for name, entry in old.files.items() if name not in gone})
    _write(folder, old, kept, files, basis, gone, whole=False)


def add_from_config(folder: Path, files: FileContents, config: Path | None, basis: str) -> None:
    """For tables that need no fitted run. They outlast a fit of the same config and data."""
    with _holding(folder) as place:
        old = Manifest.read(place)
        new = Manifest(old.config or (relative_path(config, place) if config else None), old.files)
        _write(place, old, new, files, basis, [], whole=False)


@contextmanager
def _holding(folder: Path) -> Iterator[Path]:
    try:
        place = folder.resolve()
        place.parent.mkdir(parents=True, exist_ok=True)
        with atomic.folder_lock(place):
            atomic.finish_interrupted_change(place)
            yield place
    except OSError as error:
        file = Path(os.fsdecode(error.filename2 or error.filename or "")).name
        held = isinstance(error, PermissionError) and file and os.path.isfile(folder / file)
        state, advice = (
            "The folder is as it was.",
            "Free some space, check the permissions, or choose another `output`.",
        )
        if atomic.has_unfinished_change(folder):
            state = "Some of its files are new and some are old, so do not use them yet."
            advice = "The next ratefit command that opens the folder will finish the change: nothing is lost."
        if isinstance(error, PermissionError):
            advice = f"Close any of its files that Excel or another program has open. {advice}"
        raise RatefitError(
            f"Cannot write to {folder / file if held else folder}: {error.strerror or error}. {state}\n{advice}"
        ) from None


def _is_as_written(folder: Path, name: str, manifest: Manifest) -> bool:
    path = folder / name
    if not path.is_file() or not path.resolve().is_relative_to(folder):
        return False
    with path.open("rb") as file:
        return has_digest(iter(lambda: file.read(2**22) + file.readline(), b""), manifest.files[name]["sha256"])


def _write(
    folder: Path, old: Manifest, new: Manifest, files: FileContents, basis: str, remove: list[str], whole: bool
) -> None:
    if os.path.lexists(folder) and not folder.is_dir():
        raise RatefitError(f"{folder} is a file, not a folder. Choose another `output`.")
    present = (name for name in files if os.path.lexists(folder / name))
    foreign = [name for name in present if name not in old.files or (folder / name).is_dir()]
    if foreign:
        raise RatefitError(
            f"{folder} holds {listed(foreign)}, which ratefit did not write and will not overwrite.\n"
            "Move it away, or choose another `output`."
        )
    entries = dict(new.files)

    def hashed(name: str, content: bytes | Iterable[bytes]) -> Iterator[bytes]:
        digest = hashlib.sha256()
        for chunk in [content] if isinstance(content, bytes) else content:
            digest.update(chunk)
            yield chunk
        entries[name] = {"sha256": digest.hexdigest(), "basis": basis}

    def manifest() -> Iterator[bytes]:
        yield Manifest(new.config, entries).to_json()

    # The manifest goes last, when the hashes of the others are known.
    contents = {name: hashed(name, each) for name, each in files.items()}
    atomic.change_folder(folder, contents | {MANIFEST_FILE: manifest()}, remove, whole)
