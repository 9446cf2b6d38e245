from typing import Any

_WHOLE = ("claims", "years", "level", "levels", "down", "up", "cap", "policies")
_TWO_PLACES = ("exposure", "premium_index", "amount", "excess", "cost", "old_premium", "new_premium")


class Styles:
    def __init__(self, book: Any) -> None:
        add, entry = book.add_format, {"bg_color": "#FFF8DC", "border": 1, "align": "right"}
        self.title = add({"bold": True, "font_size": 13})
        self.bold = add({"bold": True})
        heading = {"bold": True, "font_color": "white", "bg_color": "#0072B2"}
        self.text_heading = add(heading | {"indent": 1})
        self.number_heading = add(heading | {"align": "right", "indent": 2})  # clear of the filter's button
        self.warning = add({"font_color": "#A04000", "text_wrap": True, "valign": "top"})
        self.fact = add({"num_format": "#,##0.000000", "align": "right"})
        self.result = add({"num_format": "#,##0.000000", "align": "right", "bold": True, "bg_color": "#E3F0F8"})
        # In a text cell, a choice such as 01 or =1+1 stays as it is.
        self.label_entry = add(entry | {"num_format": "@"})
        self.number_entry = add(entry)
        self.date_entry = add(entry | {"num_format": "yyyy-mm-dd"})
        self._text = add({"num_format": "@", "indent": 1})
        self._change = add({"num_format": "+0.0%;-0.0%;0.0%"})
        self._numbers = {n: add({"num_format": f"#,##0.{'0' * n}".rstrip(".")}) for n in (0, 2, 4)}

    def for_column(self, name: str, kind: str) -> Any:
        if kind not in "iuf":
            return self._text
        if name == "change":
            return self._change
        whole = kind != "f" or name in _WHOLE or name.startswith("after_")
        return self._numbers[0 if whole else 2 if name in _TWO_PLACES else 4]
