"""The same likelihood from fewer rows, in an order that is quicker to sum. It repays a job of many steps."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ratefit.arrays import group_rows, sum_by
from ratefit.component import Component
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records, concatenate_records

_FEW, _MANY = 50_000, 5_000_000  # rows: below, there is little to gain; above, a copy is too dear in memory
_ROWS = 170_000  # in a block, before merging


def compact_dataset(dataset: Dataset) -> Dataset:
    """Each class lies in one block, with its rows together, and identical rows are one with their total weight.

    Their costs are left behind. The rows of a policy must stay together, so records with one are left as they are.
    """
    if dataset.roles.policy or dataset.roles.component is Component.SEVERITY or not _FEW < dataset.rows <= _MANY:
        return dataset
    buckets = 2 * -(-dataset.rows // (2 * _ROWS))
    return Dataset(dataset.blocks.regroup(_split, _merged, buckets), dataset.roles, book=dataset.policy_totals)


def _split(records: Records, buckets: int) -> list[Records]:
    risks, mixed = records.covariates, np.zeros(records.covariates.class_count, np.uint64)
    for codes in risks.codes.values():
        mixed = (mixed + codes.astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
    bucket = ((mixed >> np.uint64(32)) % np.uint64(buckets)).astype(np.uint8)[risks.classes]
    if risks.class_count < 20 * buckets:  # so few classes would make uneven blocks, and cost nothing to repeat
        bucket = (np.arange(len(records)) % buckets).astype(np.uint8)
    bare = replace(records, claim_amounts=None, tag=None)
    return [bare.take(np.flatnonzero(bucket == each)) for each in range(buckets)]


def _merged(parts: Sequence[Records]) -> Records:
    whole = concatenate_records(parts)
    risks = whole.covariates
    columns = [risks.classes, whole.response, whole.exposure, *risks.values.values(), *whole.offsets.values()]
    group, first = group_rows(columns, len(whole))
    order = np.argsort(risks.classes[first], kind="stable")
    return replace(whole.take(first[order]), weight=sum_by(group, whole.weight, len(first))[order])
