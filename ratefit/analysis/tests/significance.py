"""Test nested models against each other, and the best model against each one that is not nested with it.

Nested models get a likelihood-ratio test, with a chi-bar-squared distribution if the null lies on a boundary. A model
with robust errors gets a Wald test on its sandwich covariance, or Rao and Scott's scaled likelihood ratio. Models that
are not nested get Vuong's test.
"""

from collections.abc import Iterator, Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit import special
from ratefit.analysis.tests.nesting import count_boundary_coefficients, find_unidentified_parameter, null_hypothesis
from ratefit.arrays import Array
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.design.effect import TermKey, term_name
from ratefit.glm.likelihood.block import LikelihoodBlock
from ratefit.glm.result import CoefficientState, FittedModel

_NUMERIC_COLUMNS = ["statistic", "df", "p_value", "adjusted_statistic", "adjusted_p_value"]
_COLUMNS = ["model", "against", "test", *_NUMERIC_COLUMNS, "note"]

# Wald's test needs this many independent units, times (df + 1) sqrt(df). With fewer, it rejects too often.
_MIN_WALD_UNITS = 20
_MAX_CONDITION_NUMBER = 1e8  # Past this, the design effect cannot be inverted reliably.
# A gain in log-likelihood, an eigenvalue of a correlation matrix or a mean design effect below these is rounding error.
_NEGLIGIBLE_GAIN = 1e-6
_NEGLIGIBLE_EIGENVALUE = 1e-10
_NEGLIGIBLE_DESIGN_EFFECT = 1e-8

# These notes are cells of `tests.csv`, which a program may match on, so their wording must not change.
_DATA_DRIVEN_NOTE = "The test is approximate: it has terms that were penalised, or chosen on these same claims."
_MARGINAL_NOTE = "It compares marginal likelihoods, not those listed."
_CAPPED_NOTE = "The test is approximate: a capped claim is fitted as if it had cost just the cap."

_Row = dict[str, object]


class NestedTest(NamedTuple):
    """The result of testing a model against a smaller one that is nested in it."""

    name: str = ""  # as in the `test` column
    statistic: float = np.nan
    df: float = np.nan
    p_value: float = np.nan
    note: str = ""
    is_withheld: bool = False  # the note says why there is no test, and not just that the test is approximate

    def withhold(self, reason: str) -> "NestedTest":
        """Return the test with no p-value, and with the reason as its note."""
        return self._replace(p_value=np.nan, note=reason, is_withheld=True)


def nested_test(larger: FittedModel, smaller: FittedModel, dataset: Dataset, boundary_count: int = 0) -> NestedTest:
    """Return the test of the smaller model as the null hypothesis, which is robust if the larger model's errors are.

    `boundary_count` is the number of the larger model's coefficients that the smaller puts on a boundary.
    """
    gain = larger.statistics.log_likelihood - smaller.statistics.log_likelihood
    if larger.shrinkage:
        # A penalised term absorbs what the smaller model lacks. Only the marginal likelihood shows at what cost.
        gain = max(gain - larger.statistics.laplace_correction + smaller.statistics.laplace_correction, 0.0)
    test = _likelihood_ratio_test(gain, df_between(larger, smaller), boundary_count)
    if np.isnan(test.statistic):
        return test.withhold(
            f"{larger.name} stopped at a local maximum below the smaller model's likelihood, so there is no test."
        )
    if test.df >= 1:
        if parameter := find_unidentified_parameter(smaller, larger, dataset):
            title = larger.family.parameter(parameter).title
            return test.withhold(
                f"No p-value: where the {title} is absent its terms are not identified, and no chi-squared "
                f"distribution applies. Test a model with a constant {title} instead."
            )
        if larger.std_errors == "robust" and larger.family is smaller.family and larger.link is smaller.link:
            test = _robust_test(larger, smaller, dataset, test)
    return test if test.is_withheld else test._replace(note=_approximation_note(larger, smaller, test.name))


def is_chosen_from_claims(model: FittedModel, parameter: str, term: TermKey) -> bool:
    """Return whether a term, or the levels of one of its variables, was chosen on the claims that the model fits."""
    is_screened = parameter == "mean" and term_name(term) in model.screened
    return is_screened or any(model.variables[name].chosen_by_claims for name in term)


def df_between(larger: FittedModel, smaller: FittedModel) -> float:
    """Return the degrees of freedom of the test between two nested models.

    Each further unpenalised coefficient counts for 1. A further penalised term counts for its number of variance
    components, and for at least 1.
    """
    shared = _variance_component_counts(smaller)
    added = [max(count, 1.0) for term, count in _variance_component_counts(larger).items() if term not in shared]
    return _unpenalised_count(larger) - _unpenalised_count(smaller) + sum(added)


def _unpenalised_count(model: FittedModel) -> int:
    return round(model.statistics.parameters - sum(shrinkage.effective_df for shrinkage in model.shrinkage))


def _variance_component_counts(model: FittedModel) -> dict[tuple[str, str], float]:
    """Return the number of variance components above 0, for each penalised (parameter, term)."""
    return {(shrinkage.parameter, shrinkage.term): shrinkage.variances for shrinkage in model.shrinkage}


def _all_terms(model: FittedModel) -> set[tuple[str, TermKey]]:
    return {(parameter, term) for parameter, layout in model.layouts.items() for term in layout.effect_by_term}


def _approximation_note(larger: FittedModel, smaller: FittedModel, test_name: str) -> str:
    """Return the note that says why a nested test is only approximate, or "" if it needs none."""
    if larger.shrinkage:
        return _DATA_DRIVEN_NOTE if test_name == "robust_wald" else f"{_DATA_DRIVEN_NOTE} {_MARGINAL_NOTE}"
    added_terms = _all_terms(larger) - _all_terms(smaller)
    if any(is_chosen_from_claims(larger, parameter, term) for parameter, term in added_terms):
        return _DATA_DRIVEN_NOTE
    return _CAPPED_NOTE if larger.statistics.capped else ""


def _likelihood_ratio_test(gain: float, df: float, boundary_count: int) -> NestedTest:
    """Return the test of twice a gain in log-likelihood. The statistic is NaN if the gain is negative.

    With one coefficient on a boundary, the statistic is chi-bar-squared: an even mixture of chi-squared distributions
    on df and df - 1 (Self and Liang 1987). With several, the chi-squared on df is used, which overstates the p-value.
    """
    if abs(gain) < _NEGLIGIBLE_GAIN:
        statistic = 0.0
    elif gain > 0:
        statistic = 2 * gain
    else:
        statistic = np.nan
    if df < 1:
        return NestedTest("likelihood_ratio", statistic, df)
    p_value = special.chdtrc(df, statistic)
    if boundary_count == 0:
        return NestedTest("likelihood_ratio", statistic, df, p_value)
    if boundary_count > 1:
        return NestedTest("likelihood_ratio_conservative", statistic, df, p_value)
    # A chi-squared with no degrees of freedom has all its mass at 0.
    p_value_on_fewer_df = special.chdtrc(df - 1, statistic) if df > 1 else float(statistic == 0)
    return NestedTest("likelihood_ratio_boundary", statistic, df, (p_value + p_value_on_fewer_df) / 2)


def _robust_test(
    larger: FittedModel, smaller: FittedModel, dataset: Dataset, likelihood_ratio: NestedTest
) -> NestedTest:
    """Return Wald's test on the sandwich covariance or, where that is too noisy, the scaled likelihood-ratio test.

    For the null hypothesis R b = r and the sandwich V, Wald's statistic is (R b - r)' (R V R')^-1 (R b - r).
    """
    if larger.model_covariance is None:
        return likelihood_ratio.withhold("No p-value: fit the config again for a robust test.")
    has_same_penalties = _variance_component_counts(larger).keys() == _variance_component_counts(smaller).keys()
    if larger.is_sparse.any() or not has_same_penalties:
        return likelihood_ratio.withhold("No p-value: there is no robust test of penalised terms. Use `validate`.")
    restrictions, discrepancy = null_hypothesis(smaller, larger, dataset)
    whitening = _whitening_matrix(restrictions @ larger.model_covariance.times(restrictions.T))
    # In whitened coordinates the model's own covariance is the identity, so this is robust over model variance.
    design_effect = whitening @ (restrictions @ larger.dense_covariance.times(restrictions.T)) @ whitening.T

    df = likelihood_ratio.df
    is_tested = (restrictions != 0).any(axis=0)
    unit_count = dataset.blocks.total(lambda records: float(records.unit_weight().sum()))
    min_scale = 0.0
    if larger.family.sensitive_to_large_values and is_tested[larger.is_mean].any():
        # The further levels of the larger severity absorb the largest claims, so its residuals understate the noise.
        min_scale = smaller.statistics.excess_variance
    is_regular = len(design_effect) == df and not (larger.states[is_tested] == CoefficientState.UNDETERMINED).any()
    has_volume = (
        not _tests_low_volume_term(larger, is_tested) and unit_count / (df + 1) / np.sqrt(df) >= _MIN_WALD_UNITS
    )
    if is_regular and has_volume and not min_scale and np.linalg.cond(design_effect) < _MAX_CONDITION_NUMBER:
        whitened = whitening @ discrepancy
        statistic = float(whitened @ np.linalg.solve(design_effect, whitened))
        return NestedTest("robust_wald", statistic, df, special.chdtrc(df, statistic))
    # Fitting shrinks the residuals. A panel may have more coefficients than policies, so only those tested count.
    fitted_count = df + 1 if dataset.roles.policy else larger.statistics.parameters
    return _rao_scott_test(likelihood_ratio, design_effect, unit_count, unit_count - fitted_count, min_scale)


def _whitening_matrix(covariance: Array) -> Array:
    """Return W such that W covariance W' is the identity. A singular covariance gives fewer rows than columns."""
    std_dev = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
    eigenvalues, eigenvectors = np.linalg.eigh(covariance / std_dev / std_dev[:, None])
    is_positive = eigenvalues > _NEGLIGIBLE_EIGENVALUE
    return np.asarray((eigenvectors[:, is_positive] / np.sqrt(eigenvalues[is_positive])).T / std_dev)


def _tests_low_volume_term(model: FittedModel, is_tested: Array) -> bool:
    return any(
        tested and term in model.low_volume_terms for (_, term, _), tested in zip(model.labels, is_tested, strict=True)
    )


def _rao_scott_test(
    likelihood_ratio: NestedTest, design_effect: Array, unit_count: float, residual_df: float, min_scale: float
) -> NestedTest:
    """Return the likelihood-ratio test with the second-order correction of Rao and Scott (1984).

    The statistic is divided by the mean eigenvalue of the design effect times n / (n - p), or by `min_scale` if that is
    larger. Unequal eigenvalues reduce the degrees of freedom of its p-value, by Satterthwaite's approximation.
    """
    eigenvalues = np.linalg.eigvalsh(design_effect) if len(design_effect) else np.ones(1)
    if not eigenvalues.mean() > _NEGLIGIBLE_DESIGN_EFFECT or residual_df < 1:
        return likelihood_ratio.withhold("No p-value: the fit leaves no residuals from which to estimate its variance.")
    statistic = likelihood_ratio.statistic / max(eigenvalues.mean() * unit_count / residual_df, min_scale)
    satterthwaite_factor = eigenvalues.mean() ** 2 / (eigenvalues**2).mean()
    p_value = special.chdtrc(likelihood_ratio.df * satterthwaite_factor, statistic * satterthwaite_factor)
    return NestedTest("robust_likelihood_ratio", statistic, likelihood_ratio.df, p_value)


def tests_table(models: Sequence[FittedModel], dataset: Dataset) -> pd.DataFrame:
    """Return the table of `tests.csv`: every nested pair, and then the best model by AIC against each of the rest.

    Only ranked models are tested, and one with a user's mixing law only if that law is loaded.
    """
    loaded = [model for model in models if not model.family.law or model.family.law.is_loaded]
    ranked = [model for model in loaded if model.statistics.ranked]
    rows: list[_Row] = []
    nested_pairs = set()
    for larger, smaller in permutations(ranked, 2):
        df = df_between(larger, smaller)
        boundary_count = count_boundary_coefficients(smaller, larger, dataset) if df >= 0 else None
        if boundary_count is None:
            continue
        nested_pairs.add(frozenset((larger.name, smaller.name)))
        if df > 0:
            rows.append(_nested_row(larger, smaller, dataset, boundary_count))
    if ranked:
        best, *others = sorted(ranked, key=lambda model: model.aic_order)
        non_nested = [model for model in others if frozenset((best.name, model.name)) not in nested_pairs]
        rows += _vuong_rows(best, non_nested, dataset)
    return pd.DataFrame(rows, columns=_COLUMNS).astype(dict.fromkeys(_NUMERIC_COLUMNS, float))


def _nested_row(larger: FittedModel, smaller: FittedModel, dataset: Dataset, boundary_count: int) -> _Row:
    """Return the row of a nested test. Within one family, its note also says if the p-value may be too small."""
    test = nested_test(larger, smaller, dataset, boundary_count)
    note = test.note
    understated = larger.understated_errors_notice("p")
    if understated and larger.family is smaller.family and not test.is_withheld:
        sentence = understated.message[0].upper() + understated.message[1:]
        note = f"{note} {sentence}".strip()
    return {
        "model": larger.name,
        "against": smaller.name,
        "test": test.name,
        "statistic": test.statistic,
        "df": test.df,
        "p_value": test.p_value,
        "note": note,
    }


def _vuong_rows(best: FittedModel, alternatives: Sequence[FittedModel], dataset: Dataset) -> Iterator[_Row]:
    """Yield the row of Vuong's test of the best model against each alternative, from one pass over the records."""
    if not alternatives:
        return
    models = [model.without_covariance() for model in (best, *alternatives)]
    sums = dataset.blocks.total(_log_likelihood_ratio_sums, models)
    for alternative, (unit_count, sum_d, sum_d_squared) in zip(alternatives, sums, strict=True):
        note = ""
        if best.has_data_driven_terms or alternative.has_data_driven_terms:
            note = _DATA_DRIVEN_NOTE
        elif best.statistics.capped:
            note = _CAPPED_NOTE
        extra_parameters = best.statistics.parameters - alternative.statistics.parameters
        figures = _vuong_test(extra_parameters, unit_count, sum_d, sum_d_squared)
        yield {"model": best.name, "against": alternative.name, "test": "vuong", **figures, "note": note}


def _log_likelihood_ratio_sums(records: Records, models: list[FittedModel]) -> Array:
    """Return one block's sums of 1, d and d^2 over its independent units, with a row for each model after the first.

    d is a unit's log-likelihood under the first model, less that under the row's model.
    """
    best, *others = (LikelihoodBlock(records, model).log_likelihoods(model.coefficients) for model in models)
    weight = records.unit_weight()
    return np.array([[weight.sum(), weight @ (best - other), weight @ (best - other) ** 2] for other in others])


def _vuong_test(extra_parameters: float, unit_count: float, sum_d: float, sum_d_squared: float) -> dict[str, float]:
    """Return Vuong's statistic, sum(d) / sqrt(sum((d - mean(d))^2)), with its two-sided normal p-value.

    For each independent unit, d is its log-likelihood under the best model less that under the other model. The
    adjusted statistic first subtracts the best model's number of extra parameters from sum(d), as AIC does (Vuong 1989,
    section 5).
    """
    squared_deviations = sum_d_squared - sum_d**2 / unit_count
    # Two fits that give every record the same probability cannot be distinguished.
    std_error = np.sqrt(squared_deviations) if squared_deviations > 1e-14 * unit_count else np.nan
    statistic, adjusted_statistic = np.array([sum_d, sum_d - extra_parameters]) / std_error
    p_value, adjusted_p_value = 2 * special.ndtr(-np.abs([statistic, adjusted_statistic]))
    return {
        "statistic": statistic,
        "p_value": p_value,
        "adjusted_statistic": adjusted_statistic,
        "adjusted_p_value": adjusted_p_value,
    }
