"""A rating system that knows nothing of ratefit: python rating_system.py TABLES POLICIES.csv prints each premium.

It follows an export's README.txt, with the standard library alone. A `key` is a row of index.csv, and a `part` is a row
of base.csv.
"""

import csv
import datetime
import functools
import math
import operator
import re
import sys
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

ORDERINGS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
VALUE_COLUMNS = {"product": "relativity", "sum": "addition", "zero share": "log_odds"}


class NoPremium(Exception):
    pass


class KeyMatch(NamedTuple):
    """How a policy's value for one key narrows down the rows of a table."""

    heading: str | None  # the table's column to match on, or None if every row matches
    label: str | None  # what that column must hold
    value: Any  # the policy's value, for a formula


@functools.cache
def read_table(name):
    path = Path(sys.argv[1], name)
    if not path.exists():
        return []
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@functools.cache
def parse(text, read_as):
    if read_as == "text":
        return re.sub(r"^(-?\d+)\.0$", r"\1", text).removesuffix(" 00:00:00")
    try:
        return float(text) if read_as == "number" else datetime.date.fromisoformat(text[:10])
    except ValueError:
        raise NoPremium from None


def read_value(policy, key, column_field="column"):
    """Return the policy's value for a key, or None for an empty cell."""
    text = policy[key[column_field]].strip()
    read_as = key["read_as"]
    if not text or parse(text, "text") in (key.get("missing") or "").split("|"):
        return None
    value = parse(text, read_as)
    if key.get("least"):
        value = max(value, parse(key["least"], read_as))
    if key.get("most"):
        value = min(value, parse(key["most"], read_as))
    return getattr(value, read_as) if read_as in ("year", "month") else value


@functools.cache
def labels_by_value(table, heading, read_as):
    read_label_as = "number" if read_as in ("year", "month") else read_as
    labels = {}
    for row in read_table(table):
        label = row[heading]
        is_special = not label or label.startswith("(")
        labels[label if is_special else parse(label, read_label_as)] = label
    return labels


def nearest_area(policy, areas):
    """Return the nearest area, or None if the policy has no coordinates or no area is within reach."""
    settings = areas[0]
    cells = [policy[settings[f"{axis}_column"]] for axis in "xy"]
    if not all(cells):
        return None
    location = [float(cell) * float(settings[f"{axis}_scale"]) for cell, axis in zip(cells, "xy", strict=True)]
    distance, area = min((math.dist(location, (float(row["x"]), float(row["y"]))), row["area"]) for row in areas)
    return area if distance <= float(settings["reach"]) else None


@functools.cache
def band_start(table, prefix, value, read_as):
    for row in read_table(table):
        low, high = row[f"{prefix}from"], row[f"{prefix}to"]
        if low and parse(low, read_as) <= value < parse(high, read_as):
            return low
    raise NoPremium


@functools.cache
def rows_by_labels(table, headings):
    return {tuple(row[heading] for heading in headings): row for row in read_table(table)}


def match_key(policy, key, is_only_key):
    value = read_value(policy, key)
    if value is None and key["empty"] == "no premium":
        raise NoPremium
    if key["match"] == "equal":
        return KeyMatch(key["key"], find_label(policy, key, value), value)
    if value is None:
        return KeyMatch(key["key"], "(empty)", value)
    prefix = "" if is_only_key else f"{key['key']}_"
    if f"{prefix}from" not in read_table(key["table"])[0]:
        return KeyMatch(None, None, value)
    return KeyMatch(f"{prefix}from", band_start(key["table"], prefix, value, key["read_as"]), value)


def find_label(policy, key, value):
    labels = labels_by_value(key.get("classes") or key["table"], key["key"], key["read_as"])
    label = "(empty)" if value is None and key["empty"] == "own row" else labels.get(value)
    if not label and key.get("areas"):
        label = nearest_area(policy, read_table(key["areas"]))
    label = label or "(any other)"
    if key.get("classes"):
        return rows_by_labels(key["classes"], (key["key"],)).get((label,), {}).get("class")
    return label


@functools.cache
def compile_formula(formula):
    return compile(formula.replace("^", "**"), "formula", "eval")


def look_up(policy, keys, columns):
    """Return the policy's figures from some columns of one table."""
    matches = [match_key(policy, key, len(keys) == 1) for key in keys]
    headings = tuple(match.heading for match in matches if match.heading)
    labels = tuple(match.label for match in matches if match.heading)
    row = rows_by_labels(keys[0]["table"], headings).get(labels)
    if not row or not row[columns[0]]:
        raise NoPremium
    symbols = {"exp": math.exp, "ln": math.log}
    for key, (_, _, value) in zip(keys, matches, strict=True):
        if key["match"] == "formula" and key["read_as"] == "date":
            value = 2000 + (value - datetime.date(2000, 1, 1)).days / 365.25
        symbols[key["key"]] = value
    return [eval(compile_formula(row.get(column) or "0"), symbols) for column in columns]


@functools.cache
def keys_by_table(peril, part_name):
    tables = defaultdict(list)
    for key in read_table("index.csv"):
        if (key["peril"], key["part"]) == (peril, part_name):
            tables[key["table"]].append(key)
    return list(tables.values())


def part_value(policy, part):
    combine = part["combine"]
    drift_columns = [name for name in part if name.startswith("drift_") and part[name]]
    rows = [[float(part[name]) for name in ("base", *drift_columns)]]
    for keys in keys_by_table(part["peril"], part["part"]):
        rows.append(look_up(policy, keys, [VALUE_COLUMNS[combine], *drift_columns]))
    values, *drifts_by_column = zip(*rows, strict=True)
    if any(abs(sum(drifts)) > 0.001 for drifts in drifts_by_column):
        if combine == "zero share" and sum(values) < float(part["floor"]):
            return 1.0
        raise NoPremium
    if combine == "product":
        return math.prod(values)
    if combine == "zero share":
        return 1 / (1 + math.exp(sum(values)))
    if sum(values) <= float(part["floor"]):
        raise NoPremium
    return sum(values)


def meets_condition(policy, rows):
    first = rows[0]
    value = read_value(policy, first)
    if first["operator"] not in ORDERINGS:
        listed = [parse(row["value"], first["read_as"]) for row in rows]
        is_listed = ("" if value is None else value) in listed
        return is_listed == (first["operator"] == "in")
    if first.get("other_column"):
        bound = read_value(policy, first, "other_column")
    else:
        bound = parse(first["value"], first["read_as"])
    return None not in (value, bound) and ORDERINGS[first["operator"]](value, bound)


def is_covered(policy, peril):
    rows_by_condition = defaultdict(list)
    for row in read_table("covers.csv"):
        if row["peril"] == peril:
            rows_by_condition[row["condition"]].append(row)
    return all(meets_condition(policy, rows) for rows in rows_by_condition.values())


def premium(policy):
    premium_by_peril = defaultdict(lambda: 1.0)
    try:
        for part in read_table("base.csv"):
            premium_by_peril[part["peril"]] *= part_value(policy, part) if is_covered(policy, part["peril"]) else 0
    except (NoPremium, ValueError):  # The log of a value that is not above 0 raises ValueError.
        return math.nan
    return sum(premium_by_peril.values())


if __name__ == "__main__":
    with Path(sys.argv[2]).open(encoding="utf-8", newline="") as policies:
        print(*map(premium, csv.DictReader(policies)))
