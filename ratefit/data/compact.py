"""The same likelihood from fewer rows, in an order that is quicker to sum. It repays a job of many fits."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ratefit.arrays import group_rows, sum_by
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records, join

_FEW = 50_000  # rows, up to which there is little to gain
_ROWS, _MOST_BUCKETS = 170_000, 256


def compacted(dataset: Dataset) -> Dataset:
    """Each class lies in one block, with its rows together, and identical rows are one with their total weight.

    Their costs are left behind. The rows of a policy must stay together, so records with one are left as they are.
    """
    if dataset.roles.policy or dataset.rows <= _FEW:
        return dataset
    buckets = min(2 * -(-dataset.rows // (2 * _ROWS)), _MOST_BUCKETS)
    return Dataset(
        dataset.blocks.regroup(_split, _merged, buckets), dataset.roles, money=dataset.money, book=dataset.book
    )


def _split(records: Records, buckets: int) -> list[Records]:
    risks, mixed = records.risks, np.zeros(records.risks.class_count, np.uint64)
    for codes in risks.codes.values():
        mixed = (mixed + codes.astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
    bucket = ((mixed >> np.uint64(32)) % np.uint64(buckets)).astype(np.uint8)[risks.classes]
    if risks.class_count < 20 * buckets:  # so few classes would make uneven blocks, and cost nothing to repeat
        bucket = (np.arange(len(records)) % buckets).astype(np.uint8)
    bare = replace(records, costs=None, tag=None)
    return [bare.take(np.flatnonzero(bucket == each)) for each in range(buckets)]


def _merged(parts: Sequence[Records]) -> Records:
    whole = join(parts)
    risks = whole.risks
    columns = [risks.classes, whole.response, whole.exposure, *risks.values.values(), *whole.offsets.values()]
    group, first = group_rows(columns, len(whole))
    order = np.argsort(risks.classes[first], kind="stable")
    return replace(whole.take(first[order]), weight=sum_by(group, whole.weight, len(first))[order])
