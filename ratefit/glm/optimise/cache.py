"""Passes over the records, and what is kept of them to spare the next one."""

from typing import NamedTuple

import numpy as np

from ratefit.arrays import Array
from ratefit.glm.likelihood.block import Block, HessianMode, Sums
from ratefit.glm.likelihood.information import InformationKind
from ratefit.glm.linalg.memo import Memo
from ratefit.parallel.partitions import Partitions

Kind = tuple[InformationKind, float, HessianMode]  # with the barrier


class Pass(NamedTuple):
    sums: Sums  # over all the coefficients, with no penalty
    memo: Memo
    hessian_at: Array  # where its Hessian was taken


class Passes:
    """Of one model on one dataset."""

    def __init__(self) -> None:
        self._last: tuple[Kind, Array, Pass] | None = None

    def at(self, blocks: Partitions[Block], coefficients: Array, kind: Kind, stale: float) -> Pass:
        """The last Hessian serves again if no coefficient has since moved by more than `stale`."""
        before, where, last = self._last or (None, coefficients, None)
        if last and before == kind and np.abs(coefficients - last.hessian_at).max(initial=0) <= stale:
            if not np.array_equal(where, coefficients):
                sums = blocks.total(Block.sums, coefficients, *kind[:2], HessianMode.NONE)
                last = last._replace(sums=sums._replace(hessian=last.sums.hessian, edge=last.sums.edge))
        else:
            self._last = last = None  # frees its matrices first
            sums = blocks.total(Block.sums, coefficients, *kind)
            last = Pass(sums._replace(hessian=sums.hessian + sums.hessian.T), Memo(), coefficients.copy())
        # A Hessian from where the likelihood overflows must not serve at the next, shorter step.
        self._last = (kind, coefficients.copy(), last) if np.isfinite(last.sums.value) else None
        return last

    def lend(self, hessian: Array, hessian_at: Array, kind: Kind) -> None:
        sums = Sums(np.nan, np.nan, np.zeros(0), hessian, 0)
        self._last = kind, np.full(len(hessian_at), np.nan), Pass(sums, Memo(), hessian_at)
