"""This module reads a text file, which may be compressed, as UTF-8 bytes in chunks of whole rows."""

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
from typing import IO, NamedTuple, cast

import numpy as np

from ratefit import limits
from ratefit.errors import RatefitError, counted, listed, quoted, reading_error
from ratefit.io.source import check_unpacked_size
from ratefit.notices import Notice, notice
from ratefit.wording import under_section

CHUNK_BYTES = 4 * 2**20

_SAMPLE_BYTES = 4096  # The encoding, and whether a file is binary, are inferred from this many bytes at its start.
_MAX_QUOTE_SEARCH_BYTES = 100_000
_NUL_RUN = b"\0" * 8  # So many NUL bytes in a row mean that a stretch of the file was never written.

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class TextChunk(NamedTuple):
    """Some consecutive rows of a text file, in UTF-8."""

    content: bytes
    first_line: int  # Lines count from 1.


class NotUtf8Error(RatefitError):
    """The bytes are not UTF-8. A caller for whom UTF-8 was only a first guess can then try a code page."""


@dataclass(frozen=True)
class ByteStream:
    """The bytes of a file, after any decompression."""

    name: str
    path: Path
    compression: str | None  # "gzip" or "zip"

    @contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """Open the file, and turn any failure to read it into a `RatefitError`."""
        try:
            with ExitStack() as stack:
                if self.compression == "zip":
                    archive = stack.enter_context(zipfile.ZipFile(self.path))
                    yield stack.enter_context(archive.open(self._only_member(archive)))
                else:
                    opener = gzip.open if self.compression else open
                    yield cast(IO[bytes], stack.enter_context(opener(self.path, "rb")))
        except (OSError, EOFError, zlib.error, zipfile.BadZipFile, RuntimeError) as error:
            raise RatefitError(
                f"{self.name}: the file is damaged, cut short or locked ({error}).\nCopy or export it again."
            ) from None

    def blocks(self) -> Iterator[bytes]:
        """Yield the bytes in blocks of `CHUNK_BYTES`, and raise as soon as they pass the limit on unpacked size."""
        with self.open() as file:
            size = 0
            while block := file.read(CHUNK_BYTES):
                size += len(block)
                check_unpacked_size(self.name, self.path, size)
                yield block

    def _only_member(self, archive: zipfile.ZipFile) -> zipfile.ZipInfo:
        """Return the one file in a zip archive, not counting hidden files."""
        files = (member for member in archive.infolist() if not member.is_dir())
        members = [member for member in files if not member.filename.rpartition("/")[2].startswith(".")]
        if len(members) != 1:
            names = listed([member.filename for member in members]) or "none"
            raise RatefitError(
                f"{self.name}: an archive must hold exactly one data file, but this one holds {names}.\nUnpack it."
            )
        check_unpacked_size(self.name, self.path, members[0].file_size)
        return members[0]


def choose_encoding(stream: ByteStream, declared: str | None) -> str | None:
    """Return the encoding that the config or the file's first bytes give, or None if only the whole file can tell."""
    if declared:
        try:
            "a".encode(declared)
        except (LookupError, ValueError):
            raise reading_error(
                f"Unknown `encoding` {quoted(declared)}. Try utf-8, cp1252 or utf-16.", "encoding"
            ) from None
        return codecs.lookup(declared).name.removesuffix("-sig")
    with stream.open() as file:
        head = file.read(_SAMPLE_BYTES).rstrip(b"\0")
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    # In UTF-16, every second byte of Latin text is NUL.
    even_nuls = head[::2].count(0)
    odd_nuls = head[1::2].count(0)
    if abs(even_nuls - odd_nuls) > len(head) / 4:
        return "utf-16-be" if even_nuls > odd_nuls else "utf-16-le"
    return None


def text_chunks(stream: ByteStream, encoding: str, notices: list[Notice] | None = None) -> Iterator[TextChunk]:
    """Yield the file in chunks of about `CHUNK_BYTES`, each of which ends at the end of a row.

    Raise if the bytes are not in this encoding, if a line is too long, or if a run of NUL bytes interrupts the text.
    NUL bytes at the end of the file are dropped, and a notice of them is appended to `notices`.
    """
    decoder = codecs.getincrementaldecoder(encoding)()
    pending = b""  # Bytes that have been read but not yet yielded.
    first_line = 1  # The number of the first line in `pending`.
    trailing_nuls = 0
    for block in chain(stream.blocks(), [b""]):
        try:
            block = _to_utf8(block, encoding, decoder)
        except UnicodeError as error:
            bad_line = first_line + count_lines(pending + block[: getattr(error, "start", 0)])
            raise _encoding_error(stream.name, bad_line, encoding) from None
        if trailing_nuls or b"\0" in block:
            block, trailing_nuls = _withhold_trailing_nuls(block, trailing_nuls)
            if _NUL_RUN in block:
                raise _nul_run_error(stream.name, pending, first_line, block)
        pending += block
        if len(pending) >= CHUNK_BYTES:
            _check_line_lengths(stream.name, pending, first_line)
            cut = _last_row_end(pending)
            chunk, pending = pending[:cut], pending[cut:]
            yield TextChunk(chunk, first_line)
            first_line += count_lines(chunk)
    if pending:
        _check_line_lengths(stream.name, pending, first_line)
        yield TextChunk(pending, first_line)
    if trailing_nuls and notices is not None:
        message = (
            f"{stream.name} ends in {counted(trailing_nuls, 'NUL byte')} after its last record, which can mean that "
            "the copy is incomplete. Check the number of records."
        )
        notices.append(notice("nul-padding", message))


def not_text_error(name: str) -> RatefitError:
    return reading_error(
        f"{name}: this is not a text, Excel, Parquet, SAS, SPSS or Stata file.\n"
        f"Export it as CSV; if it is text, set `encoding`{under_section()}.",
        "encoding",
    )


def is_binary(head: bytes) -> bool:
    """Return whether more than 1 in 200 of a file's first bytes are control characters that text does not have."""
    sample = head[:_SAMPLE_BYTES]
    return len(re.findall(rb"[\x01-\x08\x0e-\x19]", sample)) > len(sample) / 200


def has_mixed_encodings(stream: ByteStream) -> bool:
    """Return whether a file that is not UTF-8 throughout has some characters, other than ASCII, in UTF-8."""
    return any(not block.decode("utf-8", "ignore").isascii() for block in stream.blocks())


def count_lines(chunk: bytes) -> int:
    """Return the number of line ends, each of which may be LF, CR or CR LF."""
    line_feeds = int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
    if b"\r" not in chunk:
        return line_feeds
    return line_feeds + chunk.count(b"\r") - chunk.count(b"\r\n")


def _to_utf8(block: bytes, encoding: str, decoder: codecs.IncrementalDecoder) -> bytes:
    """Return a block in UTF-8, or raise `UnicodeError`. An empty block marks the end of the file."""
    if encoding != "utf-8":
        return decoder.decode(block, final=not block).encode()
    unfinished_character, _ = decoder.getstate()
    if unfinished_character or not block.isascii():
        decoder.decode(block, final=not block)  # The bytes are decoded only to validate them.
    return block


def _encoding_error(name: str, line: int, encoding: str) -> RatefitError:
    error_type = NotUtf8Error if encoding == "utf-8" else RatefitError
    return error_type(
        f"{name}, line {line}: these bytes are not {encoding} text.\n"
        f"Set `encoding`{under_section()} (cp1252, cp1250, utf-16, ...), or save the file as UTF-8."
    )


def _withhold_trailing_nuls(block: bytes, withheld_nuls: int) -> tuple[bytes, int]:
    """Return a block without the NUL bytes at its end, and the number of NUL bytes that are now withheld.

    If this block has text, the NUL bytes withheld from earlier blocks did not end the file. They are put back at the
    start of the block, up to the length of `_NUL_RUN`.
    """
    if not block.strip(b"\0\r\n\x1a"):
        return b"", withheld_nuls + block.count(0)
    text = block.rstrip(b"\0")
    if block.rstrip(b"\r\n\x1a").endswith(_NUL_RUN):
        text = block.rstrip(b"\r\n\x1a").rstrip(b"\0")
    return _NUL_RUN[:withheld_nuls] + text, block.count(0, len(text))


def _nul_run_error(name: str, pending: bytes, first_line: int, block: bytes) -> RatefitError:
    """Return the error for a run of NUL bytes in `block`. The text `pending` precedes it, from `first_line` on."""
    lines_before = count_lines(pending + block[: block.find(_NUL_RUN)])
    if first_line == 1 and (is_binary(block) or not lines_before):
        return not_text_error(name)
    return RatefitError(
        f"{name}, line {first_line + lines_before}: there is a run of NUL bytes where text should be, so records may "
        "have been lost.\nCopy or export the file again."
    )


def _check_line_lengths(name: str, text: bytes, first_line: int) -> None:
    """Raise if any line is longer than the limit."""
    newline = b"\n" if b"\n" in text else b"\r"
    start = 0
    while start + limits.LINE_BYTES < len(text):
        end = text.rfind(newline, start, start + limits.LINE_BYTES + 1)
        if end < 0:
            raise RatefitError(
                f"{name}, line {first_line + count_lines(text[:start])}: a line is limited to "
                f"{limits.LINE_BYTES:,} bytes. Is this a delimited text file?"
            )
        start = end + 1


def _last_row_end(text: bytes) -> int:
    """Return the offset just after the last line end that lies outside quotes.

    A line end lies outside quotes if an even number of quotes precede it. One unbalanced quote upsets that count, so
    the search goes back only a short way, and then falls back on the last line end of any kind.
    """
    newline = b"\n" if b"\n" in text else b"\r"
    last_line_end = text.rfind(newline, 0, len(text) - 1) + 1
    cut = last_line_end
    quotes_before = text.count(b'"', 0, cut) if b'"' in text else 0
    while quotes_before % 2 and cut > max(last_line_end - _MAX_QUOTE_SEARCH_BYTES, 0):
        previous_line_end = text.rfind(newline, 0, cut - 1) + 1
        quotes_before -= text.count(b'"', previous_line_end, cut)
        cut = previous_line_end
    return last_line_end if quotes_before % 2 or not cut else cut
