"""Passes over the records, and what is kept of them to spare the next one."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.data.partitions import Partitions
from ratefit.engine.block import Block, Sums
from ratefit.engine.information import Rule
from ratefit.engine.memo import Memo


class Pass(NamedTuple):
    sums: Sums  # over all the coefficients, with no penalty
    memo: Memo
    bent_at: Array  # where its Hessian was taken


class Passes:
    """Of one model on one dataset."""

    def __init__(self) -> None:
        self._last: tuple[Hashable, Array, Pass] | None = None

    def at(self, blocks: Partitions[Block], coefficients: Array, rule: Rule, barrier: float, stale: float) -> Pass:
        """The last Hessian serves again if no coefficient has since moved by more than `stale`."""
        kind, where, last = self._last or (None, coefficients, None)
        if last and kind == (rule, barrier) and np.abs(coefficients - last.bent_at).max(initial=0) <= stale:
            if not np.array_equal(where, coefficients):
                sums = blocks.total(Block.sums, coefficients, rule, barrier, False)
                last = last._replace(sums=sums._replace(hessian=last.sums.hessian, edge=last.sums.edge))
        else:
            self._last = last = None  # frees its matrices first
            sums = blocks.total(Block.sums, coefficients, rule, barrier)
            last = Pass(sums._replace(hessian=sums.hessian + sums.hessian.T), Memo(), coefficients.copy())
        # A Hessian from where the likelihood overflows must not serve at the next, shorter step.
        self._last = ((rule, barrier), coefficients.copy(), last) if np.isfinite(last.sums.value) else None
        return last
