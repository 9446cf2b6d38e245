"""A rating system that knows nothing of ratefit: python rating_system.py TABLES POLICIES.csv prints each premium.

It follows an export's README.txt, with the standard library alone.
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

ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}


class Refused(Exception):
    pass


@functools.cache
def rows_of(name):
    if not (path := Path(sys.argv[1], name)).exists():
        return []
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


@functools.cache
def parsed(text, read_as):
    if read_as == "text":
        return re.sub(r"^(-?\d+)\.0$", r"\1", text).removesuffix(" 00:00:00")
    try:
        return float(text) if read_as == "number" else datetime.date.fromisoformat(text[:10])
    except ValueError:
        raise Refused from None


def read(policy, key, column="column"):
    """None for an empty cell."""
    text, kind = policy[key[column]].strip(), key["read_as"]
    if not text or parsed(text, "text") in (key.get("missing") or "").split("|"):
        return None
    value = parsed(text, kind)
    value = max(value, parsed(key["least"], kind)) if key.get("least") else value
    value = min(value, parsed(key["most"], kind)) if key.get("most") else value
    return getattr(value, kind) if kind in ("year", "month") else value


@functools.cache
def labels_of(name, heading, read_as):
    kind = "number" if read_as in ("year", "month") else read_as
    marked = {row[heading]: row[heading].startswith("(") for row in rows_of(name)}
    return {label if mark or not label else parsed(label, kind): label for label, mark in marked.items()}


def area_of(policy, areas):
    first = areas[0]
    cells = [policy[first[f"{axis}_column"]] for axis in "xy"]
    if all(cells):
        place = [float(cell) * float(first[f"{axis}_scale"]) for cell, axis in zip(cells, "xy", strict=True)]
        distance, area = min((math.dist(place, (float(row["x"]), float(row["y"]))), row["area"]) for row in areas)
        return area if distance <= float(first["reach"]) else None


@functools.cache
def band_of(name, prefix, value, read_as):
    for row in rows_of(name):
        low, high = row[f"{prefix}from"], row[f"{prefix}to"]
        if low and parsed(low, read_as) <= value < parsed(high, read_as):
            return low
    raise Refused


@functools.cache
def indexed(name, headings):
    return {tuple(row[each] for each in headings): row for row in rows_of(name)}


def pick(policy, key, alone):
    """A column of the table, and what it must hold; and the value."""
    value, name, prefix = read(policy, key), key["table"], "" if alone else f"{key['key']}_"
    if value is None and key["empty"] == "no premium":
        raise Refused
    if key["match"] != "equal":
        if value is None:
            return key["key"], "(empty)", value
        ranged = f"{prefix}from" in rows_of(name)[0]
        return (f"{prefix}from", band_of(name, prefix, value, key["read_as"]), value) if ranged else (None, None, value)
    labels = labels_of(key.get("classes") or name, key["key"], key["read_as"])
    label = "(empty)" if value is None and key["empty"] == "own row" else labels.get(value)
    label = label or (key.get("areas") and area_of(policy, rows_of(key["areas"]))) or "(any other)"
    if key.get("classes"):
        label = indexed(key["classes"], (key["key"],)).get((label,), {}).get("class")
    return key["key"], label, value


@functools.cache
def compiled(formula):
    return compile(formula.replace("^", "**"), "formula", "eval")


def figures(policy, keys, names):
    picked = [pick(policy, key, len(keys) == 1) for key in keys]
    headings, labels = ([each[at] for each in picked if each[0]] for at in (0, 1))
    row = indexed(keys[0]["table"], tuple(headings)).get(tuple(labels))
    if not row or not row[names[0]]:
        raise Refused
    values = {"exp": math.exp, "ln": math.log}
    for key, (*_, value) in zip(keys, picked, strict=True):
        dated = key["match"] == "formula" and key["read_as"] == "date"
        values[key["key"]] = 2000 + (value - datetime.date(2000, 1, 1)).days / 365.25 if dated else value
    return [eval(compiled(row.get(name) or "0"), values) for name in names]


@functools.cache
def tables_of(peril, part):
    tables = defaultdict(list)
    for key in rows_of("index.csv"):
        if (key["peril"], key["part"]) == (peril, part):
            tables[key["table"]].append(key)
    return list(tables.values())


def factor(policy, part):
    combine, drifts = part["combine"], [name for name in part if name.startswith("drift_") and part[name]]
    names = [{"product": "relativity", "sum": "addition"}.get(combine, "log_odds"), *drifts]
    found = [[float(part[name]) for name in ("base", *drifts)]]
    found += [figures(policy, keys, names) for keys in tables_of(part["peril"], part["part"])]
    values, *moved = zip(*found, strict=True)
    if any(abs(sum(each)) > 0.001 for each in moved):
        if combine == "zero share" and sum(values) < float(part["floor"]):
            return 1.0
        raise Refused
    if combine == "sum" and sum(values) <= float(part["floor"]):
        raise Refused
    return (
        math.prod(values)
        if combine == "product"
        else sum(values)
        if combine == "sum"
        else 1 / (1 + math.exp(sum(values)))
    )


def is_covered(policy, peril):
    conditions = defaultdict(list)
    for row in (each for each in rows_of("covers.csv") if each["peril"] == peril):
        conditions[row["condition"]].append(row)
    for first, *others in conditions.values():
        value = read(policy, first)
        if first["operator"] in ORDERS:
            bound = (
                read(policy, first, "other_column")
                if first.get("other_column")
                else parsed(first["value"], first["read_as"])
            )
            holds = None not in (value, bound) and ORDERS[first["operator"]](value, bound)
        else:
            listed = [parsed(each["value"], first["read_as"]) for each in (first, *others)]
            holds = (("" if value is None else value) in listed) == (first["operator"] == "in")
        if not holds:
            return False
    return True


def premium(policy):
    perils = defaultdict(lambda: 1.0)
    try:
        for part in rows_of("base.csv"):
            perils[part["peril"]] *= factor(policy, part) if is_covered(policy, part["peril"]) else 0
    except (Refused, ValueError):  # the second, for the log of what is not above 0
        return math.nan
    return sum(perils.values())


if __name__ == "__main__":
    with Path(sys.argv[2]).open(encoding="utf-8", newline="") as policies:
        print(*map(premium, csv.DictReader(policies)))
