"""Changing a folder all at once or not at all, under a kill, a full disk or a second job.

Where the system can swap two folders in one step, a new folder is built beside the old one and swapped in.
Elsewhere the new files are gathered in a journal inside the folder. One rename commits the journal; if the moves
after it are cut short, the next ratefit command to open the folder finishes them.
"""

import ctypes
import json
import os
import shutil
import sys
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from itertools import islice
from pathlib import Path

FileChunks = Mapping[str, Iterable[bytes]]

_STAGED, JOURNAL_FOLDER, _PLAN = ".ratefit-staged", ".ratefit-journal", ".plan"
_MOST_BYSTANDERS = 1000


@contextmanager
def folder_lock(folder: Path) -> Iterator[None]:
    """The lock is on the parent, which stays put when the folder is swapped, and needs no file of its own."""
    with ExitStack() as stack:
        try:
            import fcntl

            handle = os.open(folder.parent, os.O_RDONLY)
            stack.callback(os.close, handle)
            fcntl.flock(handle, fcntl.LOCK_EX)
        except (ImportError, OSError):  # Windows, and some network file systems
            from filelock import FileLock

            stack.enter_context(FileLock(folder.parent / f".{folder.name}.lock"))
        yield


def has_unfinished_change(folder: Path) -> bool:
    return os.path.isfile(folder / JOURNAL_FOLDER / _PLAN)


def is_inside_folder(name: str) -> bool:
    path = Path(name)
    return bool(path.parts) and not path.anchor and ".." not in path.parts and "\0" not in name


def finish_interrupted_change(folder: Path) -> None:
    """Call with the lock held."""
    journal = folder / JOURNAL_FOLDER
    if has_unfinished_change(folder):
        plan = json.loads((journal / _PLAN).read_text())
        for name in filter(is_inside_folder, plan["remove"]):
            (folder / name).unlink(missing_ok=True)
        for name in filter(is_inside_folder, plan["write"]):
            if (journal / name).exists():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                os.replace(journal / name, folder / name)
    shutil.rmtree(journal, ignore_errors=True)


def change_folder(folder: Path, write: FileChunks, remove: Collection[str] = (), whole: bool = False) -> None:
    """Write and remove some files, and leave the others be. Call with the lock held.

    `whole` says that the old and the new files must never be seen together, even by other programs.
    """
    beside, staged = folder.parent / f".{folder.name}{_STAGED}", folder / _STAGED
    for leftover in (beside, staged):
        shutil.rmtree(leftover, ignore_errors=True)
    try:
        if not folder.exists():
            _stage(beside, write)
            os.rename(beside, folder)
            return
        swap = whole and _can_swap(folder)
        _stage(beside if swap else staged, write)
        if swap and _swap_in(beside, folder, {*write, *remove}):
            return
        if swap:
            shutil.move(beside, staged)
        for path in (folder / name for name in (*write, *remove)):
            if path.is_file():
                os.replace(path, path)  # Windows refuses even this while another program has the file open
        _stage(staged, {_PLAN: [json.dumps({"write": list(write), "remove": list(remove)}).encode()]})
        os.rename(staged, folder / JOURNAL_FOLDER)
        finish_interrupted_change(folder)
    finally:
        for leftover in (beside, staged):
            shutil.rmtree(leftover, ignore_errors=True)


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """A place to write one file, which takes the name `path` only once it is whole."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield temporary
        os.replace(temporary, path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def _stage(folder: Path, files: FileChunks) -> None:
    for name, chunks in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with (folder / name).open("wb") as file:
            file.writelines(chunks)
            file.flush()
            os.fsync(file.fileno())


def _can_swap(folder: Path) -> bool:
    # A swap would pull the working directory from under the user's shell.
    movable = not os.path.ismount(folder) and not Path.cwd().is_relative_to(folder)
    return sys.platform in ("linux", "darwin") and movable and os.access(folder.parent, os.W_OK)


def _swap_in(new: Path, folder: Path, replaced: Collection[str]) -> bool:
    """Link the files that are to stay into the new folder, then swap the two."""
    entries = list(islice(folder.rglob("*"), len(replaced) + _MOST_BYSTANDERS))
    if len(entries) == len(replaced) + _MOST_BYSTANDERS:
        return False
    try:
        shutil.copymode(folder, new)
        for entry in entries:
            name = entry.relative_to(folder)
            if entry.is_dir() and not entry.is_symlink():
                # A folder of the user's may be another job's run, or hold what cannot be listed or linked.
                foreign = (entry / "manifest.json").exists() and f"{name.as_posix()}/manifest.json" not in replaced
                if foreign or not os.access(entry, os.R_OK):
                    return False
                (new / name).mkdir(exist_ok=True)
                shutil.copymode(entry, new / name)
            elif name.as_posix() not in replaced:
                os.link(entry, new / name, follow_symlinks=False)
        library, paths = ctypes.CDLL(None), (os.fsencode(new), os.fsencode(folder))
        if sys.platform == "darwin":
            return bool(library.renamex_np(*paths, 2) == 0)  # RENAME_SWAP
        return bool(library.renameat2(-100, paths[0], -100, paths[1], 2) == 0)  # AT_FDCWD, RENAME_EXCHANGE
    except (OSError, AttributeError):
        return False
