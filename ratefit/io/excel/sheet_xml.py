"""This module reads from the XML of an .xlsx sheet what the workbook library, calamine, does not report.

That is the sheet's error values, its formulas with their stored results, and its true size.
"""

import html
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree

_CHUNK_BYTES = 2**22
_PREAMBLE_BYTES = 4096  # A sheet declares its size near the start of its XML.

_NAMESPACE_PREFIX = rb"(?:\w+:)?"
_CELL = re.compile(
    rb"<%bc\b(?P<attributes>[^>]*)(?<!/)>(?P<content>.*?)</%bc>" % (_NAMESPACE_PREFIX, _NAMESPACE_PREFIX), re.DOTALL
)
_ROW_OR_CELL = re.compile(
    rb"<%b(?:row\b(?P<row>[^>]*)>|c\b(?P<attributes>[^>]*?)(?:/>|>(?P<content>.*?)</%bc>))"
    % (_NAMESPACE_PREFIX, _NAMESPACE_PREFIX),
    re.DOTALL,
)
_ROW_NUMBER = re.compile(rb'\br="(\d+)"')
_ADDRESS = re.compile(rb'\br="(?P<column>[A-Z]+)(?P<row>\d+)"')
_DECLARED_LAST_CELL = re.compile(rb'dimension ref="[A-Z]+\d+:(?P<column>[A-Z]+)(?P<row>\d+)"')
_FORMULA = re.compile(rb"<%bf(?: [^>]*)?(?:/>|>(?P<text>[^<]*))" % _NAMESPACE_PREFIX)
_STORED_VALUE = re.compile(rb"<%bv>(?P<text>[^<]+)" % _NAMESPACE_PREFIX)
_ERROR_TYPE = b't="e"'
_TEXT_RESULT_TYPE = b't="str"'
_NO_STORED_VALUE = (b"v/>", b"v />", b"<v></", b"</f></c>")  # Programs write an absent result in these ways.


class FormulaOrErrorCell(NamedTuple):
    """A cell with a formula, an error value, or both. Rows and columns count from 0."""

    row: int
    column: int
    error: str | None
    formula: str | None
    stored_value: str | None


def column_index(letters: str) -> int:
    """Return the index of a spreadsheet column from its letters: A is 0, and AA is 26."""
    return sum((ord(letter) - ord("A") + 1) * 26**power for power, letter in enumerate(reversed(letters))) - 1


class SheetXml:
    """The XML of one sheet of a zipped workbook. If the workbook is not .xlsx, the methods find nothing."""

    def __init__(self, archive: zipfile.ZipFile, sheet_name: str) -> None:
        self._archive = archive
        self._member: str | None = None  # The sheet's path in the archive.
        self.is_written_by_script = False
        if "xl/workbook.xml" not in archive.namelist():
            return
        workbook = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        sheet = next(sheet for sheet in workbook.iterfind(".//{*}sheet") if sheet.get("name") == sheet_name)
        link_id = next(value for key, value in sheet.items() if key.endswith("}id"))
        target = next(link.attrib["Target"] for link in links if link.get("Id") == link_id)
        self._member = posixpath.normpath(posixpath.join("/xl", target))[1:]
        # A program that cannot calculate formulas asks the first spreadsheet that opens the file to do so.
        self.is_written_by_script = any(
            settings.get("fullCalcOnLoad") in ("1", "true") for settings in workbook.iterfind("{*}calcPr")
        )

    def last_cell_if_too_large(self, max_cells: int) -> str | None:
        """Return the bottom right corner of the cells with values, such as "CV900", if they span over `max_cells`.

        The cells are searched only if the size that the sheet declares is too large.
        """
        if self._member is None:
            return None
        with self._archive.open(self._member) as file:
            declared = _DECLARED_LAST_CELL.search(file.read(_PREAMBLE_BYTES))
        if not declared or _cells_spanned(declared["column"].decode(), int(declared["row"])) <= max_cells:
            return None
        last_column, last_row = "A", 1
        for chunk in self._chunks():
            for cell in _CELL.finditer(chunk):
                address = _ADDRESS.search(cell["attributes"]) if cell["content"] else None
                if address:
                    last_column = max(last_column, address["column"].decode(), key=column_index)
                    last_row = max(last_row, int(address["row"]))
        return f"{last_column}{last_row}" if _cells_spanned(last_column, last_row) > max_cells else None

    def formula_and_error_cells(self) -> list[FormulaOrErrorCell]:
        """Return the cells with an error value or a formula. Formulas that a spreadsheet calculated may be left out."""
        cells = []
        for chunk in filter(self._may_have_defects, self._chunks()):
            for attributes, content in _CELL.findall(chunk):
                if not _is_formula_or_error(attributes, content):
                    continue
                if not (address := _ADDRESS.search(attributes)):
                    return list(self._cells_by_counting())
                row, column = int(address["row"]) - 1, column_index(address["column"].decode())
                cells.append(_describe_cell(row, column, attributes, content))
        return cells

    def _cells_by_counting(self) -> Iterator[FormulaOrErrorCell]:
        """Yield the same cells from a sheet without addresses, in which a row or cell follows the one before it."""
        row = column = -1
        for chunk in self._chunks():
            for element in _ROW_OR_CELL.finditer(chunk):
                if element["row"] is not None:
                    number = _ROW_NUMBER.search(element["row"])
                    row, column = int(number[1]) - 1 if number else row + 1, -1
                    continue
                attributes, content = element["attributes"], element["content"] or b""
                address = _ADDRESS.search(attributes)
                column = column_index(address["column"].decode()) if address else column + 1
                if _is_formula_or_error(attributes, content):
                    yield _describe_cell(row, column, attributes, content)

    def _may_have_defects(self, chunk: bytes) -> bool:
        """Return whether a chunk could hold an error value or an uncalculated formula, by a quick search."""
        if _ERROR_TYPE in chunk:
            return True
        has_formula = b"f>" in chunk
        return has_formula and (self.is_written_by_script or any(marker in chunk for marker in _NO_STORED_VALUE))

    def _chunks(self) -> Iterator[bytes]:
        """Yield the XML in chunks that end at the end of a row, so that no cell is split between two."""
        if not self._member:
            return
        with self._archive.open(self._member) as file:
            pending = b""
            while block := file.read(_CHUNK_BYTES):
                pending += block
                end = pending.rfind(b"row>") + len(b"row>") if b"row>" in pending else 0
                yield pending[:end]
                pending = pending[end:]


def _is_formula_or_error(attributes: bytes, content: bytes) -> bool:
    return _ERROR_TYPE in attributes or bool(_FORMULA.search(content))


def _describe_cell(row: int, column: int, attributes: bytes, content: bytes) -> FormulaOrErrorCell:
    formula = _FORMULA.search(content)
    stored_value = _stored_value(attributes, content)
    return FormulaOrErrorCell(
        row,
        column,
        error=(stored_value or "#N/A") if _ERROR_TYPE in attributes else None,
        formula=html.unescape((formula["text"] or b"").decode()) if formula else None,
        stored_value=stored_value,
    )


def _cells_spanned(last_column: str, last_row: int) -> int:
    return (column_index(last_column) + 1) * last_row


def _stored_value(attributes: bytes, content: bytes) -> str | None:
    """Return the result that is stored in a cell, or None if there is none."""
    if value := _STORED_VALUE.search(content):
        return value["text"].decode()
    return "" if _TEXT_RESULT_TYPE in attributes else None  # A formula's true result may be empty text.
