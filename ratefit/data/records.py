"""Blocks of checked, encoded records: what the engine works on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from ratefit.arrays import Array, group_rows, sum_by
from ratefit.data.checks import Checked, constant
from ratefit.data.plan import Variable
from ratefit.data.risks import Risks
from ratefit.errors import RatefitError, quoted


@dataclass(frozen=True)
class Records:
    response: Array  # a count of claims, or whatever else the family is a law of
    exposure: Array
    weight: Array
    offsets: Mapping[str, Array]
    risks: Risks
    policy: Array | None = None  # row -> policy, numbered within the block
    policy_ids: pa.Array | None = None

    def __len__(self) -> int:
        return len(self.response)

    def offset(self, column: str | None) -> Array | float:
        return self.offsets[column] if column else 1.0

    def size(self, offset: str | None) -> Array:
        """What multiplies the rate to give a record's mean."""
        return self.exposure * self.offsets[offset] if offset else self.exposure

    def take(self, rows: Array) -> "Records":
        def part(column: Array) -> Array:
            return column[rows] if column.strides[0] or not len(column) else constant(column[0], len(rows))

        policy, ids = self.policy, self.policy_ids
        if policy is not None and ids is not None:
            policy, present = pd.factorize(policy[rows])
            ids = ids.take(present)
        offsets = {name: column[rows] for name, column in self.offsets.items()}
        return Records(
            part(self.response), part(self.exposure), part(self.weight), offsets, self.risks.take(rows), policy, ids
        )

    def by_unit(self, values: Array) -> Array:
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

    def random(self, seed: int) -> np.random.Generator:
        """This block's own stream, so that results do not depend on which thread draws first."""
        return np.random.default_rng([seed, self.digest()])


def encode(checked: Checked, variables: Mapping[str, Variable]) -> Records:
    """Every row of a block, those that were set aside too."""
    risks = Risks.of_rows(
        len(checked.kept), {name: variables[name].encode(each) for name, each in checked.columns.items()}
    )
    records = Records(checked.claims, checked.exposure, checked.weight, checked.offsets, risks)
    return records if checked.policy is None else _with_policies(records, checked.policy)


def encode_kept(checked: Checked, variables: Mapping[str, Variable]) -> Records:
    records = encode(checked, variables)
    return records if checked.kept.all() else records.take(np.flatnonzero(checked.kept))


def _with_policies(records: Records, ids: pa.Array) -> Records:
    coded = ids.dictionary_encode()
    return replace(records, policy=coded.indices.to_numpy().astype(np.intp), policy_ids=coded.dictionary)


def split_by_policy(records: Records, buckets: int) -> list[Records]:
    if buckets == 1:
        return [records]
    assert records.policy_ids is not None
    hashes = pd.util.hash_array(records.policy_ids.to_numpy(zero_copy_only=False), categorize=False)
    bucket = (hashes % np.uint64(buckets)).astype(np.uint8)[records.policy]
    return [records.take(np.flatnonzero(bucket == index)) for index in range(buckets)]


def join_policies(parts: Sequence[Records]) -> Records:
    """One block from parts that between them hold every row of their policies."""
    first = parts[0]
    response, exposure, weight = (
        np.concatenate([getattr(p, name) for p in parts]) for name in ("response", "exposure", "weight")
    )
    risks = Risks.of_rows(
        len(response), {n: np.concatenate([p.risks.column(n) for p in parts]) for n in first.risks.names}
    )
    offsets = {name: np.concatenate([part.offsets[name] for part in parts]) for name in first.offsets}
    ids = pa.concat_arrays([part.policy_ids.take(part.policy) for part in parts if part.policy_ids is not None])
    joined = _with_policies(Records(response, exposure, weight, offsets, risks), ids)
    uneven = np.flatnonzero(joined.unit_weight()[joined.policy] != weight)
    if len(uneven):
        raise RatefitError(
            f"The rows of policy {quoted(ids[uneven[0]].as_py())} have different `weights`.\n"
            "A weight counts identical policies, so it must be constant within a `policy`."
        )
    return joined


@dataclass(frozen=True)
class ClassTotals:
    """Weighted totals for each observed combination of factor levels, in the order of the levels."""

    codes: Mapping[str, Array]
    exposure: Array
    response: Array
    moments: Mapping[str, Array]  # slope -> sum of exposure x value

    def __len__(self) -> int:
        return len(self.exposure)

    @classmethod
    def of(cls, records: Records) -> "ClassTotals":
        risks, exposure = records.risks, records.weight * records.exposure
        totals = sum_by(risks.classes, exposure, risks.class_count)
        present = totals > 0

        def by_class(values: Array) -> Array:
            return np.asarray(sum_by(risks.classes, values, risks.class_count)[present])

        return cls(
            {name: code[present] for name, code in risks.codes.items()},
            totals[present],
            by_class(records.weight * records.response),
            {name: by_class(exposure * values) for name, values in risks.values.items()},
        )

    def __add__(self, other: "ClassTotals") -> "ClassTotals":
        both = ClassTotals(
            {name: np.concatenate([code, other.codes[name]]) for name, code in self.codes.items()},
            np.concatenate([self.exposure, other.exposure]),
            np.concatenate([self.response, other.response]),
            {name: np.concatenate([moment, other.moments[name]]) for name, moment in self.moments.items()},
        )
        return both.over(list(self.codes), ordered=False)

    def over(self, factors: Sequence[str], ordered: bool = True) -> "ClassTotals":
        """The totals for the combinations of these factors alone."""
        group, first = group_rows([self.codes[name] for name in factors], len(self))
        codes = [self.codes[name][first] for name in factors]
        order = np.lexsort(codes[::-1]) if ordered and codes else slice(None)

        def merged(values: Array) -> Array:
            return np.asarray(sum_by(group, values, len(first))[order])

        return ClassTotals(
            {name: code[order] for name, code in zip(factors, codes, strict=True)},
            merged(self.exposure),
            merged(self.response),
            {name: merged(moment) for name, moment in self.moments.items()},
        )

    def risks(self) -> Risks:
        """One row per class, each slope at the class's exposure-weighted mean."""
        means = {name: moment / self.exposure for name, moment in self.moments.items()}
        return Risks.of_classes(len(self), {**self.codes, **means})
