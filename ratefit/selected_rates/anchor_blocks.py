"""This module describes how each table of the premium may deviate from the current tariff's, for `anchor.py`.

- The levels of a factor, and the cells of its interactions, deviate independently. The base level does not.
- A penalised term deviates under the prior of its own fit: smoothly along a number or over a map.
- The coefficients of a slope or a spline deviate independently.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import sparse

from ratefit.arrays import Array
from ratefit.design.effect import NO_SLOT, Effect
from ratefit.design.layout import exposures_by_level
from ratefit.design.penalised import penalised_interaction, penalised_main_effects
from ratefit.plan.rate_table import RateTable, representative_classes
from ratefit.selected_rates.book import SelectionBook
from ratefit.selected_rates.credibility import Deviations, estimate_variances, posterior

_START_VARIANCE = 0.01
_FLAT_PRECISION = 1e-8  # of the constant, which the base rate absorbs
_MIN_GAIN_TO_DISCOUNT = 5.0  # in log marginal likelihood, which is about 3.2 standard errors
_MIN_GAIN_FOR_JITTER = 2.0
_JITTER = 2  # the position of the jitter among the components of a curve's prior


@dataclass(eq=False)
class DeviationBlock:
    """Deviations that share a prior, and their present estimate.

    A penalised table is shrunk in the model too, so a poor complement would cost it much. Its current log relativities
    are therefore multiplied by a factor of their own, if the claims show clearly that this is not 1.

    Attributes:
        to_coefficients: The matrix that takes the block's deviations to the coefficients of its table.
        constant: The deviations that would raise every premium alike.
        complement: The current log relativities, if they may be discounted.
        may_jitter: Whether the block is a curve whose prior has a jitter. That would make the curve jagged, so it
            is used only if the claims call for it.
        discount: The share of `complement` that has been taken away.
    """

    to_coefficients: Any
    components: list[Array]
    constant: Array
    complement: Array | None = None
    may_jitter: bool = False
    discount: float = 0.0
    has_jitter: bool = True
    is_discounted: bool = False
    deviations: Array = field(init=False)
    _variances: dict[bool, Array] = field(init=False)

    def __post_init__(self) -> None:
        self.deviations = np.zeros(len(self.constant))
        self._variances = dict.fromkeys((False, True), np.full(len(self.components), _START_VARIANCE))

    def information(self, table_information: Any) -> Array:
        """Return the block's information, from that of its table's coefficients."""
        matrix = self.to_coefficients.T @ table_information @ self.to_coefficients
        return np.asarray(matrix.diagonal() if self.components[0].ndim == 1 else matrix.toarray())

    def estimate_prior(self, score: Array, information: Array) -> None:
        """Update the variances, and whether the complement is discounted. The score is at deviations of 0."""
        evidence = {}
        for is_discounted in (False,) if self.complement is None else (False, True):
            prior = self._prior(is_discounted)
            variances = estimate_variances(prior, self._variances[is_discounted], score, information)
            self._variances[is_discounted] = variances
            evidence[is_discounted] = posterior(prior, variances, score, information).log_marginal_likelihood
        self.is_discounted = evidence.get(True, -np.inf) - evidence[False] > _MIN_GAIN_TO_DISCOUNT
        if self.may_jitter:
            self.has_jitter = False
            without = posterior(self._prior(self.is_discounted), self._variances_in_use(), score, information)
            self.has_jitter = evidence[self.is_discounted] - without.log_marginal_likelihood > _MIN_GAIN_FOR_JITTER

    def update(self, score: Array, information: Array) -> float:
        """Set the deviations to their posterior mean, and return the constant that goes with them."""
        variances = self._variances_in_use()
        result = posterior(self._prior(self.is_discounted), variances, score, information)
        self.deviations, self.discount = result.deviations, 0.0
        if self.is_discounted and self.complement is not None:
            self.discount = -float(result.coefficients[1])
            self.deviations = result.deviations - self.discount * self.complement
        return float(result.coefficients[0])

    def _variances_in_use(self) -> Array:
        variances = self._variances[self.is_discounted].copy()
        if not self.has_jitter:
            variances[_JITTER] = 0.0
        return variances

    def _prior(self, is_discounted: bool) -> Deviations:
        if is_discounted and self.complement is not None:
            regressors = np.column_stack([self.constant, self.complement])
            return Deviations(self.components, regressors, np.array([_FLAT_PRECISION, 1.0]))
        return Deviations(self.components, self.constant[:, None], np.array([_FLAT_PRECISION]))


def level_blocks(book: SelectionBook, table: RateTable, complement: Array, base_codes: Array) -> list[DeviationBlock]:
    """Return the blocks of a table whose coefficients are the log relativities of its cells."""
    cell_count = len(table.cells)
    if not any(key.term.is_penalised for key in table.keys):
        # The reference cells of an interaction are those that the fit leaves at exactly 1.
        is_base = np.isin(table.cells[:, 0], base_codes) if len(table.keys) == 1 else table.values == 1
        return [DeviationBlock(sparse.identity(cell_count, format="csr"), [1.0 * ~is_base], np.ones(cell_count))]

    blocks: list[DeviationBlock] = []
    codes = representative_classes(table.keys, table.cells).codes
    for effect in _penalised_effects(book, table, base_codes):
        effect_cells = effect.find_cells(codes, cell_count)
        cells = np.flatnonzero(effect_cells >= 0)
        shape = (cell_count, len(effect.cells))
        to_coefficients = sparse.csr_matrix((np.ones(len(cells)), (cells, effect_cells[cells])), shape=shape)
        block = DeviationBlock(to_coefficients, list(_prior_components(effect)), np.ones(len(effect.cells)))
        if len(table.keys) == 1 and table.keys[0].term.step_count and effect.prior:
            block.may_jitter = len(effect.prior.inclusion_penalties) > _JITTER
        if len(table.keys) == 1 and block.components[0].ndim == 1 and not table.keys[0].term.step_count:
            # A declared base level does not deviate, so that a level without evidence keeps its relativity to it.
            block.components[0] = np.where(
                np.isin(np.arange(len(effect.cells)), effect_cells[base_codes]), 0.0, block.components[0]
            )
        if not blocks and complement.any():
            cell_counts = np.maximum(to_coefficients.T @ np.ones(cell_count), 1)
            block.complement = to_coefficients.T @ complement / cell_counts
        blocks.append(block)
    return blocks


def _penalised_effects(book: SelectionBook, table: RateTable, base_codes: Array) -> list[Effect]:
    """Return the effects that a fit would give the table's variables. A model file does not store their priors."""
    terms = [key.term for key in table.keys]
    variables: Mapping[str, Any] = book.tariff.variables
    exposures = exposures_by_level([term.name for term in terms], variables, book.dataset.policy_totals)
    if len(terms) == 1:
        return penalised_main_effects(terms[0], exposures[terms[0].name], int(base_codes[0]) if len(base_codes) else 0)
    return [penalised_interaction(terms, exposures, {other.variables for other in book.indicated.tables})]


def _prior_components(effect: Effect) -> Iterator[Array]:
    """Yield the covariance of an effect's cells under each component of its prior, scaled to a mean variance of 1."""
    prior = effect.prior
    assert prior is not None
    if prior.is_independent:
        yield prior.components[0]
        return
    basis = np.zeros((len(effect.cells), effect.size))
    basis[effect.slots != NO_SLOT] = np.eye(effect.size) if prior.basis is None else prior.basis
    for component in prior.components:
        covariance = basis * component @ basis.T if component.ndim == 1 else basis @ component @ basis.T
        yield covariance / (covariance.diagonal().mean() or 1.0)


def curve_block(gram: Array, basis_size: int) -> DeviationBlock:
    """Return the block of a table whose coefficients are, for each cell, a constant and then those of a curve's basis.

    `gram` is the weighted cross-product of the table's columns, by which each is given a prior of the same size.
    """
    is_constant = np.arange(len(gram)) % (1 + basis_size) == 0
    weight = gram[is_constant][:, is_constant].sum()
    squares = gram.diagonal().reshape(-1, 1 + basis_size).sum(axis=0)
    sums = gram[is_constant].sum(axis=0).reshape(-1, 1 + basis_size).sum(axis=0)
    spread = np.tile(squares / weight - (sums / weight) ** 2, len(gram) // (1 + basis_size))
    variances = np.divide(1.0, spread, out=np.zeros(len(gram)), where=~is_constant & (spread > 0))
    return DeviationBlock(sparse.identity(len(gram), format="csr"), [np.diag(variances)], 1.0 * is_constant)
