"""Delimited text. A tidy chunk goes through pyarrow; any other through Python's csv, which can count its lines."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ratefit import limits
from ratefit.errors import RatefitError, counted, quoted, reading_error
from ratefit.io.cells import BLANK_LINES_REASON, NON_DATA_LINES_REASON, CellBlock, CellDefect, RowLocations
from ratefit.io.layout import clean_header, find_header, is_furniture, number_positions, subheadings
from ratefit.io.parse.numbers import IMPLIED_POINT, UNKNOWN_MARK, infer_decimal_mark, is_number
from ratefit.io.source import SAMPLE_ROWS, ColumnPositions, TableSource
from ratefit.io.spec import DataSpec
from ratefit.io.text.streams import (
    NotUtf8,
    Stream,
    choose_encoding,
    count_lines,
    is_binary,
    mixes_encodings,
    not_text,
    text_chunks,
)
from ratefit.notices import notice
from ratefit.wording import under_section

_SEPARATORS = (",", ";", "\t", "|")
_SPELT = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "pipe": "|", "space": " "}
_IDENTIFIER = r"id|key|index|pol|n[or]\b|num"
_WRAPS = 100  # lines over which a header's titles may be wrapped
_TEXT = pa.dictionary(pa.int32(), pa.string())

csv.field_size_limit(max(csv.field_size_limit(), limits.LINE_BYTES))


class Span(NamedTuple):
    offset: int
    length: int
    line: int


class DelimitedSource(TableSource):
    has_types = False

    def __init__(self, stream: Stream, spec: DataSpec, wanted: Sequence[str] | None) -> None:
        super().__init__(stream.name)
        self.stream = stream
        head, tail, tail_line = self._scan(spec.encoding, spec.fallback.encoding if spec.fallback else None)
        if "\0" in head and (is_binary(head.encode()) or "\0" in head.splitlines()[0]):
            raise not_text(self.name)
        self._find_layout(head, spec, wanted)
        self._find_end(tail, tail_line, spec.footer_rows or 0)
        self.decimal = IMPLIED_POINT if self.separator == "," else UNKNOWN_MARK
        self.detected_settings = {"format": "text", "compression": stream.packing, "encoding": self.encoding}
        self.detected_settings |= {"separator": self.separator, "header_row": self._header_line}

    def _scan(self, declared: str | None, fallback: str | None) -> tuple[str, str, int]:
        """One pass that checks the encoding and maps the chunks. Returns the text at each end."""
        self.encoding = choose_encoding(self.stream, declared) or ""
        if self.encoding:
            return self._map_chunks()
        try:
            self.encoding = "utf-8"
            return self._map_chunks()
        except NotUtf8:
            if mixes_encodings(self.stream):
                raise
        self.encoding = fallback if fallback and not fallback.lower().startswith("utf") else "cp1252"
        self.notices.append(
            notice(
                "encoding-guessed",
                f"{self.name} is not UTF-8, and was read as {self.encoding}. If accents look wrong, set `encoding`.",
            )
        )
        return self._map_chunks()

    def _map_chunks(self) -> tuple[str, str, int]:
        self._spans: list[Span] = []
        head, tail, offset, end = b"", b"", 0, 1
        for chunk, line in text_chunks(self.stream, self.encoding, self.notices):
            self._spans.append(Span(offset, len(chunk), line))
            offset += len(chunk)
            head, tail = head or chunk[: 2**18], (tail + chunk[-(2**18) :])[-(2**18) :]
        if self._spans:
            end = line + count_lines(chunk)
        return head.decode(errors="ignore").lstrip("\ufeff"), tail.decode(errors="ignore"), end - count_lines(tail)

    def _find_layout(self, head: str, spec: DataSpec, wanted: Sequence[str] | None) -> None:
        announced = re.match(r'"?sep=(.)"?[\r\n]', head, re.IGNORECASE)
        given = _SPELT.get(spec.separator or "", spec.separator) or (announced[1] if announced else None)
        if given is not None and (len(given.encode()) != 1 or given in '"\r\n\0'):
            raise reading_error(
                f"{self.name}: `separator` must be one character, or `tab`; not {quoted(given)}.", "separator"
            )
        lines = list(islice(io.StringIO(head, newline=""), SAMPLE_ROWS))
        skip = spec.header_row - 1 if spec.header_row else int(bool(announced))

        def trial(separator: str) -> tuple[tuple[int, int], str, int]:
            starts = range(len(lines))[skip : skip + (1 if spec.header_row else 300)]
            rows = [_row_at(lines, start, separator) for start in starts]
            index, score = find_header(rows, wanted)
            if separator == " " and not given and len({len(row) for row in rows[index + 1 :] if len(row) > 3}) > 1:
                score = (0, 0)  # these are the spaces of ordinary text
            return score, separator, skip + index

        best = max(map(trial, [given] if given else _SEPARATORS), key=lambda each: each[0])
        if not given and best[0][1] <= 1 and (spaced := trial(" "))[0][not wanted] > max(best[0][not wanted], 1):
            best = spaced
        _, self.separator, index = best
        found = list(_rows("".join(lines[index:]), self.separator, index + 1, strict=False))
        self.header = clean_header(found[0][2]) if found else []
        if not self.header:
            where = f"line {spec.header_row} is empty; check `header_row`" if spec.header_row else "the file is empty"
            keys = ["header_row"] if spec.header_row else []
            raise reading_error(f"{self.name}: there is no header and no rows: {where}.", *keys)
        self._titles, self._header_line, self._first_line = self.header, index + 1, found[0][1] + 1
        below = [each for each in found[1:] if "".join(each[2]).strip() and not is_furniture(each[2], self.header)]
        if self._has_row_names(lines[index], [(lines[first - 1], row) for first, _, row in below[:200][:-1] or below]):
            self.header = ["", *self.header]
        more = subheadings([row for _, _, row in below[:50]], self.header) if wanted is not None else 0
        for first, last, row in below[:more]:
            self._passed_over(f"line {first}", row)
            self._first_line = last + 1
        if not more and found[1:] and len(self.header) > 1 and is_furniture(found[1][2]):
            self._first_line = found[1][1] + 1
        self.sample = [row for _, _, row in below[more:]]
        self._spaced_quotes = f'{self.separator} "' in head

    def _has_row_names(self, header_line: str, rows: list[tuple[str, list[str]]]) -> bool:
        """R's `write.table` starts each row with a name that has no title. Any other extra cell is a fault."""
        names = [row[0] for _, row in rows]
        if not rows or len(set(names)) < len(names) or not any(row[-1].strip() for _, row in rows):
            return False
        if any(len(row) != len(self.header) + 1 for _, row in rows):
            return False
        if header_line.lstrip().startswith('"') and all(line.startswith('"') for line, _ in rows):
            return True
        counted_up = len(names) > 2 and names == [str(number + 1) for number in range(len(names))]
        return counted_up and self.separator != "," and not re.search(_IDENTIFIER, self.header[0], re.IGNORECASE)

    def _find_end(self, tail: str, tail_line: int, footer_rows: int) -> None:
        lines = list(enumerate(io.StringIO(tail, newline=""), tail_line))
        blank = f' \t\r\n\x1a"{self.separator}'
        filled = [(n, line) for n, line in lines if n >= self._first_line and line.strip(blank)]
        kept = filled[: max(len(filled) - footer_rows, 0)]
        self._last_line = filled[len(kept)][0] - 1 if len(kept) < len(filled) else None
        while kept and is_furniture(_split(kept[-1][1], self.separator)):
            kept.pop()
        if kept:
            number, line = kept[-1]
            self.last_row = (f"{self.name}, line {number}", _split(line, self.separator))
            self.is_unterminated = not line.endswith(("\n", "\r", "\x1a"))

    def detect_decimal_mark(self, positions: Sequence[int]) -> None:
        super().detect_decimal_mark(positions)
        columns = {str(position): position for position in positions}
        if self.decimal == UNKNOWN_MARK and columns:
            for cells in self.read(None, columns):
                texts = (text for name in columns for text in cells.labels(name).texts.to_pylist())
                if mark := infer_decimal_mark(text for text in texts if not text.isdigit()):
                    self.decimal = mark
                    return

    def pieces(self) -> Sequence[Span | None]:
        return self._spans if self.encoding == "utf-8" and not self.stream.packing else [None]

    def read(self, piece: Span | None, columns: ColumnPositions) -> Iterator[CellBlock]:
        for chunk, line in text_chunks(self.stream, self.encoding) if piece is None else [self._load(piece)]:
            if line < self._first_line:
                chunk, line = _after_lines(chunk, self._first_line - line), self._first_line
            if self._last_line is not None:
                chunk = chunk[: len(chunk) - len(_after_lines(chunk, max(self._last_line + 1 - line, 0)))]
            chunk = chunk.removesuffix(b"\x1a")
            if chunk:
                table = self._parse_tidy(chunk, columns)
                place = RowLocations(self.name, "line", line)
                cells = (
                    self._parse_untidy(chunk, line, columns) if table is None else CellBlock(table, place, self.decimal)
                )
                if b"\0" in chunk:
                    cells = replace(
                        cells,
                        defects={name: {CellDefect.NUL: cells.labels(name).rows_matching(r"\x00")} for name in columns},
                    )
                yield cells

    def _load(self, span: Span) -> tuple[bytes, int]:
        with self.stream.open() as file:
            file.seek(span.offset)
            return file.read(span.length), span.line

    def _parse_tidy(self, chunk: bytes, columns: ColumnPositions) -> pa.Table | None:
        """The table, if every line is one whole, non-blank row."""
        if self._spaced_quotes or (b'"' in chunk and chunk.count(b'"') % 2):
            return None
        names = [str(position) for position in range(len(self.header))]
        used = sorted({names[position] for position in columns.values()})
        try:
            table = pa.csv.read_csv(
                pa.BufferReader(chunk),
                pa.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(chunk) + 1),
                pa.csv.ParseOptions(delimiter=self.separator, newlines_in_values=True),
                pa.csv.ConvertOptions(include_columns=used, column_types=dict.fromkeys(used, _TEXT), check_utf8=False),
            )
        except pa.ArrowInvalid:
            return None
        if table.num_rows != count_lines(chunk) + (not chunk.endswith((b"\n", b"\r"))):
            return None
        if all(pc.any(pc.equal(pc.utf8_trim_whitespace(c.chunk(0).dictionary), "")).as_py() for c in table.columns):
            return None
        if all(self._has_title(table[name].chunk(0).dictionary, int(name)) for name in used):
            return None
        return pa.table({name: table[names[position]] for name, position in columns.items()})

    def _has_title(self, texts: pa.Array, position: int) -> bool:
        """Files that were joined end to end have their header again."""
        return bool(pc.any(pc.match_substring(texts, self.header[position])).as_py())

    def _parse_untidy(self, chunk: bytes, line: int, columns: ColumnPositions) -> CellBlock:
        width = len(self.header)
        rows, numbers, ragged, blank, furniture = [], [], [], 0, 0
        numeric = number_positions(self.sample, width)
        try:
            for first, last, row in _rows(chunk.decode(), self.separator, line, strict=True):
                if last > first and _holds_rows(row, self.separator, width, numeric):
                    raise _OpenQuote(first)
                if not "".join(row).strip():
                    blank += 1
                elif (len(row) != width or _may_be_furniture(row, self._titles)) and is_furniture(row, self._titles):
                    furniture += 1
                elif len(row) < width or "".join(row[width:]).strip():
                    ragged.append((first, row))
                else:
                    rows.append(row)
                    numbers.append(first)
        except _OpenQuote as error:
            raise RatefitError(
                f"{self.name}, line {error.args[0]}: a quote opens here and swallows the rows after it.\n"
                'Close it, or write a quote inside a quoted cell twice ("").'
            ) from None
        if ragged:
            first, row = ragged[0]
            advice = (
                f"The line may be cut off, or be a note: mend it, or set `footer_rows`{under_section()} if it "
                "ends the file."
                if len(row) < width
                else f"Quote cells that hold the separator, or set `separator` and `header_row`{under_section()}."
            )
            keys = ["footer_rows"] if len(row) < width else ["separator", "header_row"]
            raise reading_error(
                f"{self.name}, line {first}: {counted(len(row), 'cell')} where the header has {width}: "
                f"{quoted(self.separator.join(row))} ({counted(len(ragged), 'such row')}).\n{advice}",
                *keys,
            )
        table = {name: pa.array([row[position] for row in rows], _TEXT) for name, position in columns.items()}
        place = RowLocations(self.name, "line", np.array(numbers))
        return CellBlock(
            pa.table(table), place, self.decimal, {BLANK_LINES_REASON: blank, NON_DATA_LINES_REASON: furniture}
        )


class _OpenQuote(Exception):
    pass


def _rows(text: str, separator: str, line: int, strict: bool) -> Iterator[tuple[int, int, list[str]]]:
    """Each row with its first and last line."""
    exhausted = False

    def lines() -> Iterator[str]:
        nonlocal exhausted
        yield from io.StringIO(text, newline="")
        exhausted = True

    reader, first = csv.reader(lines(), delimiter=separator, skipinitialspace=True), line
    try:
        for row in reader:
            # The reader asks for a line beyond the last only from inside a quote.
            if exhausted and strict:
                raise _OpenQuote(first)
            yield first, line + reader.line_num - 1, row
            first = line + reader.line_num
    except csv.Error:
        raise _OpenQuote(first) from None


def _split(line: str, separator: str) -> list[str]:
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def _row_at(lines: Sequence[str], start: int, separator: str) -> list[str]:
    """It runs on only where its quotes close properly, so that a stray one in a title cannot swallow the header."""
    if lines[start].count('"') % 2:
        with suppress(csv.Error):
            return next(csv.reader(lines[start : start + _WRAPS], delimiter=separator, strict=True))
    return _split(lines[start], separator)


def _may_be_furniture(row: list[str], titles: list[str]) -> bool:
    """A quick test, for a row of the full width."""
    return titles[-1] in row[-1] or "--" in row[-1] or "==" in row[-1]


def _holds_rows(row: list[str], separator: str, width: int, numeric: list[int]) -> bool:
    """Whether two lines of one row are each a record, with numbers where the other records have theirs."""

    def is_record(line: str) -> bool:
        cells = line.split(separator)
        if len(cells) < width or not numeric:
            return len(cells) == width
        parts = (cells[:width], cells[-width:])
        return any(sum(is_number(part[at]) for at in numeric) >= len(numeric) / 2 for part in parts)

    return sum(map(is_record, re.split(r"\r\n?|\n", separator.join(row)))) > 1


def _after_lines(chunk: bytes, lines: int) -> bytes:
    if not lines:
        return chunk
    end = next(islice(re.finditer(rb"\r\n|\n|\r", chunk), lines - 1, None), None)
    return chunk[end.end() :] if end else b""
