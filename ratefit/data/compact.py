"""This module makes a compact copy of a dataset, with the same likelihood in fewer rows.

Identical rows are merged, and the rest are put in an order that is quicker to sum. The copy repays its cost in a job
that passes over the records many times.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ratefit.arrays import HASH_MULTIPLIER, group_rows, sum_by
from ratefit.component import Component
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records, concatenate_records

_MIN_ROWS = 50_000  # With no more rows than this, there is little to gain.
_MAX_ROWS = 5_000_000  # With more rows than this, a copy takes too much memory.
_ROWS_PER_BLOCK = 170_000  # before merging
_MIN_CLASSES_PER_BUCKET = 20


def compact_dataset(dataset: Dataset) -> Dataset:
    """Return a copy in which identical rows are merged into one row with their total weight.

    Each risk class lies in one block, with its rows together. The claim amounts, tags and extra columns are not copied.
    A severity's dataset, or one that is too small or too large, is returned as it is. So is one with a `policy`,
    because the rows of a policy must stay together.
    """
    if dataset.roles.policy or dataset.roles.component is Component.SEVERITY:
        return dataset
    if not _MIN_ROWS < dataset.rows <= _MAX_ROWS:
        return dataset
    bucket_count = 2 * -(-dataset.rows // (2 * _ROWS_PER_BLOCK))  # rounded up to an even number
    blocks = dataset.blocks.regroup(_split_by_class, _merge_identical_rows, bucket_count)
    return Dataset(blocks, dataset.roles, policy_totals=dataset.policy_totals)


def _split_by_class(records: Records, bucket_count: int) -> list[Records]:
    """Return the records split into buckets by a hash of their levels, so that a class's rows share a bucket."""
    covariates = records.covariates
    if covariates.class_count < _MIN_CLASSES_PER_BUCKET * bucket_count:
        # So few classes would make uneven blocks, and repeating each class in every block costs nothing.
        row_bucket = (np.arange(len(records)) % bucket_count).astype(np.uint8)
    else:
        hashes = np.zeros(covariates.class_count, np.uint64)
        for codes in covariates.codes.values():
            hashes = (hashes + codes.astype(np.uint64)) * HASH_MULTIPLIER
        row_bucket = ((hashes >> np.uint64(32)) % np.uint64(bucket_count)).astype(np.uint8)[covariates.class_by_row]
    records = replace(records, claim_amounts=None, tag=None, extra={})
    return [records.take(np.flatnonzero(row_bucket == bucket)) for bucket in range(bucket_count)]


def _merge_identical_rows(blocks: Sequence[Records]) -> Records:
    """Return the distinct rows of the blocks, sorted by risk class, each with the total weight of its copies."""
    records = concatenate_records(blocks)
    classes = records.covariates.class_by_row
    values = records.covariates.values
    columns = [classes, records.response, records.exposure, *values.values(), *records.offsets.values()]
    if records.times:
        columns.append(records.times.claims_offset)
    group, example_row = group_rows(columns, len(records))
    order = np.argsort(classes[example_row], kind="stable")
    return replace(records.take(example_row[order]), weight=sum_by(group, records.weight, len(example_row))[order])
