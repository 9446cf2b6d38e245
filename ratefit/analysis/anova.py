"""Ismail and Jemain's analysis of deviance, and their screen of paired interactions."""

from itertools import combinations

import numpy as np
import pandas as pd

from ratefit.analysis.refitter import Refitter, changed
from ratefit.analysis.significance import likelihood_ratio
from ratefit.engine.fitted_model import FittedModel
from ratefit.errors import RatefitError
from ratefit.messages import log
from ratefit.terms.effect import INTERCEPT, term_name


def anova_table(refitter: Refitter, interactions: bool) -> pd.DataFrame:
    terms, mean = refitter.spec.terms, refitter.spec.terms["mean"]
    fitted = refitter.fit(changed(terms, "mean", ()), None, "the null model")
    rows = [_row(INTERCEPT, fitted, None, "null")]
    for count, term in enumerate(mean, 1):
        larger = refitter.fit(changed(terms, "mean", mean[:count]), fitted, f"adding {term_name(term)}")
        rows.append(_row(term_name(term), larger, fitted, "added"))
        if any(held.value for held in refitter.spec.held if (held.parameter, held.term) == ("mean", term_name(term))):
            rows[-1] |= {"statistic": np.nan, "p_value": np.nan}
            reason = "With its fixed values, the model before it is not a special case."
            log.warning("%s: %s is not tested. %s", larger.name, term_name(term), reason)
        fitted = larger
    present = set(map(frozenset, mean))
    names = dict.fromkeys(name for term in mean for name in term)
    factors = [name for name in names if fitted.variables[name].levels]
    for pair in combinations(factors, 2) if interactions else ():
        if not any(term >= set(pair) for term in present):
            try:
                tried = refitter.fit(changed(terms, "mean", (*mean, pair)), fitted, f"trying {term_name(pair)}")
                rows.append(_row(term_name(pair), tried, fitted, "tried"))
            except RatefitError as error:
                log.warning("%s was not tried. %s", term_name(pair), error)
    return pd.DataFrame(rows)


def _row(term: str, model: FittedModel, smaller: FittedModel | None, stage: str) -> dict[str, object]:
    statistics = model.statistics
    statistic = df = p_value = np.nan
    if smaller is not None:
        df = statistics.parameters - smaller.statistics.parameters
        if statistics.ranked and smaller.statistics.ranked:
            gain = statistics.log_likelihood - smaller.statistics.log_likelihood
            _, statistic, p_value = likelihood_ratio(gain, int(df))
    return {
        "model": model.name,
        "term": term,
        "parameters": statistics.parameters,
        "log_likelihood": statistics.log_likelihood,
        "residual_deviance": statistics.residual_deviance,
        "residual_df": statistics.n - statistics.parameters,
        "statistic": statistic,
        "df": df,
        "p_value": p_value,
        "stage": stage,
        "status": model.status.value,
    }
