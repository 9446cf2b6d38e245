"""`Records` are the blocks of checked and encoded rows to which models are fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import pandas as pd
import pyarrow as pa

from ratefit.arrays import Array, constant_array, group_rows, sum_by
from ratefit.data.costs import ClaimAmounts
from ratefit.data.times import RowTimes, concatenate_times, take_times
from ratefit.errors import RatefitError, quoted

UNSEEN = -1  # the code of a label that is not one of the factor's levels
MAX_POLICY_BUCKETS = 64  # the most blocks into which rows are regrouped by policy

_MAX_CLASSES_PER_ROW = 4  # With more classes than this for each row, one class for each row is quicker to work on.
_DIGEST_MULTIPLIERS = (0xBF58476D1CE4E5B9, 0x94D049BB133111EB)  # those of the SplitMix64 generator


class MayBeControl(Protocol):
    """A variable's term, as far as it says whether the variable is a control variable."""

    @property
    def control_value(self) -> float | None:
        """The encoded value at which the variable is always priced, or None if it is a rating variable."""


@dataclass(frozen=True)
class Covariates:
    """The encoded variables of some rows: integer codes for a factor's levels, and floats for a numeric variable.

    Rows with the same levels share a risk class, and the levels are stored once for each class.
    """

    class_by_row: Array
    class_count: int
    codes: Mapping[str, Array]  # factor -> the level of each class
    values: Mapping[str, Array]  # numeric variable -> the value of each row

    def __len__(self) -> int:
        return len(self.class_by_row)

    @classmethod
    def from_rows(cls, size: int, columns: Mapping[str, Array]) -> "Covariates":
        """Return the covariates of `size` rows, grouping those with the same levels into classes."""
        rows = cls.from_classes(size, columns)
        classes, example_row = group_rows(list(rows.codes.values()), size)
        codes = {name: code[example_row] for name, code in rows.codes.items()}
        return cls(classes, len(example_row), codes, rows.values)

    @classmethod
    def from_classes(cls, size: int, columns: Mapping[str, Array]) -> "Covariates":
        """Return the covariates of `size` rows, each of which is a class of its own."""
        codes = {name: column for name, column in columns.items() if column.dtype.kind == "i"}
        values = {name: columns[name] for name in columns if name not in codes}
        return cls(np.arange(size), size, codes, values)

    @property
    def names(self) -> list[str]:
        return [*self.codes, *self.values]

    def column(self, name: str) -> Array:
        """Return a variable's level or value for each row."""
        return self.codes[name].take(self.class_by_row) if name in self.codes else self.values[name]

    def take(self, rows: Array | slice) -> "Covariates":
        """Return the covariates of some rows. Classes that are left with no row may remain."""
        values = {name: column[rows] for name, column in self.values.items()}
        classes = self.class_by_row[rows]
        if self.class_count <= _MAX_CLASSES_PER_ROW * len(classes):
            return Covariates(classes, self.class_count, self.codes, values)
        codes = {name: code[classes] for name, code in self.codes.items()}
        return Covariates.from_classes(len(classes), codes | values)

    def with_columns(self, columns: Mapping[str, Array]) -> "Covariates":
        """Return a copy with some variables added or replaced by row, whose levels divide the classes further."""
        rows = self.from_classes(len(self), columns)
        if not rows.codes:
            return replace(self, values={**self.values, **rows.values})
        classes, example_row = group_rows([self.class_by_row, *rows.codes.values()], len(self))
        old_class = self.class_by_row[example_row]
        codes = {name: code[old_class] for name, code in self.codes.items()}
        codes |= {name: code[example_row] for name, code in rows.codes.items()}
        return Covariates(classes, len(example_row), codes, {**self.values, **rows.values})

    def with_missing_controls(self, variables: Mapping[str, MayBeControl]) -> "Covariates":
        """Return a copy with each control variable that these rows lack added at its `price_at`."""
        return self.with_controls_fixed({name: term for name, term in variables.items() if name not in self.names})

    def with_controls_fixed(self, variables: Mapping[str, MayBeControl]) -> "Covariates":
        """Return a copy with every control variable set to its `price_at`."""
        return self.with_fixed_values(
            {name: term.control_value for name, term in variables.items() if term.control_value is not None}
        )

    def with_fixed_values(self, encoded: Mapping[str, float]) -> "Covariates":
        """Return a copy in which some variables are the same in every row: an int is a level, and a float a value."""
        codes, values = dict(self.codes), dict(self.values)
        for name, value in encoded.items():
            if isinstance(value, int):
                codes[name] = np.full(self.class_count, value)
            else:
                values[name] = np.full(len(self), value)
        return Covariates(self.class_by_row, self.class_count, codes, values)


@dataclass(frozen=True)
class Records:
    """A block of rows to fit or to price.

    The likelihood treats *units* as independent. A unit is a policy if the records have policies, and else a row.
    """

    response: Array  # the claim count; for a severity, the total claim amount
    exposure: Array  # for a severity, the number of claims
    weight: Array  # the number of identical records that the row stands for
    offsets: Mapping[str, Array]  # column -> its multiplier of the rate, not the log of that
    covariates: Covariates
    policy: Array | None = None  # each row's policy, as an index into `policy_ids`
    policy_ids: pa.Array | None = None
    claim_amounts: ClaimAmounts | None = None
    tag: Array | None = None  # from a `RowTagger`
    times: RowTimes | None = None  # for development and trend; a severity's amounts already have both
    # The selection of rates reads these by row, and no model does: raw values of variables, and the current tariff's.
    extra: Mapping[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.response)

    def offset(self, column: str | None) -> Array | float:
        return self.offsets[column] if column else 1.0

    def exposure_with_offset(self, offset: str | None) -> Array:
        """Return exposure x offsets, which multiplies the rate to give a record's mean."""
        return self.effective_exposure * self.offsets[offset] if offset else self.effective_exposure

    @property
    def claims_offset(self) -> Array | float:
        """The offset for the development and trend of the claim count, as `RowTimes` defines it, or 1."""
        return self.times.claims_offset if self.times else 1.0

    @property
    def severity_offset(self) -> Array | float:
        """The offset for the development and trend of a claim's cost, as `RowTimes` defines it, or 1."""
        return self.times.severity_offset if self.times else 1.0

    @property
    def effective_exposure(self) -> Array:
        """The fully developed exposure under the new rates that would give as many claims as these rows show."""
        return self.exposure * self.times.claims_offset if self.times else self.exposure

    def take(self, rows: Array) -> "Records":
        """Return some of the rows, with their policies renumbered. With claim amounts, no row may be repeated."""
        policy, policy_ids = self.policy, self.policy_ids
        if policy is not None and policy_ids is not None:
            policy, old_numbers = pd.factorize(policy[rows])
            policy_ids = policy_ids.take(old_numbers)
        return Records(
            response=_take_rows(self.response, rows),
            exposure=_take_rows(self.exposure, rows),
            weight=_take_rows(self.weight, rows),
            offsets={name: column[rows] for name, column in self.offsets.items()},
            covariates=self.covariates.take(rows),
            policy=policy,
            policy_ids=policy_ids,
            claim_amounts=self.claim_amounts and self.claim_amounts.take(rows, len(self)),
            tag=None if self.tag is None else self.tag[rows],
            times=take_times(self.times, rows),
            extra={name: column[rows] for name, column in self.extra.items()},
        )

    def take_without_amounts(self, rows: Array) -> "Records":
        """Return some of the rows without their claim amounts. A row may be repeated, once for each of its claims."""
        return replace(self, claim_amounts=None, extra={}).take(rows)

    def sum_by_unit(self, values: Array) -> Array:
        """Return the sum of the rows' values for each independent unit."""
        return values if self.policy is None else sum_by(self.policy, values, len(self.policy_ids or ()))

    def unit_weight(self) -> Array:
        """Return the weight of each independent unit. The rows of a policy all have its weight."""
        if self.policy is None:
            return self.weight
        weight = np.zeros(len(self.policy_ids or ()))
        weight[self.policy] = self.weight
        return weight

    def digest(self) -> int:
        """Return a hash of the responses, exposures and weights that does not depend on the order of the rows."""
        row_hashes = np.zeros(len(self), dtype=np.uint64)
        for column in (self.response, self.exposure, self.weight):
            row_hashes ^= column.view(np.uint64)
            for multiplier in _DIGEST_MULTIPLIERS:
                row_hashes ^= row_hashes >> np.uint64(31)
                row_hashes *= np.uint64(multiplier)
        return int(row_hashes.sum())

    def random_generator(self, seed: int) -> np.random.Generator:
        """Return a generator for this block alone, so that results do not depend on which thread draws first."""
        return np.random.default_rng([seed, self.digest()])


def raw_key(variable: str) -> str:
    """Return the key in `Records.extra` of a variable's values before any clip, band or group."""
    return f"raw {variable}"


def is_constant_array(column: Array) -> bool:
    """Return whether an array is one value broadcast to every row, as `constant_array` makes it."""
    return not column.strides[0]


def _take_rows(column: Array, rows: Array) -> Array:
    """Return `column[rows]`, keeping a constant array as a single broadcast value."""
    if len(column) and is_constant_array(column):
        return constant_array(column[0], len(rows))
    return np.asarray(column[rows])


def with_policies(records: Records, row_policy_ids: pa.Array) -> Records:
    """Return the records with their policies numbered, given the policy ID of each row."""
    encoded = row_policy_ids.dictionary_encode()
    return replace(records, policy=encoded.indices.to_numpy().astype(np.intp), policy_ids=encoded.dictionary)


def split_by_policy(records: Records, bucket_count: int) -> list[Records]:
    """Return the records split into buckets by a hash of the policy ID, so that a policy's rows share a bucket."""
    if bucket_count == 1:
        return [records]
    assert records.policy_ids is not None
    hashes = pd.util.hash_array(records.policy_ids.to_numpy(zero_copy_only=False), categorize=False)
    row_bucket = (hashes % np.uint64(bucket_count)).astype(np.uint8)[records.policy]
    return [records.take(np.flatnonzero(row_bucket == bucket)) for bucket in range(bucket_count)]


def concatenate_records(blocks: Sequence[Records]) -> Records:
    """Return the rows of several blocks as one block, with its classes and policies numbered afresh."""
    first = blocks[0]
    response, exposure, weight = np.hstack([(block.response, block.exposure, block.weight) for block in blocks])
    columns = {
        name: np.concatenate([block.covariates.column(name) for block in blocks]) for name in first.covariates.names
    }
    offsets = {name: np.concatenate([block.offsets[name] for block in blocks]) for name in first.offsets}
    amounts = [block.claim_amounts for block in blocks if block.claim_amounts]
    tags = [block.tag for block in blocks if block.tag is not None]
    records = Records(
        response,
        exposure,
        weight,
        offsets,
        Covariates.from_rows(len(response), columns),
        claim_amounts=first.claim_amounts and ClaimAmounts.from_blocks(amounts, list(map(len, blocks))),
        tag=None if first.tag is None else np.concatenate(tags),
        times=concatenate_times([block.times for block in blocks]),
        extra={name: np.concatenate([block.extra[name] for block in blocks]) for name in first.extra},
    )
    policy_ids = [block.policy_ids.take(block.policy) for block in blocks if block.policy_ids is not None]
    return with_policies(records, pa.concat_arrays(policy_ids)) if policy_ids else records


def concatenate_policies(blocks: Sequence[Records]) -> Records:
    """Return one block from several that between them hold every row of their policies.

    Raise if the rows of a policy differ in weight.
    """
    records = concatenate_records(blocks)
    assert records.policy is not None and records.policy_ids is not None
    uneven_rows = np.flatnonzero(records.unit_weight()[records.policy] != records.weight)
    if len(uneven_rows):
        policy_code = records.policy[uneven_rows[0]]
        policy_id = records.policy_ids[policy_code].as_py()
        raise RatefitError(
            f"The rows of policy {quoted(policy_id)} have different `weights`.\n"
            "A weight counts identical policies, so it must be constant within a `policy`."
        )
    return records
