"""This module finds the files that a path, a folder or a glob names, and detects changes to them."""

import glob
import hashlib
import os
import platform
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from ratefit.errors import RatefitError, suggest_name
from ratefit.io.spec import DataSpec
from ratefit.wording import argument, current_wording, under_section

PARQUET_SIGNATURE = b"PAR1"

# Excel's lock files, and the markers and checksums that Spark and Hadoop write beside the data.
_NON_DATA_FILE_NAME = re.compile(r"~\$.*|_(SUCCESS|metadata|common_metadata|committed_\d+|started_\d+)|.*\.crc")
_TRANSACTION_LOGS = ("_delta_log", ".hoodie", "metadata/version-hint.text")  # of Delta, Hudi and Iceberg tables
_STAMP_END_BYTES = 2**16
_MAX_NAMES_COMPARED = 2000


class InputFile(NamedTuple):
    """One file of an extract."""

    path: Path
    partition: dict[str, str]  # The columns that the names of its folders give, as in year=2021.


def find_files(spec: DataSpec) -> list[InputFile]:
    """Return the data files that the specification names, in order of name. Raise if there are none."""
    if spec.path is None and current_wording().section == "claims":
        raise RatefitError(f"`claims` has no `path`. Name the claims file there, or with {argument('claims_file')}.")
    if spec.path is None:
        raise RatefitError("`data` is missing from the config. Name the file of records, as `data: policies.csv`.")
    pattern = os.path.expanduser(spec.path)
    if "\\" in pattern and not os.path.lexists(spec.folder / pattern):
        pattern = pattern.replace("\\", "/")  # The config may have been written on Windows.
    path = spec.folder / pattern
    if os.path.isfile(path):
        return [InputFile(path, {})]
    if os.path.isdir(path):
        names = [os.path.join(pattern, name) for name in _list_parquet_folder(path)]
    else:
        names = sorted(glob.glob(pattern, root_dir=spec.folder, recursive=True))
    candidates = (InputFile(spec.folder / name, _partition_columns(name)) for name in names)
    files = [file for file in candidates if file.path.is_file() and not _NON_DATA_FILE_NAME.fullmatch(file.path.name)]
    if not files:
        raise _no_such_file_error(path)
    # A glob must not get round the refusal of the table's folder.
    for folder in dict.fromkeys(folder for file in files for folder in file.path.absolute().parents):
        if _transaction_log(folder) and any(_is_parquet(file.path) for file in files):
            raise _logged_table_error(Path(os.path.relpath(folder)))
    return files


class FileStamp(NamedTuple):
    """A cheap digest by which a worker checks that it reads the same file as the job opened.

    A fingerprint of the whole file would cost every worker a pass over it.
    """

    path: Path
    digest: bytes  # This covers the file's size, its first bytes and its last bytes.

    @classmethod
    def from_path(cls, path: Path) -> "FileStamp":
        path = path.absolute()
        with path.open("rb") as file:
            head = file.read(_STAMP_END_BYTES)
            size = file.seek(0, os.SEEK_END)
            file.seek(max(size - _STAMP_END_BYTES, 0))
            return cls(path, hashlib.sha256(b"%d %b%b" % (size, head, file.read())).digest())

    def check_unchanged(self) -> None:
        """Raise if the file cannot be opened on this machine, or differs from the file that was stamped."""
        advice = (
            "On a cluster, every worker must find the same file at that path. If it has changed, run the job again."
        )
        try:
            is_unchanged = self.from_path(self.path) == self
        except OSError as error:
            raise RatefitError(
                f"{self.path} cannot be opened on {platform.node()} ({error.strerror}).\n{advice}"
            ) from None
        if not is_unchanged:
            raise RatefitError(f"{self.path} on {platform.node()} is not the file that this job began with.\n{advice}")


def file_fingerprints(files: list[InputFile]) -> list[str]:
    """Return two SHA-256 digests of these files.

    The first covers all that the records come from: the bytes, and the columns in the names of folders. The second
    covers the bytes alone, and is what format 1 recorded.
    """
    digest = hashlib.sha256()
    for file in files:
        with file.path.open("rb") as opened:
            digest.update(hashlib.file_digest(opened, "sha256").digest())
    contents_only = digest.hexdigest()
    digest.update("".join(repr(file.partition) for file in files if file.partition).encode())
    return [digest.hexdigest(), contents_only]


def _no_such_file_error(path: Path) -> RatefitError:
    can_list_folder = os.path.isdir(path.parent) and os.access(path.parent, os.R_OK)
    names_in_folder = os.listdir(path.parent)[:_MAX_NAMES_COMPARED] if can_list_folder else []
    suggestion = suggest_name(path.name, names_in_folder)
    return RatefitError(f"{path}: no such data file. A path{under_section()} is relative to the config. {suggestion}")


def _list_parquet_folder(folder: Path) -> list[str]:
    """Return the relative paths of the files of one Parquet table, as Spark, DuckDB and pandas write it.

    Names that start with _ or . belong to the writer, and are skipped. Raise if any other file is not Parquet.
    """
    if _transaction_log(folder):
        raise _logged_table_error(folder)
    entries = sorted(glob.glob("**", root_dir=folder, recursive=True))
    names = [name for name in entries if (folder / name).is_file() and not _is_writer_metadata(name)]
    other_formats = [name for name in names if not _is_parquet(folder / name)]
    if not names or other_formats:
        raise _not_a_parquet_folder_error(folder, names, other_formats)
    return names


def _transaction_log(folder: Path) -> str | None:
    return next((log for log in _TRANSACTION_LOGS if os.path.exists(folder / log)), None)


def _logged_table_error(folder: Path) -> RatefitError:
    return RatefitError(
        f"{folder} is a table with a log of its changes ({_transaction_log(folder)}), so its files may hold rows that "
        "were since deleted.\nExport it as plain Parquet."
    )


def _not_a_parquet_folder_error(folder: Path, names: Sequence[str], other_formats: Sequence[str]) -> RatefitError:
    """Return the error for a folder that is not one Parquet table, with a glob for its commonest kind of file."""
    if not names:
        return RatefitError(f"{folder} is a folder, and holds no files. Name a file{under_section()}.")
    parquet_names = [name for name in names if name not in other_formats]
    [(suffix, _)] = Counter(Path(name).suffix for name in parquet_names or names).most_common(1)
    subfolders = "**" if any(Path(name).parent.name for name in names) else ""
    return RatefitError(
        f"{folder} is a folder, and holds {other_formats[0]}, which is not Parquet. "
        f"Name a file{under_section()}, or a glob such as {folder / subfolders / ('*' + suffix)}."
    )


def _is_writer_metadata(name: str) -> bool:
    return any(part.startswith("_") and "=" not in part for part in Path(name).parts)


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(PARQUET_SIGNATURE)) == PARQUET_SIGNATURE


def _partition_columns(name: str) -> dict[str, str]:
    """Return the columns that a file's folders give by Hive partitioning, as in year=2021/part.parquet."""
    pairs = (map(unquote, part.split("=", 1)) for part in Path(name).parent.parts if "=" in part[1:])
    return {column: "" if value == "__HIVE_DEFAULT_PARTITION__" else value for column, value in pairs}
