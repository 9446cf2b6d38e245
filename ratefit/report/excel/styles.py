"""The cell formats of the workbook."""

from typing import Any

import pandas as pd

from ratefit.report.tables.formats import is_in_year_range, is_year_column

_WHOLE_NUMBER_COLUMNS = ("claims", "years", "level", "levels", "down", "up", "cap", "policies")
_TWO_DECIMAL_COLUMNS = (
    "exposure",
    "premium_index",
    "amount",
    "excess",
    "cost",
    "old_premium",
    "new_premium",
    "premium_moved",
    "charged",
    "rerated",
)
_EXHIBIT_FORMATS = {
    **dict.fromkeys(("on_level_factor", "premium_trend_factor", "development_factor", "loss_trend_factor"), "0.0000"),
    "time": "0.00",
    "pure_premium": "#,##0.00",
    "loss_ratio": "0.00%",
}


class Styles:
    """The formats of one workbook, each of which XlsxWriter must register with that workbook."""

    def __init__(self, workbook: Any) -> None:
        add_format = workbook.add_format
        self.title = add_format({"bold": True, "font_size": 13})
        self.bold = add_format({"bold": True})
        self.paragraph = add_format({"text_wrap": True, "valign": "top"})
        self.warning = add_format({"font_color": "#A04000", "text_wrap": True, "valign": "top"})

        heading = {"bold": True, "font_color": "white", "bg_color": "#0072B2"}
        self.text_heading = add_format(heading | {"indent": 1})
        self.number_heading = add_format(heading | {"align": "right", "indent": 2})  # clear of the filter's button

        figure = {"num_format": "#,##0.000000", "align": "right"}
        self.figure = add_format(figure)
        self.result = add_format(figure | {"bold": True, "bg_color": "#E3F0F8"})
        self.plain_number = add_format({"align": "right"})  # with no separator or trailing zeros, as a year needs

        entry = {"bg_color": "#FFF8DC", "border": 1, "align": "right"}
        # In a text cell, a choice such as 01 or =1+1 stays as it is.
        self.label_entry = add_format(entry | {"num_format": "@"})
        self.number_entry = add_format(entry)
        self.date_entry = add_format(entry | {"num_format": "yyyy-mm-dd"})

        self.change_result = add_format({"num_format": "+0.00%;-0.00%;0.00%", "bold": True, "bg_color": "#E3F0F8"})
        self._exhibit = {
            (number_format, is_entry): add_format((entry if is_entry else {}) | {"num_format": number_format})
            for number_format in dict.fromkeys([*_EXHIBIT_FORMATS.values(), "#,##0"])
            for is_entry in (False, True)
        }

        self._text = add_format({"num_format": "@", "indent": 1})
        self._change = add_format({"num_format": "+0.0%;-0.0%;0.0%"})
        self._whole_number = add_format({"num_format": "#,##0"})
        self._two_decimals = add_format({"num_format": "#,##0.00"})
        self._four_decimals = add_format({"num_format": "#,##0.0000"})

    def for_exhibit(self, column: str, *, is_entry: bool) -> Any:
        """Return the format of a cell of the indication, which is an entry or else a formula."""
        return self._exhibit[_EXHIBIT_FORMATS.get(column, "#,##0"), is_entry]

    def for_column(self, name: str, values: "pd.Series[Any]") -> Any:
        """Return the format of a table's column, from its name and its values."""
        if values.dtype.kind not in "iuf":
            return self._text
        if name == "change":
            return self._change
        if is_in_year_range(values.min()) and is_in_year_range(values.max()) and is_year_column(name):
            return self.plain_number
        if values.dtype.kind != "f" or name in _WHOLE_NUMBER_COLUMNS or name.startswith("after_"):
            return self._whole_number
        return self._two_decimals if name in _TWO_DECIMAL_COLUMNS else self._four_decimals
