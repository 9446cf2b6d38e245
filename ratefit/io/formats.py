"""This module recognises a file's format from its first bytes, since extracts often carry the wrong extension."""

import os
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path

from ratefit.errors import RatefitError
from ratefit.io.columnar import ParquetSource
from ratefit.io.excel.workbook import WorkbookSource
from ratefit.io.files import PARQUET_SIGNATURE, InputFile
from ratefit.io.source import TableSource
from ratefit.io.spec import DataSpec
from ratefit.io.statistics_packages import StatisticsPackageSource, find_package_format
from ratefit.io.text.delimited import DelimitedSource
from ratefit.io.text.streams import ByteStream

_HEAD_BYTES = 512
_XLS_SIGNATURE = b"\xd0\xcf\x11\xe0"
_ZIP_SIGNATURE = b"PK\x03\x04"
_GZIP_SIGNATURE = b"\x1f\x8b"

_R_SIGNATURE = re.compile(rb"RD[XAB][23]\n|[XB]\n\0\0\0[\x02\x03]|A\n[23]\n\d+\n")
_OTHER_COMPRESSIONS = {"xz": re.compile(rb"\xfd7zXZ\0"), "bzip2": re.compile(rb"BZh\d1AY&SY")}
_R_SUFFIXES = (".rds", ".rda", ".rdata")


def open_source(file: InputFile, spec: DataSpec, expected_columns: Sequence[str] | None) -> TableSource:
    """Return a file opened by the reader of its format, or raise if it is in a known format that has no reader."""
    name = os.path.normpath(file.path)
    path = file.path.absolute()  # A worker has its own working directory.
    try:
        with path.open("rb") as opened:
            head = opened.read(_HEAD_BYTES)
    except OSError as error:
        raise RatefitError(f"{name}: {error.strerror}. Check that the file can be read.") from None
    if head.startswith(PARQUET_SIGNATURE):
        return ParquetSource(name, path, spec.footer_rows or 0, file.partition)
    if head.startswith(_XLS_SIGNATURE) or (head.startswith(_ZIP_SIGNATURE) and _is_zipped_workbook(path)):
        return WorkbookSource(name, path, spec, expected_columns)
    if package_format := find_package_format(head):
        return StatisticsPackageSource(name, path, package_format, spec)

    compression = None
    if head.startswith(_GZIP_SIGNATURE):
        compression = "gzip"
    elif head.startswith(_ZIP_SIGNATURE):
        compression = "zip"
    stream = ByteStream(name, path, compression)
    with stream.open() as unpacked:
        _refuse_other_formats(name, path, unpacked.read(_HEAD_BYTES))
    return DelimitedSource(stream, spec, expected_columns)


def _refuse_other_formats(name: str, path: Path, head: bytes) -> None:
    """Raise if the first bytes, after any unpacking, are those of a format that is not text."""
    compression = next((kind for kind, signature in _OTHER_COMPRESSIONS.items() if signature.match(head)), None)
    if _R_SIGNATURE.match(head) or (compression and path.suffix.lower() in _R_SUFFIXES):
        raise RatefitError(
            f"{name} is an R data file (.rds or .RData), which ratefit cannot read.\n"
            'Export it from R as CSV or Parquet, as with write.csv(x, "data.csv", row.names = FALSE).'
        )
    if compression:
        raise RatefitError(f"{name} is compressed with {compression}, which ratefit cannot read.\nUnpack it.")
    if package_format := find_package_format(head):
        raise RatefitError(f"{name} is a compressed {package_format.title} file.\nUnpack it.")


def _is_zipped_workbook(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return any(name.startswith("xl/") or name == "content.xml" for name in archive.namelist())
    except (zipfile.BadZipFile, NotImplementedError, OSError, ValueError):
        return False
