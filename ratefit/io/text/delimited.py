"""This module reads delimited text, such as CSV, and fixed-width text once separators have been put into it.

A chunk in which every line is one complete record is parsed by pyarrow. Any other chunk is parsed by Python's `csv`,
which is slower but can give the line number of each row.
"""

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ratefit.errors import RatefitError, counted, quoted, reading_error
from ratefit.io.cells import BLANK_LINES_REASON, NON_DATA_LINES_REASON, CellBlock, CellDefect, RowLocations
from ratefit.io.layout import (
    SUBHEADER_SAMPLE_ROWS,
    clean_header,
    count_subheader_rows,
    is_non_data_line,
    numeric_positions,
)
from ratefit.io.parse.numbers import IMPLIED_POINT, UNKNOWN_MARK, infer_decimal_mark
from ratefit.io.source import SAMPLE_ROWS, ColumnPositions, LastRow, TableSource
from ratefit.io.spec import DataSpec
from ratefit.io.text.fixed_width import FIELD_SEPARATOR, FixedColumns, find_fixed_columns
from ratefit.io.text.rows import UnclosedQuoteError, spans_several_records, split_line, split_rows
from ratefit.io.text.separator import detect_separator
from ratefit.io.text.streams import (
    ByteStream,
    NotUtf8Error,
    TextChunk,
    choose_encoding,
    count_lines,
    has_mixed_encodings,
    is_binary,
    not_text_error,
    text_chunks,
)
from ratefit.notices import notice
from ratefit.wording import under_section

_END_BYTES = 2**18  # The header and the footer are looked for in this much of each end of the file.
_ROW_NAME_SAMPLE_ROWS = 200
_IDENTIFIER_TITLE = re.compile(r"id|key|index|pol|n[or]\b|num", re.IGNORECASE)
_ENCODED_TEXT = pa.dictionary(pa.int32(), pa.string())


class ChunkSpan(NamedTuple):
    """The position of a chunk in an uncompressed UTF-8 file, in bytes, and the number of its first line."""

    offset: int
    length: int
    first_line: int


class _FileEnds(NamedTuple):
    """The text at the start and at the end of a file."""

    head: str
    tail: str
    tail_first_line: int


class _TextRow(NamedTuple):
    """A row's cells, and the lines that it covers."""

    first_line: int
    last_line: int
    cells: list[str]


class DelimitedSource(TableSource):
    """A delimited text file, which may be compressed."""

    has_types = False

    def __init__(self, stream: ByteStream, spec: DataSpec, expected_columns: Sequence[str] | None) -> None:
        super().__init__(stream.name)
        self.stream = stream
        head, tail, tail_first_line = self._detect_encoding_and_scan(spec)
        if "\0" in head and (is_binary(head.encode()) or "\0" in head.splitlines()[0]):
            raise not_text_error(self.name)
        lines = list(islice(io.StringIO(head, newline=""), SAMPLE_ROWS))
        self._fixed_columns = find_fixed_columns(lines, spec)
        if self._fixed_columns:
            # Only the records are checked against the columns, when they are read.
            unchecked_columns = FixedColumns(self._fixed_columns.starts)
            lines = [unchecked_columns.separate(self.name, line, 1) for line in lines]
            tail = unchecked_columns.separate(self.name, tail, tail_first_line)
            spec = replace(
                spec, separator=FIELD_SEPARATOR, header_row=spec.header_row or self._fixed_columns.header_line
            )
        self.separator, header_index, _ = detect_separator(self.name, lines, spec, expected_columns)
        self._has_spaces_before_quotes = f'{self.separator} "' in head
        if isinstance(spec.widths, dict):
            header_row, rows_below = self._declare_header(list(spec.widths), lines, spec.header_row or 0)
        else:
            header_row, rows_below = self._read_header(lines, header_index, spec.header_row)
        self._find_first_record(lines, header_row, rows_below, has_header=expected_columns is not None)
        self._find_last_record(tail, tail_first_line, spec.footer_rows or 0)
        self.decimal = IMPLIED_POINT if self.separator == "," else UNKNOWN_MARK
        self.detected_settings = {
            "format": "text",
            "compression": stream.compression,
            "encoding": self.encoding,
            "separator": self.separator,
            "header_row": header_row.first_line,
        }
        if self._fixed_columns:
            self.detected_settings |= {"separator": None, "column_starts": list(self._fixed_columns.starts)}

    def _detect_encoding_and_scan(self, spec: DataSpec) -> _FileEnds:
        """Set the encoding, and scan the file in it. If nothing gives the encoding, try UTF-8 and then a code page."""
        self.encoding = choose_encoding(self.stream, spec.encoding) or ""
        if self.encoding:
            return self._scan_chunks()
        try:
            self.encoding = "utf-8"
            return self._scan_chunks()
        except NotUtf8Error:
            if has_mixed_encodings(self.stream):
                raise
        fallback = spec.fallback.encoding if spec.fallback else None
        self.encoding = fallback if fallback and not fallback.lower().startswith("utf") else "cp1252"
        message = f"{self.name} is not UTF-8, and was read as {self.encoding}. If accents look wrong, set `encoding`."
        self.notices.append(notice("encoding-guessed", message))
        return self._scan_chunks()

    def _scan_chunks(self) -> _FileEnds:
        """Return the text at each end of the file, from one pass that checks the encoding and records each chunk."""
        self._spans: list[ChunkSpan] = []
        head = tail = b""
        offset = 0
        for chunk, first_line in text_chunks(self.stream, self.encoding, self.notices):
            self._spans.append(ChunkSpan(offset, len(chunk), first_line))
            offset += len(chunk)
            head = head or chunk[:_END_BYTES]
            tail = (tail + chunk[-_END_BYTES:])[-_END_BYTES:]
        line_at_end = first_line + count_lines(chunk) if self._spans else 1
        return _FileEnds(
            head.decode(errors="ignore").lstrip("\ufeff"), tail.decode(errors="ignore"), line_at_end - count_lines(tail)
        )

    def _read_header(
        self, lines: list[str], header_index: int, declared_line: int | None
    ) -> tuple[_TextRow, list[_TextRow]]:
        """Set the header, and return its row and the rows below it in these lines. Raise if the header is empty."""
        text = "".join(lines[header_index:])
        rows = list(map(_TextRow._make, split_rows(text, self.separator, header_index + 1, strict=False)))
        self.header = clean_header(rows[0].cells) if rows else []
        if not self.header:
            finding = f"{self.name}: there is no header and no rows"
            if declared_line:
                raise reading_error(f"{finding}: line {declared_line} is empty; check `header_row`.", "header_row")
            raise reading_error(f"{finding}: the file is empty.")
        self._written_header = self.header  # Unlike `header`, this never gains an entry for row names.
        return rows[0], rows[1:]

    def _declare_header(self, titles: list[str], lines: list[str], line: int) -> tuple[_TextRow, list[_TextRow]]:
        """Set these titles as the header, in place of any on `line`, and return its row and the rows below it."""
        self.header = self._written_header = titles
        rows = split_rows("".join(lines[line:]), self.separator, line + 1, strict=False)
        return _TextRow(line, line, titles), list(map(_TextRow._make, rows))

    def _find_first_record(
        self, lines: list[str], header_row: _TextRow, rows_below: list[_TextRow], has_header: bool
    ) -> None:
        """Set the first line of the records and the sample of them, and allow for a column of row names."""
        data_rows = [
            row for row in rows_below if "".join(row.cells).strip() and not is_non_data_line(row.cells, self.header)
        ]
        # The last row is left out if there are others, since the end of these lines may have cut it short.
        if self._has_row_names(lines, header_row, data_rows[:_ROW_NAME_SAMPLE_ROWS][:-1] or data_rows):
            self.header = ["", *self.header]
        first_rows = [row.cells for row in data_rows[:SUBHEADER_SAMPLE_ROWS]]
        subheader_count = count_subheader_rows(first_rows, self.header) if has_header else 0
        self._first_line = header_row.last_line + 1
        for row in data_rows[:subheader_count]:
            self._warn_of_subheader(f"line {row.first_line}", row.cells)
            self._first_line = row.last_line + 1
        if not subheader_count and rows_below and len(self.header) > 1 and is_non_data_line(rows_below[0].cells):
            self._first_line = rows_below[0].last_line + 1
        self.sample = [row.cells for row in data_rows[subheader_count:]]

    def _has_row_names(self, lines: list[str], header_row: _TextRow, rows: list[_TextRow]) -> bool:
        """Return whether each row starts with a name that has no title, as R's `write.table` writes it.

        The names must be distinct, and either be quoted like the header or count up from 1. Any other extra cell is a
        fault.
        """
        names = [row.cells[0] for row in rows]
        if not rows or len(set(names)) < len(names) or not any(row.cells[-1].strip() for row in rows):
            return False
        if any(len(row.cells) != len(self.header) + 1 for row in rows):
            return False
        is_header_quoted = lines[header_row.first_line - 1].lstrip().startswith('"')
        if is_header_quoted and all(lines[row.first_line - 1].startswith('"') for row in rows):
            return True
        are_row_numbers = len(names) > 2 and names == [str(index + 1) for index in range(len(names))]
        return are_row_numbers and self.separator != "," and not _IDENTIFIER_TITLE.search(self.header[0])

    def _find_last_record(self, tail: str, tail_first_line: int, footer_rows: int) -> None:
        """Set the last line before the footer (None if there is no footer), and keep the last record for checking."""
        blank_characters = f' \t\r\n\x1a"{self.separator}'
        filled_lines = {
            number: line
            for number, line in enumerate(io.StringIO(tail, newline=""), tail_first_line)
            if number >= self._first_line and line.strip(blank_characters)
        }
        line_numbers = list(filled_lines)
        footer_start = max(len(line_numbers) - footer_rows, 0)
        self._last_line = line_numbers[footer_start] - 1 if footer_start < len(line_numbers) else None
        for number in reversed(line_numbers[:footer_start]):
            cells = split_line(filled_lines[number], self.separator)
            if not is_non_data_line(cells):
                self.last_row = LastRow(f"{self.name}, line {number}", cells)
                self.is_unterminated = not filled_lines[number].endswith(("\n", "\r", "\x1a"))
                return

    def detect_decimal_mark(self, positions: Sequence[int]) -> None:
        """Set `decimal` from the sample if possible, and otherwise from the first block that implies a mark."""
        super().detect_decimal_mark(positions)
        columns = {str(position): position for position in positions}
        if self.decimal != UNKNOWN_MARK or not columns:
            return
        for cells in self.read(None, columns):
            texts = (text for name in columns for text in cells.labels(name).texts.to_pylist())
            if mark := infer_decimal_mark(text for text in texts if not text.isdigit()):
                self.decimal = mark
                return

    def pieces(self) -> Sequence[ChunkSpan | None]:
        """Return the chunks of an uncompressed UTF-8 file. Any other file is one piece, None, read from its start."""
        return self._spans if self.encoding == "utf-8" and not self.stream.compression else [None]

    def read(self, piece: ChunkSpan | None, columns: ColumnPositions) -> Iterator[CellBlock]:
        chunks = text_chunks(self.stream, self.encoding) if piece is None else [self._read_span(piece)]
        for content, first_line in map(self._trim_header_and_footer, chunks):
            if self._fixed_columns:
                content = self._fixed_columns.separate(
                    self.name, content.decode().lstrip("\ufeff"), first_line
                ).encode()
            if content:
                yield self._parse_chunk(content, first_line, columns)

    def _read_span(self, span: ChunkSpan) -> TextChunk:
        with self.stream.open() as file:
            file.seek(span.offset)
            return TextChunk(file.read(span.length), span.first_line)

    def _trim_header_and_footer(self, chunk: TextChunk) -> TextChunk:
        """Return the part of a chunk that lies between the header and the footer, which may be empty."""
        content, first_line = chunk
        if first_line < self._first_line:
            content = _skip_lines(content, self._first_line - first_line)
            first_line = self._first_line
        if self._last_line is not None:
            footer = _skip_lines(content, max(self._last_line + 1 - first_line, 0))
            content = content[: len(content) - len(footer)]
        return TextChunk(content.removesuffix(b"\x1a"), first_line)  # 0x1A is the end-of-file mark of DOS.

    def _parse_chunk(self, content: bytes, first_line: int, columns: ColumnPositions) -> CellBlock:
        """Return a chunk's records, with any cell that holds a NUL byte marked as a defect."""
        table = self._parse_with_pyarrow(content, columns)
        if table is None:
            cells = self._parse_row_by_row(content, first_line, columns)
        else:
            cells = CellBlock(table, RowLocations(self.name, "line", first_line), self.decimal)
        if b"\0" not in content:
            return cells
        defects = {name: {CellDefect.NUL: cells.labels(name).rows_matching(r"\x00")} for name in columns}
        return replace(cells, defects=defects)

    def _parse_with_pyarrow(self, content: bytes, columns: ColumnPositions) -> pa.Table | None:
        """Return a chunk's table, or None unless every line is certainly one complete record."""
        has_unbalanced_quotes = b'"' in content and content.count(b'"') % 2
        if self._has_spaces_before_quotes or has_unbalanced_quotes:
            return None
        names = [str(position) for position in range(len(self.header))]
        used_names = sorted({names[position] for position in columns.values()})
        column_types = dict.fromkeys(used_names, _ENCODED_TEXT)
        try:
            table = pa.csv.read_csv(
                pa.BufferReader(content),
                pa.csv.ReadOptions(column_names=names, use_threads=False, block_size=len(content) + 1),
                pa.csv.ParseOptions(delimiter=self.separator, newlines_in_values=True),
                pa.csv.ConvertOptions(include_columns=used_names, column_types=column_types, check_utf8=False),
            )
        except pa.ArrowInvalid:
            return None
        line_count = count_lines(content) + int(not content.endswith((b"\n", b"\r")))
        if table.num_rows != line_count:
            return None
        may_have_blank_row = all(_has_blank_text(column.chunk(0).dictionary) for column in table.columns)
        if may_have_blank_row:
            return None
        # Files that were joined end to end repeat their header.
        if all(_has_substring(table[name].chunk(0).dictionary, self.header[int(name)]) for name in used_names):
            return None
        return pa.table({name: table[names[position]] for name, position in columns.items()})

    def _parse_row_by_row(self, content: bytes, first_line: int, columns: ColumnPositions) -> CellBlock:
        """Return a chunk's records, with blank and non-data lines set aside. Raise if a row has the wrong width."""
        width, titles = len(self.header), self._written_header
        numeric = numeric_positions(self.sample, width)
        records, record_lines, ragged_rows = [], [], []
        blank_count = non_data_count = 0
        try:
            for start_line, end_line, row in split_rows(content.decode(), self.separator, first_line, strict=True):
                if end_line > start_line and spans_several_records(row, self.separator, width, numeric):
                    raise UnclosedQuoteError(start_line)
                if not "".join(row).strip():
                    blank_count += 1
                elif (len(row) != width or _may_be_non_data_line(row, titles)) and is_non_data_line(row, titles):
                    non_data_count += 1
                elif len(row) < width or "".join(row[width:]).strip():
                    ragged_rows.append(_TextRow(start_line, end_line, row))
                else:
                    records.append(row)
                    record_lines.append(start_line)
        except UnclosedQuoteError as error:
            raise RatefitError(
                f"{self.name}, line {error.line}: a quote opens here and is not closed, so the rows after it would be "
                'read as one cell.\nClose it, or write a quote inside a quoted cell twice ("").'
            ) from None
        if ragged_rows:
            raise self._ragged_rows_error(ragged_rows)
        arrays = {name: pa.array([row[column] for row in records], _ENCODED_TEXT) for name, column in columns.items()}
        locations = RowLocations(self.name, "line", np.array(record_lines))
        set_aside = {BLANK_LINES_REASON: blank_count, NON_DATA_LINES_REASON: non_data_count}
        return CellBlock(pa.table(arrays), locations, self.decimal, set_aside)

    def _ragged_rows_error(self, ragged_rows: list[_TextRow]) -> RatefitError:
        """Return the error for rows with fewer or more cells than the header, with a remedy for the first of them."""
        line, _, cells = ragged_rows[0]
        finding = (
            f"{self.name}, line {line}: {counted(len(cells), 'cell')} where the header has {len(self.header)}: "
            f"{quoted(self.separator.join(cells))} ({counted(len(ragged_rows), 'such row')})."
        )
        if len(cells) < len(self.header):
            advice = (
                f"The line may be cut off, or be a note. Correct it, or set `footer_rows`{under_section()} if it "
                "ends the file."
            )
            return reading_error(f"{finding}\n{advice}", "footer_rows")
        advice = f"Quote cells that hold the separator, or set `separator` and `header_row`{under_section()}."
        return reading_error(f"{finding}\n{advice}", "separator", "header_row")


def _has_blank_text(texts: pa.Array) -> bool:
    return bool(pc.any(pc.equal(pc.utf8_trim_whitespace(texts), "")).as_py())


def _has_substring(texts: pa.Array, substring: str) -> bool:
    return bool(pc.any(pc.match_substring(texts, substring)).as_py())


def _may_be_non_data_line(row: list[str], titles: list[str]) -> bool:
    """Return whether a full-width row could be a repeated header or a ruled line, by a quick look at its last cell."""
    return titles[-1] in row[-1] or "--" in row[-1] or "==" in row[-1]


def _skip_lines(content: bytes, line_count: int) -> bytes:
    """Return what follows the first `line_count` line ends."""
    if not line_count:
        return content
    line_end = next(islice(re.finditer(rb"\r\n|\n|\r", content), line_count - 1, None), None)
    return content[line_end.end() :] if line_end else b""
