"""Make the analysis of deviance of a model's mean.

By default the terms are added in turn, as in Ismail and Jemain (2007), and each is tested given those before it (a
type I analysis). With `drop`, each term is tested given all the others. With `interactions`, each pair of factors is
then added alone to the full model, as in the same paper.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations, pairwise

import numpy as np
import pandas as pd

from ratefit import special
from ratefit.analysis.selection.refit import TermRefitter, is_marginal, replace_terms
from ratefit.analysis.tests.significance import NestedTest, df_between, nested_test
from ratefit.design.constraints import FixedCoefficient
from ratefit.design.effect import INTERCEPT, TermKey, term_name
from ratefit.errors import RatefitError, listed, quoted
from ratefit.families.registry import POISSON
from ratefit.glm.optimise.warm_start import WarmStart
from ratefit.glm.result import CoefficientState, FitStatus, FittedModel
from ratefit.messages import log
from ratefit.notices import warn, warn_of

_Row = dict[str, object]


def anova_table(refitter: TermRefitter, interactions: bool, drop: bool = False) -> pd.DataFrame:
    """Return the table of `anova.csv` for one model, and warn if overdispersion makes its p-values too small."""
    full, rows = _drop_each_term(refitter) if drop else _add_terms_in_turn(refitter)
    if interactions:
        rows += _try_each_pair(refitter, full)
    if refitter.spec.terms["mean"] and (understated := full.understated_errors_notice("these p-values")):
        warn([understated.for_model(full.name)])
    return pd.DataFrame(rows)


def _add_terms_in_turn(refitter: TermRefitter) -> tuple[FittedModel, list[_Row]]:
    """Return the full model, and rows for the null model and for the model after each term is added."""
    terms = refitter.spec.terms["mean"]
    fits = [_fit_mean(refitter, (), None, "the null model")]
    for count, term in enumerate(terms, 1):
        fits.append(_fit_mean(refitter, terms[:count], fits[-1], f"adding {term_name(term)}"))
    null, full = fits[0], fits[-1]
    rows = [_table_row(INTERCEPT, null, NestedTest(), "null")]
    for term, (smaller, larger) in zip(terms, pairwise(fits), strict=True):
        test = _withhold_if_fixed(refitter, term, _test_term(refitter, larger, smaller, full), "before")
        rows.append(_table_row(term_name(term), larger, test, "added"))
    return full, rows


def _drop_each_term(refitter: TermRefitter) -> tuple[FittedModel, list[_Row]]:
    """Return the full model, and rows for it and for the model without each term.

    A term that an interaction contains cannot be dropped alone, and so is not tested.
    """
    terms = refitter.spec.terms["mean"]
    full = _fit_mean(refitter, terms, None, "the full model")
    marginal_terms = [term for term in terms if is_marginal(term, terms)]
    rows = [_table_row("", full, NestedTest(), "full")]
    for term in terms:
        if term in marginal_terms:
            continue
        others = tuple(other for other in terms if other != term)
        smaller = _fit_mean(refitter, others, full, f"dropping {term_name(term)}")
        test = _withhold_if_fixed(refitter, term, _test_term(refitter, full, smaller, full), "without")
        rows.append(_table_row(term_name(term), smaller, test, "dropped"))
    if marginal_terms:
        names = listed([quoted(term_name(term)) for term in marginal_terms])
        log.info("%s: a term that is part of an interaction is not tested: %s.", full.name, names)
    return full, rows


def _try_each_pair(refitter: TermRefitter, full: FittedModel) -> Iterator[_Row]:
    """Yield a row for the full model with each further two-way interaction of its factors added alone."""
    terms = refitter.spec.terms["mean"]
    names = dict.fromkeys(name for term in terms for name in term)
    factors = [name for name in names if full.variables[name].levels]
    for pair in combinations(factors, 2):
        if any(set(term) >= set(pair) for term in terms):
            continue
        try:
            larger = _fit_mean(refitter, (*terms, pair), full, f"trying {term_name(pair)}")
            yield _table_row(term_name(pair), larger, _test_term(refitter, larger, full, larger), "tried")
        except RatefitError as error:
            warn_of("term-not-tested", f"{term_name(pair)} was not tried. {error}")


def _withhold_if_fixed(refitter: TermRefitter, term: TermKey, test: NestedTest, preposition: str) -> NestedTest:
    """Return the test, or only a note if the term has a fixed coefficient other than 0, which breaks the nesting."""
    for fixed in refitter.spec.fixed_coefficients:
        if fixed.value and (fixed.parameter, fixed.term) == ("mean", term_name(term)):
            note = f"The term has fixed values, so the model {preposition} it is not nested in the model with it."
            return NestedTest(df=test.df, note=note, is_withheld=True)
    return test


def _fit_mean(
    refitter: TermRefitter, mean_terms: tuple[TermKey, ...], start_from: FittedModel | None, activity: str
) -> FittedModel:
    """Return the fit with other terms in the mean. Only a robust test needs its covariance."""
    return refitter.fit(
        replace_terms(refitter.spec.terms, "mean", mean_terms),
        WarmStart(start_from) if start_from else None,
        activity,
        keep_moment_method=True,
        covariance=refitter.spec.std_errors == "robust",
    )


def _test_term(refitter: TermRefitter, larger: FittedModel, smaller: FittedModel, full: FittedModel) -> NestedTest:
    """Return the test between two nested fits, or only its degrees of freedom if a fit cannot be tested."""
    df = df_between(larger, smaller)
    if larger.method == "moment":
        if FitStatus.FAILED not in (larger.status, smaller.status, full.status):
            return _quasi_likelihood_test(refitter, larger, smaller, full, df)
    elif larger.statistics.ranked and smaller.statistics.ranked:
        return nested_test(larger, smaller, refitter.workspace.dataset)
    return NestedTest(df=df)


def _quasi_likelihood_test(
    refitter: TermRefitter, larger: FittedModel, smaller: FittedModel, full: FittedModel, df: float
) -> NestedTest:
    """Return the F test between two moment fits, or their robust test if the model has robust errors.

    Both are refitted at the full model's dispersion. F is the fall in scaled deviance per degree of freedom, on df and
    n - p degrees of freedom, where p counts the coefficients of the full model's mean.
    """
    at_full_dispersion, scale = _quasi_likelihood_refitter(refitter, full)
    larger_refit = _fit_mean(at_full_dispersion, _mean_terms(larger), None, "testing")
    smaller_refit = _fit_mean(at_full_dispersion, _mean_terms(smaller), None, "testing")
    test = nested_test(larger_refit, smaller_refit, refitter.workspace.dataset)
    if larger.std_errors == "robust" or df < 1:
        return test
    f_statistic = test.statistic / df / scale
    residual_df = full.statistics.n - full.statistics.parameters + 1  # the 1 gives back the dispersion's coefficient
    p_value = special.fdtrc(df, residual_df, f_statistic)
    return NestedTest("f", f_statistic, df, p_value, "" if test.is_withheld else test.note)


def _quasi_likelihood_refitter(refitter: TermRefitter, full: FittedModel) -> tuple[TermRefitter, float]:
    """Return a refitter and a scale, such that log-likelihood / scale is the quasi-likelihood of a moment fit.

    If the variance is proportional to the mean, that is a quasi-Poisson. Otherwise it is the family itself, with its
    dispersion fixed at the full model's estimate, and a scale of 1.
    """
    spec = replace(refitter.spec, method="mle")
    dispersion = float(full.coefficients[-1])
    if full.family.variance_is_linear or full.states[-1] == CoefficientState.UNDETERMINED:
        scale = full.family.variance(np.ones(1), np.array([dispersion]))[0]
        poisson = replace(spec, family=POISSON, terms={"mean": spec.terms["mean"]})
        return replace(refitter, spec=poisson), float(scale)
    fixed_dispersion = FixedCoefficient("dispersion", INTERCEPT, None, dispersion, "", "")
    spec = replace(spec, fixed_coefficients=(*spec.fixed_coefficients, fixed_dispersion))
    return replace(refitter, spec=spec, allows_panel=False), 1.0


def _mean_terms(model: FittedModel) -> tuple[TermKey, ...]:
    """Return the terms of a model's mean, without the intercept."""
    return tuple(model.layouts["mean"].effect_by_term)[1:]


def _table_row(term: str, model: FittedModel, test: NestedTest, stage: str) -> _Row:
    """Return one row of the table, and warn if its test was withheld."""
    if test.is_withheld:
        warn_of("term-not-tested", f"{model.name}: {term} is not tested. {test.note}")
    return {
        "model": model.name,
        "term": term,
        "parameters": model.statistics.parameters,
        "log_likelihood": model.statistics.log_likelihood,
        "residual_deviance": model.statistics.residual_deviance,
        "residual_df": model.residual_df,
        "statistic": test.statistic,
        "df": test.df,
        "p_value": test.p_value,
        "stage": stage,
        "status": model.status.value,
        "test": test.name,
        "note": test.note,
    }
