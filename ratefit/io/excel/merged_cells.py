"""This module finds the merged cells of .ods and .xlsb sheets, which the library calamine does not report."""

import posixpath
import struct
import zipfile
from collections.abc import Iterator
from typing import NamedTuple
from xml.etree import ElementTree

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
# These are the numbers of the records BrtBundleSh and BrtMergeCell in Microsoft's specification, [MS-XLSB].
_SHEET_RECORD, _MERGE_RECORD = 156, 176


class MergedRows(NamedTuple):
    """The first and last row of a merged cell, and its first column. All count from 0."""

    top: int
    bottom: int
    column: int


def find_merged_rows(archive: zipfile.ZipFile, sheet_name: str) -> list[MergedRows]:
    """Return the merged cells of a sheet in an .ods or .xlsb file."""
    if "content.xml" in archive.namelist():
        return list(_merged_in_ods(archive, sheet_name))
    return list(_merged_in_xlsb(archive, sheet_name))


def _merged_in_ods(archive: zipfile.ZipFile, sheet_name: str) -> Iterator[MergedRows]:
    """Yield the cells that span several rows. The format writes a run of equal rows or cells once, with a count."""
    if b"number-rows-spanned" not in archive.read("content.xml"):
        return
    is_in_sheet, row = False, 0
    with archive.open("content.xml") as content:
        for event, element in ElementTree.iterparse(content, ("start", "end")):
            if event == "start" and element.tag == f"{_TABLE}table":
                is_in_sheet, row = element.get(f"{_TABLE}name") == sheet_name, 0
            elif event == "end" and element.tag == f"{_TABLE}table-row":
                column = 0
                for cell in element if is_in_sheet else ():
                    if (row_count := int(cell.get(f"{_TABLE}number-rows-spanned", 1))) > 1:
                        yield MergedRows(row, row + row_count - 1, column)
                    column += int(cell.get(f"{_TABLE}number-columns-repeated", 1))
                row += int(element.get(f"{_TABLE}number-rows-repeated", 1))
                element.clear()


def _merged_in_xlsb(archive: zipfile.ZipFile, sheet_name: str) -> Iterator[MergedRows]:
    """Yield the merged cells from the sheet's binary part, which the workbook names through a link."""
    link_ids = {}
    for number, body in _records(archive.read("xl/workbook.bin")):
        if number == _SHEET_RECORD:
            link_id, offset = _read_wide_text(body, 8)  # The text follows the sheet's state and its number.
            link_ids[_read_wide_text(body, offset)[0]] = link_id
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.bin.rels"))
    target = next(link.attrib["Target"] for link in links if link.get("Id") == link_ids[sheet_name])
    for number, body in _records(archive.read(posixpath.normpath(posixpath.join("/xl", target))[1:])):
        if number == _MERGE_RECORD:
            yield MergedRows(*struct.unpack_from("<III", body))


def _records(part: bytes) -> Iterator[tuple[int, bytes]]:
    """Yield the number and the body of each record in a binary part."""
    offset = 0
    while offset < len(part):
        number, offset = _read_short_integer(part, offset)
        size, offset = _read_short_integer(part, offset)
        yield number, part[offset : offset + size]
        offset += size


def _read_short_integer(part: bytes, offset: int) -> tuple[int, int]:
    """Return an integer that is stored seven bits to a byte, lowest first, and the offset that follows it."""
    value = shift = 0
    while part[offset] & 0x80:
        value |= (part[offset] & 0x7F) << shift
        shift += 7
        offset += 1
    return value | part[offset] << shift, offset + 1


def _read_wide_text(body: bytes, offset: int) -> tuple[str, int]:
    """Return a text that is stored as its length and its UTF-16 characters, and the offset that follows it."""
    (length,) = struct.unpack_from("<I", body, offset)
    stop = offset + 4 + 2 * length
    return body[offset + 4 : stop].decode("utf-16-le"), stop
