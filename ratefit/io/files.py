"""The files that a path, a folder or a glob names."""

import glob
import hashlib
import os
import platform
import re
from collections import Counter
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from ratefit.errors import RatefitError, suggest_name
from ratefit.io.spec import DataSpec
from ratefit.wording import argument, current_wording, under_section

_LITTER = re.compile(r"~\$.*|_(SUCCESS|metadata|common_metadata|committed_\d+|started_\d+)|.*\.crc")
_END = 2**16  # bytes
_TABLE_LOGS = ("_delta_log", ".hoodie", "metadata/version-hint.text")


class InputFile(NamedTuple):
    path: Path
    partition: dict[str, str]  # the columns that its folders' names give, as in year=2021


def find_files(spec: DataSpec) -> list[InputFile]:
    if spec.path is None and current_wording().section == "claims":
        raise RatefitError(f"`claims` has no `path`. Name the claims file there, or with {argument('claims_file')}.")
    if spec.path is None:
        raise RatefitError("`data` is missing from the config. Name the file of records, as `data: policies.csv`.")
    pattern = os.path.expanduser(spec.path)
    if "\\" in pattern and not os.path.lexists(spec.folder / pattern):
        pattern = pattern.replace("\\", "/")  # a config written on Windows
    path = spec.folder / pattern
    if os.path.isfile(path):
        return [InputFile(path, {})]
    if os.path.isdir(path):
        names = [os.path.join(pattern, name) for name in _parquet_folder(path)]
    else:
        names = sorted(glob.glob(pattern, root_dir=spec.folder, recursive=True))
    files = (InputFile(spec.folder / name, _partition(name)) for name in names)
    found = [file for file in files if file.path.is_file() and not _LITTER.fullmatch(file.path.name)]
    if not found:
        readable = os.path.isdir(path.parent) and os.access(path.parent, os.R_OK)
        advice = suggest_name(path.name, os.listdir(path.parent)[:2000] if readable else [])
        raise RatefitError(f"{path}: no such data file. A path{under_section()} is relative to the config. {advice}")
    return found


class Stamp(NamedTuple):
    """By which a reader knows the file that was opened. A whole fingerprint would cost every worker a pass."""

    path: Path
    ends: bytes  # a digest of its size and its two ends

    @classmethod
    def of(cls, path: Path) -> "Stamp":
        with (path := path.absolute()).open("rb") as file:
            head, size = file.read(_END), file.seek(0, os.SEEK_END)
            file.seek(max(size - _END, 0))
            return cls(path, hashlib.sha256(b"%d %b%b" % (size, head, file.read())).digest())

    def check(self) -> None:
        advice = (
            "On a cluster, every worker must find the same file at that path. If it has changed, run the job again."
        )
        try:
            same = self.of(self.path) == self
        except OSError as error:
            raise RatefitError(
                f"{self.path} cannot be opened on {platform.node()} ({error.strerror}).\n{advice}"
            ) from None
        if not same:
            raise RatefitError(f"{self.path} on {platform.node()} is not the file that this job began with.\n{advice}")


def file_fingerprints(files: list[InputFile]) -> list[str]:
    """Of all that the records come from; and of the files' bytes alone, which is what format 1 recorded."""
    digest = hashlib.sha256()
    for file in files:
        with file.path.open("rb") as opened:
            digest.update(hashlib.file_digest(opened, "sha256").digest())
    contents = digest.hexdigest()
    digest.update("".join(repr(file.partition) for file in files if file.partition).encode())
    return [digest.hexdigest(), contents]


def _parquet_folder(folder: Path) -> list[str]:
    """One table in many files, as Spark, DuckDB and pandas write it. Names that start with _ or . are their own."""
    if log := next((name for name in _TABLE_LOGS if (folder / name).exists()), None):
        raise RatefitError(
            f"{folder} is a table with a log of its changes ({log}), so its files may hold rows that were since "
            "deleted.\nExport it as plain Parquet."
        )
    found = (name for name in sorted(glob.glob("**", root_dir=folder, recursive=True)) if (folder / name).is_file())
    names = [name for name in found if not any(part[0] == "_" and "=" not in part for part in Path(name).parts)]
    others = [name for name in names if not _is_parquet(folder / name)]
    if names and not others:
        return names
    usual = Counter(Path(name).suffix for name in [name for name in names if name not in others] or names).most_common()
    deep = "**" if any(Path(name).parent.name for name in names) else ""
    advice = f", or a glob such as {folder / deep / ('*' + usual[0][0])}" if usual else ""
    holds = f"holds {others[0]}, which is not Parquet" if others else "holds no files"
    raise RatefitError(f"{folder} is a folder, and {holds}. Name a file{under_section()}{advice}.")


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1"


def _partition(name: str) -> dict[str, str]:
    pairs = (map(unquote, part.split("=", 1)) for part in Path(name).parent.parts if "=" in part[1:])
    return {key: "" if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in pairs}
