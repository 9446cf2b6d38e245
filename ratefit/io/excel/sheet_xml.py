"""What the workbook library does not tell of an .xlsx sheet: its error values, stale formulas and true size."""

import html
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree

_CHUNK_BYTES = 2**22
_TAG = rb"(?:\w+:)?"
_ADDRESS = rb'\br="([A-Z]+)(\d+)"'
_CELL = re.compile(rb"<%bc ([^>]*)(?<!/)>(.*?)</%bc>" % (_TAG, _TAG), re.DOTALL)
_FORMULA = re.compile(rb"<%bf(?: [^>]*)?(?:/>|>([^<]*))" % _TAG)
_VALUE = re.compile(rb"<%bv>([^<]+)" % _TAG)
_SIGNS_OF_TROUBLE = (b't="e"', b"v/>", b"v />", b"<v></", b"</f></c>")


class Special(NamedTuple):
    """A cell with an error value or a formula. Rows and columns count from 0."""

    row: int
    column: int
    error: str | None
    formula: str | None
    value: str | None  # the result that was stored with it


def column_number(letters: str) -> int:
    return sum((ord(letter) - 64) * 26**power for power, letter in enumerate(reversed(letters))) - 1


class SheetXml:
    def __init__(self, archive: zipfile.ZipFile, sheet: str) -> None:
        self.archive, self.part = archive, None
        if "xl/workbook.xml" not in archive.namelist():
            return
        book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
        links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        own = next(each for each in book.iterfind(".//{*}sheet") if each.get("name") == sheet)
        link = next(value for key, value in own.items() if key.endswith("}id"))
        target = next(each.attrib["Target"] for each in links if each.get("Id") == link)
        self.part = posixpath.normpath(posixpath.join("/xl", target))[1:]
        # A program that cannot calculate asks the first spreadsheet that opens the file to do so.
        self.scripted = any(each.get("fullCalcOnLoad") in ("1", "true") for each in book.iterfind("{*}calcPr"))

    def corner(self, most_cells: int) -> str | None:
        """The far corner of the cells with values, if they span more than this many."""
        if self.part is None:
            return None
        with self.archive.open(self.part) as file:
            declared = re.search(rb'dimension ref="[A-Z]+\d+:([A-Z]+)(\d+)"', file.read(4096))
        if not declared or (column_number(declared[1].decode()) + 1) * int(declared[2]) <= most_cells:
            return None
        letters, row = "A", 1
        for chunk in self._chunks():
            for cell in _CELL.finditer(chunk):
                if cell[2] and (address := re.search(_ADDRESS, cell[1])):
                    letters, row = max(letters, address[1].decode(), key=column_number), max(row, int(address[2]))
        return f"{letters}{row}" if (column_number(letters) + 1) * row > most_cells else None

    def specials(self) -> Iterator[Special]:
        """Formulas that a spreadsheet has calculated may be left out."""
        for chunk in self._chunks() if self.part else ():
            has_formula = b"f>" in chunk
            signs = _SIGNS_OF_TROUBLE[: None if has_formula else 1]
            if not (has_formula and self.scripted) and not any(sign in chunk for sign in signs):
                continue
            for attributes, content in _CELL.findall(chunk):
                formula, wrong = _FORMULA.search(content), b't="e"' in attributes
                if (formula or wrong) and (address := re.search(_ADDRESS, attributes)):
                    stored = _VALUE.search(content)
                    # A formula may rightly give empty text.
                    value = stored[1].decode() if stored else "" if b't="str"' in attributes else None
                    text = html.unescape((formula[1] or b"").decode()) if formula else None
                    row, column = int(address[2]) - 1, column_number(address[1].decode())
                    yield Special(row, column, (value or "#N/A") if wrong else None, text, value)

    def _chunks(self) -> Iterator[bytes]:
        """Each ends with a row."""
        with self.archive.open(self.part or "") as file:
            pending = b""
            while block := file.read(_CHUNK_BYTES):
                pending += block
                end = pending.rfind(b"row>") + 1
                yield pending[:end]
                pending = pending[end:]
