"""Blocks of checked, encoded records: what the engine works on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
import pandas as pd
import pyarrow as pa

from ratefit.arrays import Array, constant_array, group_rows, sum_by
from ratefit.data.costs import ClaimAmounts
from ratefit.errors import RatefitError, quoted

UNSEEN = -1  # the code of a label that is not a level


class MayBeControl(Protocol):
    @property
    def control_value(self) -> float | None:
        """The encoded value at which the variable is always priced, or None if it is rated."""


@dataclass(frozen=True)
class Covariates:
    """The rating variables of some rows: whole numbers are levels, and the rest are values.

    Rows with the same levels share a class, coded once.
    """

    classes: Array  # row -> class
    class_count: int
    codes: Mapping[str, Array]  # variable -> level of each class
    values: Mapping[str, Array]  # variable -> value of each row

    def __len__(self) -> int:
        return len(self.classes)

    @classmethod
    def from_rows(cls, size: int, columns: Mapping[str, Array]) -> "Covariates":
        rows = cls.from_classes(size, columns)
        classes, first = group_rows(list(rows.codes.values()), size)
        return cls(classes, len(first), {name: code[first] for name, code in rows.codes.items()}, rows.values)

    @classmethod
    def from_classes(cls, size: int, columns: Mapping[str, Array]) -> "Covariates":
        """Rows that are already one to a class."""
        codes = {name: column for name, column in columns.items() if column.dtype.kind == "i"}
        return cls(np.arange(size), size, codes, {name: columns[name] for name in columns if name not in codes})

    @property
    def names(self) -> list[str]:
        return [*self.codes, *self.values]

    def column(self, name: str) -> Array:
        return self.codes[name].take(self.classes) if name in self.codes else self.values[name]

    def take(self, rows: Array | slice) -> "Covariates":
        values = {name: column[rows] for name, column in self.values.items()}
        classes = self.classes[rows]
        if 4 * len(classes) >= self.class_count:
            return Covariates(classes, self.class_count, self.codes, values)
        return Covariates.from_classes(
            len(classes), {name: code[classes] for name, code in self.codes.items()} | values
        )

    def with_missing_controls(self, variables: Mapping[str, MayBeControl]) -> "Covariates":
        """With the controls that it lacks at their `price_at`."""
        return self.with_controls_fixed({name: each for name, each in variables.items() if name not in self.names})

    def with_controls_fixed(self, variables: Mapping[str, MayBeControl]) -> "Covariates":
        """With each control held at its `price_at`."""
        return self.with_fixed_values(
            {name: each.control_value for name, each in variables.items() if each.control_value is not None}
        )

    def with_fixed_values(self, encoded: Mapping[str, float]) -> "Covariates":
        """With each of some variables at one level or value."""
        codes, values = dict(self.codes), dict(self.values)
        for name, value in encoded.items():
            if isinstance(value, int):
                codes[name] = np.full(self.class_count, value)
            else:
                values[name] = np.full(len(self), value)
        return Covariates(self.classes, self.class_count, codes, values)


@dataclass(frozen=True)
class Records:
    response: Array  # a count of claims, or whatever else the family is a law of
    exposure: Array
    weight: Array
    offsets: Mapping[str, Array]
    covariates: Covariates
    policy: Array | None = None  # row -> policy, numbered within the block
    policy_ids: pa.Array | None = None
    claim_amounts: ClaimAmounts | None = None
    tag: Array | None = None

    def __len__(self) -> int:
        return len(self.response)

    def offset(self, column: str | None) -> Array | float:
        return self.offsets[column] if column else 1.0

    def exposure_with_offset(self, offset: str | None) -> Array:
        """What multiplies the rate to give a record's mean."""
        return self.exposure * self.offsets[offset] if offset else self.exposure

    def take(self, rows: Array) -> "Records":
        def part(column: Array) -> Array:
            return column[rows] if column.strides[0] or not len(column) else constant_array(column[0], len(rows))

        policy, ids = self.policy, self.policy_ids
        if policy is not None and ids is not None:
            policy, present = pd.factorize(policy[rows])
            ids = ids.take(present)
        offsets = {name: column[rows] for name, column in self.offsets.items()}
        costs = self.claim_amounts and self.claim_amounts.of_rows(rows, len(self))
        response, exposure, weight = map(part, (self.response, self.exposure, self.weight))
        tag = None if self.tag is None else self.tag[rows]
        return Records(response, exposure, weight, offsets, self.covariates.take(rows), policy, ids, costs, tag)

    def sum_by_unit(self, values: Array) -> Array:
        """Sums over the independent units: policies where there are any, else the rows themselves."""
        return values if self.policy is None else sum_by(self.policy, values, len(self.policy_ids or ()))

    def unit_weight(self) -> Array:
        if self.policy is None:
            return self.weight
        weight = np.zeros(len(self.policy_ids or ()))
        weight[self.policy] = self.weight
        return weight

    def digest(self) -> int:
        """A hash of the responses, exposures and weights that does not depend on the order of the rows."""
        mixed = np.zeros(len(self), dtype=np.uint64)
        for column in (self.response, self.exposure, self.weight):
            mixed ^= column.view(np.uint64)
            for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
                mixed ^= mixed >> np.uint64(31)
                mixed *= np.uint64(multiplier)
        return int(mixed.sum())

    def random_generator(self, seed: int) -> np.random.Generator:
        """This block's own stream, so that results do not depend on which thread draws first."""
        return np.random.default_rng([seed, self.digest()])


def with_policies(records: Records, ids: pa.Array) -> Records:
    coded = ids.dictionary_encode()
    return replace(records, policy=coded.indices.to_numpy().astype(np.intp), policy_ids=coded.dictionary)


def split_by_policy(records: Records, buckets: int) -> list[Records]:
    if buckets == 1:
        return [records]
    assert records.policy_ids is not None
    hashes = pd.util.hash_array(records.policy_ids.to_numpy(zero_copy_only=False), categorize=False)
    bucket = (hashes % np.uint64(buckets)).astype(np.uint8)[records.policy]
    return [records.take(np.flatnonzero(bucket == index)) for index in range(buckets)]


def concatenate_records(parts: Sequence[Records]) -> Records:
    first = parts[0]
    response, exposure, weight = np.hstack([(part.response, part.exposure, part.weight) for part in parts])
    columns = {
        name: np.concatenate([part.covariates.column(name) for part in parts]) for name in first.covariates.names
    }
    offsets = {name: np.concatenate([part.offsets[name] for part in parts]) for name in first.offsets}
    costs = first.claim_amounts and ClaimAmounts.joined(
        [part.claim_amounts for part in parts if part.claim_amounts], list(map(len, parts))
    )
    tag = None if first.tag is None else np.concatenate([part.tag for part in parts if part.tag is not None])
    joined = Records(
        response, exposure, weight, offsets, Covariates.from_rows(len(response), columns), claim_amounts=costs, tag=tag
    )
    ids = [part.policy_ids.take(part.policy) for part in parts if part.policy_ids is not None]
    return with_policies(joined, pa.concat_arrays(ids)) if ids else joined


def join_policies(parts: Sequence[Records]) -> Records:
    """One block from parts that between them hold every row of their policies."""
    joined = concatenate_records(parts)
    assert joined.policy is not None and joined.policy_ids is not None
    uneven = np.flatnonzero(joined.unit_weight()[joined.policy] != joined.weight)
    if len(uneven):
        policy = joined.policy_ids[joined.policy[uneven[0]]].as_py()
        raise RatefitError(
            f"The rows of policy {quoted(policy)} have different `weights`.\n"
            "A weight counts identical policies, so it must be constant within a `policy`."
        )
    return joined
