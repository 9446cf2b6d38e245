"""Change a folder atomically: all at once or not at all, even under a kill, a full disk or a second job.

Where the system can swap two folders in one step, a new folder is built beside the old one and swapped in.
Elsewhere the new files are gathered in a journal inside the folder. One rename commits the journal. If the moves
after that rename are cut short, the next ratefit command to open the folder finishes them.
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

FileChunks = Mapping[str, Iterable[bytes]]  # the content of each file in pieces, by its path inside the folder

JOURNAL_FOLDER = ".ratefit-journal"
_STAGING_FOLDER = ".ratefit-staged"
_JOURNAL_INDEX = ".plan"  # the file in a journal that lists what to write and what to remove
# A swap links every unchanged file into the new folder. With this many of them, the journal is used instead.
_MAX_UNCHANGED_ENTRIES = 1000

# Arguments of the system calls that swap two folders.
_MACOS_RENAME_SWAP = 2
_LINUX_RENAME_EXCHANGE = 2
_LINUX_AT_FDCWD = -100


@contextmanager
def folder_lock(folder: Path) -> Iterator[None]:
    """Hold an exclusive lock on a folder, after waiting for any other job that holds it.

    The lock is taken on the parent folder, which stays in place during a swap, so no lock file is needed.
    """
    with ExitStack() as stack:
        try:
            import fcntl

            descriptor = os.open(folder.parent, os.O_RDONLY)
            stack.callback(os.close, descriptor)
            fcntl.flock(descriptor, fcntl.LOCK_EX)
        except (ImportError, OSError):  # Windows and some network file systems cannot lock a folder.
            from filelock import FileLock

            stack.enter_context(FileLock(folder.parent / f".{folder.name}.lock"))
        yield


def has_unfinished_change(folder: Path) -> bool:
    """Return whether the folder holds a journal that was committed, but not fully applied."""
    return os.path.isfile(folder / JOURNAL_FOLDER / _JOURNAL_INDEX)


def is_inside_folder(name: str) -> bool:
    """Return whether a stored file name is a relative path that cannot lead out of its folder."""
    path = Path(name)
    return bool(path.parts) and not path.anchor and ".." not in path.parts and "\0" not in name


def finish_interrupted_change(folder: Path) -> None:
    """Apply any committed journal to the folder, and delete the journal. The caller must hold the lock."""
    journal = folder / JOURNAL_FOLDER
    if has_unfinished_change(folder):
        index = json.loads((journal / _JOURNAL_INDEX).read_text())
        for name in filter(is_inside_folder, index["remove"]):
            (folder / name).unlink(missing_ok=True)
        for name in filter(is_inside_folder, index["write"]):
            if (journal / name).exists():
                (folder / name).parent.mkdir(parents=True, exist_ok=True)
                os.replace(journal / name, folder / name)
    shutil.rmtree(journal, ignore_errors=True)


def change_folder(folder: Path, write: FileChunks, remove: Collection[str] = (), prefer_swap: bool = False) -> None:
    """Write some files and remove others, and leave the rest as they are. The caller must hold the lock.

    With `prefer_swap`, the whole folder is swapped where the system allows, so that not even another program sees
    the old and the new files together.
    """
    staging_beside = folder.parent / f".{folder.name}{_STAGING_FOLDER}"
    staging_inside = folder / _STAGING_FOLDER
    _delete_folders(staging_beside, staging_inside)
    try:
        if not folder.exists():
            _write_files(staging_beside, write)
            os.rename(staging_beside, folder)
            return
        if prefer_swap and _can_swap(folder):
            _write_files(staging_beside, write)
            if _swap_in(staging_beside, folder, {*write, *remove}):
                return
            shutil.move(staging_beside, staging_inside)
        else:
            _write_files(staging_inside, write)
        _commit_journal(folder, staging_inside, list(write), list(remove))
        finish_interrupted_change(folder)
    finally:
        _delete_folders(staging_beside, staging_inside)


@contextmanager
def atomic_write(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write one file to. The file takes the name `path` only once it is complete."""
    temporary = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        yield temporary
        os.replace(temporary, path)
    finally:
        with suppress(OSError):
            temporary.unlink()


def _delete_folders(*folders: Path) -> None:
    for folder in folders:
        shutil.rmtree(folder, ignore_errors=True)


def _write_files(folder: Path, files: FileChunks) -> None:
    """Write files into a folder in their order, and flush each one to the disk."""
    for name, chunks in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with (folder / name).open("wb") as file:
            file.writelines(chunks)
            file.flush()
            os.fsync(file.fileno())


def _commit_journal(folder: Path, staging: Path, write: list[str], remove: list[str]) -> None:
    """Make the staged files the folder's journal. After this, the change will be finished even if the job is killed."""
    for name in (*write, *remove):
        path = folder / name
        if path.is_file():
            # Windows refuses even this rename while another program has the file open, so the change stops early.
            os.replace(path, path)
    index = json.dumps({"write": write, "remove": remove}).encode()
    _write_files(staging, {_JOURNAL_INDEX: [index]})
    os.rename(staging, folder / JOURNAL_FOLDER)


def _can_swap(folder: Path) -> bool:
    # A swap would pull the working directory from under the user's shell.
    is_movable = not os.path.ismount(folder) and not Path.cwd().is_relative_to(folder)
    return sys.platform in ("linux", "darwin") and is_movable and os.access(folder.parent, os.W_OK)


def _swap_in(new_folder: Path, folder: Path, replaced: Collection[str]) -> bool:
    """Link the files that are to stay into the new folder, swap the two folders, and return whether that worked."""
    max_entries = len(replaced) + _MAX_UNCHANGED_ENTRIES
    entries = list(islice(folder.rglob("*"), max_entries))
    if len(entries) == max_entries:
        return False
    try:
        shutil.copymode(folder, new_folder)
        for entry in entries:
            name = entry.relative_to(folder)
            if entry.is_dir() and not entry.is_symlink():
                # A user's subfolder may be another job's run, or hold files that cannot be listed or linked.
                manifest_name = f"{name.as_posix()}/manifest.json"
                is_other_run = (entry / "manifest.json").exists() and manifest_name not in replaced
                if is_other_run or not os.access(entry, os.R_OK):
                    return False
                (new_folder / name).mkdir(exist_ok=True)
                shutil.copymode(entry, new_folder / name)
            elif name.as_posix() not in replaced:
                os.link(entry, new_folder / name, follow_symlinks=False)
        return _exchange_folders(os.fsencode(new_folder), os.fsencode(folder))
    except (OSError, AttributeError):  # An older C library lacks the call.
        return False


def _exchange_folders(first: bytes, second: bytes) -> bool:
    """Swap two paths in one system call, and return whether the call succeeded."""
    libc = ctypes.CDLL(None)
    if sys.platform == "darwin":
        return bool(libc.renamex_np(first, second, _MACOS_RENAME_SWAP) == 0)
    return bool(libc.renameat2(_LINUX_AT_FDCWD, first, _LINUX_AT_FDCWD, second, _LINUX_RENAME_EXCHANGE) == 0)
