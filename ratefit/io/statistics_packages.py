"""This module reads the data files of SAS, SPSS and Stata through pyreadstat, with their dates and value labels.

A value label is the text that a package shows for a stored code, such as "North" for 1.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ratefit import limits
from ratefit.arrays import Array
from ratefit.errors import RatefitError, reading_error
from ratefit.io.cells import CellBlock
from ratefit.io.columnar import DataFrameSource
from ratefit.io.layout import MISSING_VALUE_WORDS
from ratefit.io.source import ColumnPositions
from ratefit.io.spec import DataSpec
from ratefit.values import plain_number
from ratefit.wording import under_section


class PackageFormat(NamedTuple):
    """A file format of a statistics package."""

    title: str
    suffix: str  # pyreadstat's reader is named after it
    signature: bytes  # a regular expression for the file's first bytes


_FORMATS = (
    PackageFormat("SAS", "sas7bdat", rb"\0{12}\xc2\xea\x81\x60"),
    PackageFormat("SAS transport", "xport", rb"HEADER RECORD\*{7}LIB"),
    PackageFormat("SPSS", "sav", rb"\$FL[23]"),
    PackageFormat("SPSS portable", "por", rb".{0,200}SPSS PORT FILE"),
    PackageFormat("Stata", "dta", rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01"),
)
_MISSING_LABEL = re.compile(r"(?i)unknown|missing|not (known|stated|applicable|available)|don.t know|refused|no answer")


def find_package_format(head: bytes) -> PackageFormat | None:
    """Return the format that a file's first bytes show, or None if they are not those of a statistics package."""
    return next((candidate for candidate in _FORMATS if re.match(candidate.signature, head, re.DOTALL)), None)


class StatisticsPackageSource(DataFrameSource):
    """A SAS, SPSS or Stata file, which is loaded whole.

    A column in which most values have a label holds those labels, and is categorical. Its codes are still used wherever
    the config asks for numbers. In any other column, a code that is labelled as unknown becomes a missing value.
    """

    def __init__(self, name: str, path: Path, package_format: PackageFormat, spec: DataSpec) -> None:
        self._arguments = (name, path, package_format, spec)
        frame, value_labels = _read_file(name, path, package_format, spec.encoding)
        frame = frame.iloc[: max(len(frame) - (spec.footer_rows or 0), 0)].copy()
        self._codes_by_position: dict[int, Array] = {}
        for position, title in enumerate(frame.columns):
            if title in value_labels:
                frame[title] = self._apply_labels(position, frame[title], value_labels[title])
        super().__init__(frame, name)
        self.detected_settings = {"format": package_format.suffix}

    def __reduce__(self) -> tuple[Any, ...]:
        # The cells are not sent to a worker, which loads the file for itself.
        return type(self), self._arguments, {"decimal": self.decimal}

    def _apply_labels(self, position: int, column: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
        """Return a column with its value labels applied as the class describes, and keep any codes that they hide."""
        codes = column.dropna().unique()
        missing_codes = [code for code in codes if code in labels and _means_missing(labels[code])]
        labelled_codes = [code for code in codes if code in labels and code not in missing_codes]
        if 2 * len(labelled_codes) <= len(codes) - len(missing_codes):
            return column.mask(column.isin(missing_codes))
        if pd.api.types.is_numeric_dtype(column):
            self._codes_by_position[position] = column.mask(column.isin(missing_codes)).to_numpy(float)
        texts = {code: labels.get(code) or (code if isinstance(code, str) else plain_number(code)) for code in codes}
        return column.map(texts).astype("category")

    def read(self, piece: slice, columns: ColumnPositions) -> Iterator[CellBlock]:
        codes = self._codes_by_position
        labelled_numbers = {name: codes[position][piece] for name, position in columns.items() if position in codes}
        for cells in super().read(piece, columns):
            yield replace(cells, labelled_numbers=labelled_numbers)


def _means_missing(label: str) -> bool:
    # "None" is left out, because as a value label it is a true answer, such as no deductible.
    return label.casefold() in MISSING_VALUE_WORDS - {"none"} or bool(_MISSING_LABEL.fullmatch(label))


def _read_file(
    name: str, path: Path, package_format: PackageFormat, encoding: str | None
) -> tuple[pd.DataFrame, Mapping[str, Mapping[Any, str]]]:
    """Return a file's rows, and the value labels of each column that has some. Raise if it is too large or damaged."""
    import pyreadstat

    read = getattr(pyreadstat, f"read_{package_format.suffix}")
    options = {"encoding": encoding} if encoding and package_format.suffix != "por" else {}
    try:
        _, metadata = read(str(path), metadataonly=True, **options)
        _check_size(name, (metadata.number_rows or 0) * metadata.number_columns)
        # Some formats do not declare their rows, so the reading itself stops just past the limit.
        frame, metadata = read(
            str(path), row_limit=limits.SHEET_CELLS // max(metadata.number_columns, 1) + 1, **options
        )
        _check_size(name, frame.size)
        label_sets = metadata.value_labels
        if package_format.suffix == "sas7bdat" and (catalog := _find_sas_catalog(path)):
            label_sets = pyreadstat.read_sas7bcat(str(catalog), **options)[1].value_labels
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, ValueError, OverflowError, LookupError) as error:
        raise reading_error(
            f"{name}: this {package_format.title} file cannot be read ({error}).\nIf its text is in another encoding, "
            f"set `encoding`{under_section()}. Otherwise export it again, or as CSV.",
            "encoding",
        ) from None
    set_names = metadata.variable_to_label
    return frame, {title: label_sets[set_name] for title, set_name in set_names.items() if set_name in label_sets}


def _check_size(name: str, cell_count: int) -> None:
    if cell_count > limits.SHEET_CELLS:
        raise RatefitError(
            f"{name}: it has more than the limit of {limits.SHEET_CELLS:,} cells.\nExport it as Parquet or CSV."
        )


def _find_sas_catalog(path: Path) -> Path | None:
    """Return the catalog beside a SAS file, in which SAS keeps the value labels, or None if there is none."""
    candidates = (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat"))
    return next(filter(Path.is_file, candidates), None)
