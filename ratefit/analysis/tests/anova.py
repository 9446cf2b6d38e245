"""Ismail and Jemain's analysis of deviance and screen of paired interactions; or each term given all the others."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from ratefit import special
from ratefit.analysis.selection.refit import TermRefitter, changed
from ratefit.analysis.tests.significance import Test, degrees_between, nested_test
from ratefit.design.constraints import FixedCoefficient
from ratefit.design.effect import INTERCEPT, TermKey, term_name
from ratefit.errors import RatefitError, listed, quoted
from ratefit.families.registry import POISSON
from ratefit.glm.optimise.warm_start import WarmStart
from ratefit.glm.result import CoefficientState, FitStatus, FittedModel
from ratefit.messages import log
from ratefit.notices import warn, warn_of

Row = dict[str, object]


def anova_table(refitter: TermRefitter, interactions: bool, drop: bool = False) -> pd.DataFrame:
    mean = refitter.spec.terms["mean"]
    full, rows = _dropped(refitter) if drop else _added(refitter)
    rows += _tried(refitter, full) if interactions else ()
    if mean and (doubt := full.understated_errors_notice("these p-values")):
        warn([doubt.for_model(full.name)])
    return pd.DataFrame(rows)


def _added(refitter: TermRefitter) -> tuple[FittedModel, list[Row]]:
    mean, fits = refitter.spec.terms["mean"], [_fit(refitter, (), None, "the null model")]
    for count, term in enumerate(mean, 1):
        fits.append(_fit(refitter, mean[:count], fits[-1], f"adding {term_name(term)}"))
    full, rows = fits[-1], [_row(INTERCEPT, fits[0], Test(), "null")]
    for term, smaller, larger in zip(mean, fits, fits[1:], strict=False):
        test = _unless_fixed(refitter, term, _test(refitter, larger, smaller, full), "before")
        rows.append(_row(term_name(term), larger, test, "added"))
    return full, rows


def _dropped(refitter: TermRefitter) -> tuple[FittedModel, list[Row]]:
    """Each row is the model without its term. An interaction holds the terms within it, so those cannot go alone."""
    mean = refitter.spec.terms["mean"]
    full = _fit(refitter, mean, None, "the full model")
    held, rows = (
        [term for term in mean if any(set(term) < set(other) for other in mean)],
        [_row("", full, Test(), "full")],
    )
    for term in (each for each in mean if each not in held):
        smaller = _fit(refitter, tuple(each for each in mean if each != term), full, f"dropping {term_name(term)}")
        test = _unless_fixed(refitter, term, _test(refitter, full, smaller, full), "without")
        rows.append(_row(term_name(term), smaller, test, "dropped"))
    if held:
        names = listed([quoted(term_name(term)) for term in held])
        log.info("%s: not tested, as an interaction holds each: %s.", full.name, names)
    return full, rows


def _unless_fixed(refitter: TermRefitter, term: TermKey, test: Test, side: str) -> Test:
    if any(
        held.value
        for held in refitter.spec.fixed_coefficients
        if (held.parameter, held.term) == ("mean", term_name(term))
    ):
        return Test(
            df=test.df, note=f"With its fixed values, the model {side} it is not a special case.", withheld=True
        )
    return test


def _tried(refitter: TermRefitter, full: FittedModel) -> Iterator[Row]:
    mean = refitter.spec.terms["mean"]
    present = set(map(frozenset, mean))
    names = dict.fromkeys(name for term in mean for name in term)
    factors = [name for name in names if full.variables[name].levels]
    for pair in combinations(factors, 2):
        if not any(term >= set(pair) for term in present):
            try:
                tried = _fit(refitter, (*mean, pair), full, f"trying {term_name(pair)}")
                yield _row(term_name(pair), tried, _test(refitter, tried, full, tried), "tried")
            except RatefitError as error:
                warn_of("term-not-tested", f"{term_name(pair)} was not tried. {error}")


def _fit(refitter: TermRefitter, mean: tuple[TermKey, ...], near: FittedModel | None, doing: str) -> FittedModel:
    terms = changed(refitter.spec.terms, "mean", mean)
    covariance = refitter.spec.std_errors == "robust"
    return refitter.fit(terms, WarmStart(near) if near else None, doing, own_method=True, covariance=covariance)


def _test(refitter: TermRefitter, larger: FittedModel, smaller: FittedModel, full: FittedModel) -> Test:
    df = degrees_between(larger, smaller)
    if larger.method != "moment":
        ranked = larger.statistics.ranked and smaller.statistics.ranked
        return nested_test(larger, smaller, refitter.workspace.dataset) if ranked else Test(df=df)
    if FitStatus.FAILED in (larger.status, smaller.status, full.status):
        return Test(df=df)
    at_one_dispersion, scale = _quasi_likelihood(refitter, full)
    large, small = (_fit(at_one_dispersion, _mean(each), None, "testing") for each in (larger, smaller))
    test = nested_test(large, small, refitter.workspace.dataset)
    if larger.std_errors == "robust" or df < 1:
        return test
    statistic, residual_df = test.statistic / df / scale, full.statistics.n - full.statistics.parameters + 1
    return Test("f", statistic, df, special.fdtrc(df, residual_df, statistic), "" if test.withheld else test.note)


def _quasi_likelihood(refitter: TermRefitter, full: FittedModel) -> tuple[TermRefitter, float]:
    """A model whose likelihood, over a scale, is the quasi-likelihood at a moment fit's dispersion."""
    spec, family, dispersion = replace(refitter.spec, method="mle"), full.family, float(full.coefficients[-1])
    if family.variance_is_linear or full.states[-1] == CoefficientState.UNDETERMINED:
        scale = family.variance(np.ones(1), np.array([dispersion]))[0]
        return replace(refitter, spec=replace(spec, family=POISSON, terms={"mean": spec.terms["mean"]})), float(scale)
    held = FixedCoefficient("dispersion", INTERCEPT, None, dispersion, "", "")
    return replace(refitter, spec=replace(spec, fixed_coefficients=(*spec.fixed_coefficients, held)), panels=False), 1.0


def _mean(model: FittedModel) -> tuple[TermKey, ...]:
    return tuple(model.layouts["mean"].effect_by_term)[1:]


def _row(term: str, model: FittedModel, test: Test, stage: str) -> Row:
    statistics = model.statistics
    if test.withheld:
        warn_of("term-not-tested", f"{model.name}: {term} is not tested. {test.note}")
    return {
        "model": model.name,
        "term": term,
        "parameters": statistics.parameters,
        "log_likelihood": statistics.log_likelihood,
        "residual_deviance": statistics.residual_deviance,
        "residual_df": model.residual_df,
        "statistic": test.statistic,
        "df": test.df,
        "p_value": test.p_value,
        "stage": stage,
        "status": model.status.value,
        "test": test.test,
        "note": test.note,
    }
