from typing import Any

_WHOLE = ("claims", "years", "df")
_TWO_PLACES = ("exposure", "premium_index")


class Styles:
    def __init__(self, book: Any) -> None:
        add, entry = book.add_format, {"bg_color": "#FFF8DC", "border": 1, "align": "right"}
        self.title = add({"bold": True, "font_size": 13})
        self.bold = add({"bold": True})
        self.heading = add({"bold": True, "font_color": "white", "bg_color": "#0072B2"})
        self.warning = add({"font_color": "#A04000", "text_wrap": True, "valign": "top"})
        self.fact = add({"num_format": "#,##0.000000", "align": "right"})
        self.result = add({"num_format": "#,##0.000000", "align": "right", "bold": True, "bg_color": "#E3F0F8"})
        # In a text cell, a choice such as 01 or =1+1 stays as it is.
        self.label_entry = add(entry | {"num_format": "@"})
        self.number_entry = add(entry)
        self._text = add({"num_format": "@"})
        self._numbers = {
            places: add({"num_format": f"#,##0{'.' * bool(places)}{'0' * places}"}) for places in (0, 2, 4)
        }

    def for_column(self, name: str, kind: str) -> Any:
        if kind not in "iuf":
            return self._text
        return self._numbers[0 if kind != "f" or name in _WHOLE else 2 if name in _TWO_PLACES else 4]
