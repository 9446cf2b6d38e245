"""The bytes of a text file, plain or packed, as UTF-8 in chunks of whole rows."""

import codecs
import gzip
import re
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import IO, cast

import numpy as np

from ratefit import limits
from ratefit.errors import RatefitError, counted, listed, quoted, reading_error
from ratefit.io.source import check_unpacked
from ratefit.notices import Notice, notice
from ratefit.wording import under_section

CHUNK_BYTES = 4 * 2**20
_GAP = b"\0" * 8  # a stretch of the file that was never written

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@dataclass(frozen=True)
class Stream:
    name: str
    path: Path
    packing: str | None  # "gzip" or "zip"

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        try:
            with ExitStack() as stack:
                if self.packing == "zip":
                    archive = stack.enter_context(zipfile.ZipFile(self.path))
                    yield stack.enter_context(archive.open(self._only_member(archive)))
                else:
                    opener = gzip.open if self.packing else open
                    yield cast(IO[bytes], stack.enter_context(opener(self.path, "rb")))
        except (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError) as error:
            raise RatefitError(
                f"{self.name}: the file is damaged, cut short or locked ({error}).\nCopy or export it again."
            ) from None

    def blocks(self) -> Iterator[bytes]:
        with self.open() as file:
            size = 0
            while block := file.read(CHUNK_BYTES):
                size += len(block)
                check_unpacked(self.name, self.path, size)
                yield block

    def _only_member(self, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
        files = (member for member in archive.infolist() if not member.is_dir())
        members = [member for member in files if not member.filename.rpartition("/")[2].startswith(".")]
        if len(members) != 1:
            names = listed([member.filename for member in members]) or "none"
            raise RatefitError(f"{self.name}: an archive must hold one data file, and this holds: {names}.\nUnpack it.")
        check_unpacked(self.name, self.path, members[0].file_size)
        return members[0]


def choose_encoding(stream: Stream, declared: str | None) -> str | None:
    """The encoding that the config or the file's first bytes give; None when only the whole file can tell."""
    if declared:
        try:
            "a".encode(declared)
        except (LookupError, ValueError):
            raise reading_error(
                f"Unknown `encoding` {quoted(declared)}. Try utf-8, cp1252 or utf-16.", "encoding"
            ) from None
        return codecs.lookup(declared).name.removesuffix("-sig")
    with stream.open() as file:
        head = file.read(4096).rstrip(b"\0")
    marked = next((encoding for mark, encoding in _MARKS if head.startswith(mark)), None)
    even, odd = head[::2].count(0), head[1::2].count(0)
    if marked is None and abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return marked


class NotUtf8(RatefitError):
    """Raised where UTF-8 was only a first guess, so that the caller can try a code page."""


def text_chunks(stream: Stream, encoding: str, notices: list[Notice] | None = None) -> Iterator[tuple[bytes, int]]:
    """Chunks that end with a row, each with the number of its first line."""
    decoder = codecs.getincrementaldecoder(encoding)()
    pending, line, padding = b"", 1, 0
    for block in chain(stream.blocks(), [b""]):
        try:
            if encoding != "utf-8" or not block.isascii() or decoder.getstate()[0]:
                text = decoder.decode(block, final=not block)
                block = block if encoding == "utf-8" else text.encode()
        except UnicodeError as error:
            line += count_lines(pending + block[: getattr(error, "start", 0)])
            raise (NotUtf8 if encoding == "utf-8" else RatefitError)(
                f"{stream.name}, line {line}: these bytes are not {encoding} text.\n"
                f"Set `encoding`{under_section()} (cp1252, cp1250, utf-16, ...), or save the file as UTF-8."
            ) from None
        if padding or b"\0" in block:
            block, padding = _unpadded(block, padding)
            if (gap := block.find(_GAP)) >= 0:
                _refuse_gap(stream, pending + block[:gap], line, block)
        pending += block
        if len(pending) >= CHUNK_BYTES:
            _check_lines(stream, pending, line)
            cut = _last_row_end(pending)
            chunk, pending = pending[:cut], pending[cut:]
            yield chunk, line
            line += count_lines(chunk)
    if pending:
        _check_lines(stream, pending, line)
        yield pending, line
    if padding and notices is not None:
        notices.append(
            notice(
                "nul-padding",
                f"{stream.name} ends in {counted(padding, 'NUL byte')}, passed over here. A copy that was cut "
                "short can "
                "end so: check the number of records.",
            )
        )


def not_text(name: str) -> RatefitError:
    return reading_error(
        f"{name}: this is not a text, Excel or Parquet file that ratefit can read.\n"
        f"Export it as CSV; if it is text, set `encoding`{under_section()}.",
        "encoding",
    )


def is_binary(head: bytes) -> bool:
    return len(re.findall(rb"[\x01-\x08\x0e-\x19]", head[:4096])) > len(head[:4096]) / 200


def _unpadded(block: bytes, padding: int) -> tuple[bytes, int]:
    """NUL bytes at the end are held back, and handed on only if text follows them."""
    if not block.strip(b"\0\r\n\x1a"):
        return b"", padding + block.count(0)
    kept = block.rstrip(b"\0")
    if block.rstrip(b"\r\n\x1a").endswith(_GAP):
        kept = block.rstrip(b"\r\n\x1a").rstrip(b"\0")
    return _GAP[:padding] + kept, block.count(0, len(kept))


def _refuse_gap(stream: Stream, before: bytes, line: int, block: bytes) -> None:
    if line == 1 and (is_binary(block) or not count_lines(before)):
        raise not_text(stream.name)
    raise RatefitError(
        f"{stream.name}, line {line + count_lines(before)}: a run of NUL bytes stands where text should be, so "
        "records may be lost.\nCopy or export the file again."
    )


def _check_lines(stream: Stream, data: bytes, line: int) -> None:
    start, newline = 0, b"\n" if b"\n" in data else b"\r"
    while start + limits.LINE_BYTES < len(data):
        end = data.rfind(newline, start, start + limits.LINE_BYTES + 1)
        if end < 0:
            raise RatefitError(
                f"{stream.name}, line {line + count_lines(data[:start])}: a line is limited to "
                f"{limits.LINE_BYTES:,} bytes. Is this a delimited text file?"
            )
        start = end + 1


def mixes_encodings(stream: Stream) -> bool:
    """Whether a file that is not UTF-8 throughout is UTF-8 in places."""
    return any(not block.decode("utf-8", "ignore").isascii() for block in stream.blocks())


def count_lines(chunk: bytes) -> int:
    feeds = int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
    return feeds + chunk.count(b"\r") - chunk.count(b"\r\n") if b"\r" in chunk else feeds


def _last_row_end(data: bytes) -> int:
    """After the last line end outside quotes. A stray quote upsets the count, so the search is a short one."""
    newline = b"\n" if b"\n" in data else b"\r"
    last = cut = data.rfind(newline, 0, len(data) - 1) + 1
    quotes = data.count(b'"', 0, cut) if b'"' in data else 0
    while quotes % 2 and cut > max(last - 100_000, 0):
        earlier = data.rfind(newline, 0, cut - 1) + 1
        quotes -= data.count(b'"', earlier, cut)
        cut = earlier
    return last if quotes % 2 or not cut else cut
