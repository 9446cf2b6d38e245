"""This module collects the common table expressions (CTEs) of the exported SQL, and gives each a name.

The first CTE, `risks`, has each distinct combination of the input columns as text, in the columns c1, c2 and so on. A
chain of *stages* then joins the look-ups to it. Several stages are needed because SQLite allows only 64 joins in a
query. Within a stage, the risk has the alias `r`.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from ratefit.export.sql_cells import cell_as_text, comment, read_column_query
from ratefit.plan.columns import InputColumn

_MAX_JOINS_PER_STAGE = 40
_READ_AS_WORDS = {
    "text": "as text, without the spaces around it",
    "number": "as a number (x), which is NULL if it cannot be read",
    "date": "as a date in years (x), which is NULL if it cannot be read",
    "year": "as a date, and take its year (x)",
    "month": "as a date, and take its month (x)",
}


class JoinedValues(NamedTuple):
    """What one rate table, offset or condition gives for the risk `r`."""

    joins: list[str]  # the JOIN clauses that the expressions need
    expressions: list[str]  # the value, and then any drifts


class QueryBuilder:
    """The CTEs of the exported SQL, in the order in which they were added.

    Attributes:
        aliases: The name in `risks` of each input column.
        ctes: The text of each CTE, with its comment.
        last_stage: The CTE that has the risks with all the values that have been joined so far.
    """

    def __init__(self, columns: Iterable[str]) -> None:
        self.aliases = {column: f"c{number}" for number, column in enumerate(dict.fromkeys(columns), 1)}
        cells = ",\n    ".join(f"{cell_as_text(column)} AS {alias}" for column, alias in self.aliases.items())
        self.ctes = [f"risks AS MATERIALIZED (\n  SELECT DISTINCT\n    {cells}\n  FROM policies AS p\n)"]
        self.last_stage = "risks"
        self._names: dict[tuple[str, ...], str] = {}  # by the CTE's query and columns

    def add(self, stem: str, comments: Sequence[str], query: str, columns: Sequence[str] = ()) -> str:
        """Add a CTE unless an identical one exists, and return its name, which is `stem` and a number."""
        identity = (query, *columns)
        if identity not in self._names:
            name = f"{stem}_{len(self._names) + 1}"
            self._names[identity] = name
            column_list = f" ({', '.join(columns)})" if columns else ""
            self.ctes.append(
                "\n".join([*map(comment, comments), f"{name}{column_list} AS MATERIALIZED (\n  {query}\n)"])
            )
        return self._names[identity]

    def add_values(self, stem: str, comments: Sequence[str], columns: list[str], rows: Iterable[Iterable[str]]) -> str:
        """Add a CTE of constant rows, each given as SQL literals, and return its name."""
        return self.add(stem, comments, "VALUES\n  " + ",\n  ".join(f"({', '.join(row)})" for row in rows), columns)

    def read_column(self, input_column: InputColumn) -> str:
        """Add the CTE that reads each distinct cell of a column, as `read_column_query` describes. Return its name."""
        description = f"Read the column {input_column.column} {_READ_AS_WORDS[input_column.read_as]}."
        return self.add("read", [description], read_column_query(input_column, self.aliases[input_column.column]))

    def join_on_cell(self, cte: str, input_column: InputColumn) -> str:
        """Return the clause that joins a CTE with a row for each distinct cell of a column to the risk `r`."""
        return f"LEFT JOIN {cte} ON {cte}.cell = r.{self.aliases[input_column.column]}"

    def add_stages(self, description: str, operands: Sequence[JoinedValues], operators: Sequence[str]) -> list[str]:
        """Add stages that combine the i-th expression of all the operands by the i-th operator, which is * or +.

        For each operator, return the SQL that applies the result to whatever is written before it, such as
        " * f3_0 * f9_0" for two stages. That SQL is empty if there are no operands.
        """
        suffixes = ["" for _ in operators]
        for batch in _batches_by_join_count(operands):
            selected = ["r.*"]
            for position, operator in enumerate(operators):
                name = f"f{len(self._names)}_{position}"
                combined = f"\n    {operator} ".join(operand.expressions[position] for operand in batch)
                selected.append(f"{combined} AS {name}")
                suffixes[position] += f" {operator} {name}"
            select_list = ",\n    ".join(selected)
            joins = "\n  ".join(dict.fromkeys(join for operand in batch for join in operand.joins))
            query = f"SELECT {select_list}\n  FROM {self.last_stage} AS r\n  {joins}"
            self.last_stage = self.add("stage", [description], query)
        return suffixes


def _batches_by_join_count(operands: Sequence[JoinedValues]) -> list[list[JoinedValues]]:
    """Split the operands, in order, into batches that each fit in one stage."""
    batches: list[list[JoinedValues]] = []
    for operand in operands:
        if not batches or sum(len(member.joins) for member in (*batches[-1], operand)) > _MAX_JOINS_PER_STAGE:
            batches.append([])
        batches[-1].append(operand)
    return batches
