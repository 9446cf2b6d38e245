"""The rating variables of some rows, encoded: whole numbers are levels, and the rest are values."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ratefit.arrays import Array, group_rows
from ratefit.data.plan import Variable

UNSEEN = -1  # the code of a label that is not a level


@dataclass(frozen=True)
class Risks:
    """Rows with the same levels share a class, coded once."""

    classes: Array  # row -> class
    class_count: int
    codes: Mapping[str, Array]  # variable -> level of each class
    values: Mapping[str, Array]  # variable -> value of each row

    def __len__(self) -> int:
        return len(self.classes)

    @classmethod
    def of_rows(cls, size: int, columns: Mapping[str, Array]) -> "Risks":
        rows = cls.of_classes(size, columns)
        classes, first = group_rows(list(rows.codes.values()), size)
        return cls(classes, len(first), {name: code[first] for name, code in rows.codes.items()}, rows.values)

    @classmethod
    def of_classes(cls, size: int, columns: Mapping[str, Array]) -> "Risks":
        """Rows that are already one to a class."""
        codes = {name: column for name, column in columns.items() if column.dtype.kind == "i"}
        return cls(np.arange(size), size, codes, {name: columns[name] for name in columns if name not in codes})

    @property
    def names(self) -> list[str]:
        return [*self.codes, *self.values]

    def column(self, name: str) -> Array:
        return self.codes[name].take(self.classes) if name in self.codes else self.values[name]

    def take(self, rows: Array | slice) -> "Risks":
        values = {name: column[rows] for name, column in self.values.items()}
        classes = self.classes[rows]
        if 4 * len(classes) >= self.class_count:
            return Risks(classes, self.class_count, self.codes, values)
        return Risks.of_classes(len(classes), {name: code[classes] for name, code in self.codes.items()} | values)

    def completed(self, variables: Mapping[str, Variable]) -> "Risks":
        """With the controls that it lacks at their `price_at`."""
        return self.priced({name: each for name, each in variables.items() if name not in self.names})

    def priced(self, variables: Mapping[str, Variable]) -> "Risks":
        """With each control held at its `price_at`."""
        codes, values = dict(self.codes), dict(self.values)
        for name, variable in variables.items():
            if isinstance(variable.control, int):
                codes[name] = np.full(self.class_count, variable.control)
            elif variable.control is not None:
                values[name] = np.full(len(self), variable.control)
        return Risks(self.classes, self.class_count, codes, values)
