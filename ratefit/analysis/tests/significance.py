"""Tests between nested models, and Vuong's test between the best model and its other rivals."""

from collections.abc import Sequence
from itertools import permutations
from typing import NamedTuple

import numpy as np
import pandas as pd

from ratefit import special
from ratefit.analysis.tests.nesting import boundary_coefficients, restrictions, unidentified
from ratefit.arrays import Array
from ratefit.data.dataset import Dataset
from ratefit.data.records import Records
from ratefit.design.effect import TermKey, term_name
from ratefit.glm.likelihood.block import LikelihoodBlock
from ratefit.glm.result import CoefficientState, FittedModel

_FIGURES = ["statistic", "df", "p_value", "adjusted_statistic", "adjusted_p_value"]
COLUMNS = ["model", "against", "test", *_FIGURES, "note"]
_WALD_UNITS = 20  # for each level tested, over the root of their number. With fewer, Wald's test rejects too often.
APPROXIMATE = "The test is approximate: it has terms that were penalised, or chosen on these same claims."
_CAPPED = "The test is approximate: a capped claim is fitted as if it had cost just the cap."
_MARGINAL = " It compares marginal likelihoods, not those listed."
_NO_LAW = (
    "No p-value: where the {0} is absent its terms are not identified, and no chi-square law applies. Test a model "
    "with a constant {0} instead."
)


class Test(NamedTuple):
    test: str = ""
    statistic: float = np.nan
    df: float = np.nan
    p_value: float = np.nan
    note: str = ""
    withheld: bool = False  # its note says why there is no test, and not just that the test is approximate


def nested_test(large: FittedModel, small: FittedModel, dataset: Dataset, on_boundary: int = 0) -> Test:
    """It follows the larger model's `std_errors`."""
    df = degrees_between(large, small)
    gain = large.statistics.log_likelihood - small.statistics.log_likelihood
    if large.shrinkage:
        # A penalised term takes up what the smaller model lacks. Only the marginal likelihood shows at what cost.
        gain = max(gain - large.statistics.laplace_correction + small.statistics.laplace_correction, 0.0)
    test = _nested_test(large, small, dataset, gain, df, on_boundary)
    added = {(name, term) for name, layout in large.layouts.items() for term in layout.effect_by_term}
    added -= {(name, term) for name, layout in small.layouts.items() for term in layout.effect_by_term}
    if test.note:
        return test._replace(withheld=True)
    if not (large.shrinkage or any(was_chosen(large, *each) for each in added)):
        return test._replace(note=_CAPPED if large.statistics.capped else "")
    return test._replace(note=APPROXIMATE + _MARGINAL * (bool(large.shrinkage) and test.test != "robust_wald"))


def was_chosen(model: FittedModel, parameter: str, term: TermKey) -> bool:
    screened = parameter == "mean" and term_name(term) in model.screened
    return screened or any(model.variables[name].chosen_by_claims for name in term)


def degrees_between(large: FittedModel, small: FittedModel) -> float:
    """A further penalised term counts for its variances, and for no less than 1."""
    plain = [round(m.statistics.parameters - sum(each.effective_df for each in m.shrinkage)) for m in (large, small)]
    further = (max(degrees, 1.0) for key, degrees in _variances(large).items() if key not in _variances(small))
    return plain[0] - plain[1] + sum(further)


def _variances(model: FittedModel) -> dict[tuple[str, str], float]:
    return {(each.parameter, each.term): each.variances for each in model.shrinkage}


def _nested_test(
    large: FittedModel, small: FittedModel, dataset: Dataset, gain: float, df: float, on_boundary: int
) -> Test:
    plain = _likelihood_ratio(gain, df, on_boundary)
    if np.isnan(plain.statistic):
        return plain._replace(note=f"{large.name} stopped at a lower peak than the smaller model, so there is no test.")
    if df < 1:
        return plain
    if parameter := unidentified(small, large, dataset):
        return plain._replace(p_value=np.nan, note=_NO_LAW.format(large.family.parameter(parameter).title))
    if large.std_errors == "robust" and large.family is small.family and large.link is small.link:
        return _robust(large, small, dataset, plain)
    return plain


def _likelihood_ratio(gain: float, df: float, on_boundary: int) -> Test:
    statistic = 0.0 if abs(gain) < 1e-6 else 2 * gain if gain > 0 else np.nan
    if df < 1:
        return Test("likelihood_ratio", statistic, df)
    if on_boundary != 1:
        name = "likelihood_ratio" + "_conservative" * bool(on_boundary)
        return Test(name, statistic, df, special.chdtrc(df, statistic))
    # Self and Liang (1987): an even mixture of chi-squares, the smaller of which is all at 0 when df is 1.
    fewer = special.chdtrc(df - 1, statistic) if df > 1 else float(statistic == 0)
    return Test("likelihood_ratio_boundary", statistic, df, (special.chdtrc(df, statistic) + fewer) / 2)


def _robust(large: FittedModel, small: FittedModel, dataset: Dataset, plain: Test) -> Test:
    """Wald's test on the sandwich; or where that is too noisy, Rao and Scott's (1984) scaled likelihood ratio."""
    if large.model_covariance is None:
        return plain._replace(p_value=np.nan, note="No p-value: fit the config again for a robust test.")
    if large.is_sparse.any() or _variances(large).keys() != _variances(small).keys():
        return plain._replace(
            p_value=np.nan, note="No p-value: there is no robust test of penalised terms. Use `validate`."
        )
    rows, gap = restrictions(small, large, dataset)
    stated, robust = (rows @ np.nan_to_num(each) @ rows.T for each in (large.model_covariance, large.covariance))
    size = np.sqrt(np.maximum(np.diag(stated), 1e-300))
    values, vectors = np.linalg.eigh(stated / size / size[:, None])
    whitened = (vectors[:, values > 1e-10] / np.sqrt(values[values > 1e-10])).T / size
    excess = whitened @ robust @ whitened.T

    tested, df = (rows != 0).any(axis=0), plain.df
    thin = {term for (_, term, _), is_tested in zip(large.labels, tested, strict=True) if is_tested} & {
        *large.low_volume_terms
    }
    units = dataset.blocks.total(lambda records: float(records.unit_weight().sum()))
    regular = len(excess) == df and not (large.states[tested] == CoefficientState.UNDETERMINED).any()
    # The levels of a larger severity take up the largest claims, so its own residuals understate the noise.
    least = (
        small.statistics.excess_variance
        if large.family.sensitive_to_large_values and tested[large.is_mean].any()
        else 0.0
    )
    ample = not thin and not least and units / (df + 1) / np.sqrt(df) >= _WALD_UNITS
    if regular and ample and np.linalg.cond(excess) < 1e8:
        statistic = float(whitened @ gap @ np.linalg.solve(excess, whitened @ gap))
        return Test("robust_wald", statistic, df, special.chdtrc(df, statistic))
    ratios = np.linalg.eigvalsh(excess) if len(excess) else np.ones(1)
    # Fitting shrinks the residuals. A panel may have more coefficients than policies, so only those tested count.
    spare = units - (df + 1 if dataset.roles.policy else large.statistics.parameters)
    if not ratios.mean() > 1e-8 or spare < 1:
        return plain._replace(p_value=np.nan, note="No p-value: the fit leaves no residuals to judge its noise by.")
    statistic = plain.statistic / max(ratios.mean() * units / spare, least)
    evenness = ratios.mean() ** 2 / (ratios**2).mean()
    return Test("robust_likelihood_ratio", statistic, df, special.chdtrc(df * evenness, statistic * evenness))


def tests_table(models: Sequence[FittedModel], dataset: Dataset) -> pd.DataFrame:
    loaded = [model for model in models if not model.family.law or model.family.law.is_loaded]
    ranked = [model for model in loaded if model.statistics.ranked]
    rows: list[dict[str, object]] = []
    related = set()
    for large, small in permutations(ranked, 2):
        df = degrees_between(large, small)
        on_boundary = boundary_coefficients(small, large, dataset) if df >= 0 else None
        if on_boundary is not None:
            related.add(frozenset((large.name, small.name)))
        if on_boundary is not None and df > 0:
            test = nested_test(large, small, dataset, on_boundary)
            if large.family is small.family and not test.withheld and (doubt := large.understated_errors_notice("p")):
                test = test._replace(note=f"{test.note} {doubt.message[0].upper()}{doubt.message[1:]}".strip())
            rows.append({"model": large.name, "against": small.name, **test._asdict()})
    if ranked:
        best, *rest = sorted(ranked, key=lambda model: model.aic_order)
        rivals = [model for model in rest if frozenset((best.name, model.name)) not in related]
        light = [model.without_covariance() for model in (best, *rivals)]
        for rival, sums in zip(rivals, dataset.blocks.total(_differences, light) if rivals else (), strict=True):
            extra = best.statistics.parameters - rival.statistics.parameters
            note = APPROXIMATE * (best.has_data_driven_terms or rival.has_data_driven_terms)
            note = note or _CAPPED * bool(best.statistics.capped)
            rows.append(
                {"model": best.name, "against": rival.name, "test": "vuong", **_vuong(extra, *sums), "note": note}
            )
    return pd.DataFrame(rows, columns=COLUMNS).astype(dict.fromkeys(_FIGURES, float))


def _differences(records: Records, models: list[FittedModel]) -> Array:
    best, *rivals = (LikelihoodBlock(records, model).log_likelihoods(model.coefficients) for model in models)
    weight = records.unit_weight()
    return np.array([[weight.sum(), weight @ (best - rival), weight @ (best - rival) ** 2] for rival in rivals])


def _vuong(extra: float, units: float, total: float, squares: float) -> dict[str, float]:
    """Plain, and with Akaike's allowance for the first model's extra coefficients (Vuong 1989, section 5)."""
    spread = squares - total**2 / units
    # Two fits that give every record the same probability cannot be told apart.
    plain, adjusted = np.array([total, total - extra]) / np.sqrt(spread if spread > 1e-14 * units else np.nan)
    p_value, adjusted_p_value = 2 * special.ndtr(-np.abs([plain, adjusted]))
    return {
        "statistic": plain,
        "p_value": p_value,
        "adjusted_statistic": adjusted,
        "adjusted_p_value": adjusted_p_value,
    }
