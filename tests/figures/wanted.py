"""Every table of the book's run, worked out from the separate fits and the definitions in the docs."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from scipy import stats

from tests import oracle
from tests.figures.book import BOOK, COST, LATER, MODELS, MONTHS, PRICED_YEAR
from tests.figures.separate import KNOTS, Fit, Z, fitted

BASE = {"policy": "", "region": "North", "use": "private", "size": 1.0, "age": KNOTS[1], "year": PRICED_YEAR}
BASE |= {"discount": 1.0}
LEVELS = {"region": ["East", "North", "South"], "use": ["private", "trade"]}
TOTALS = BOOK.assign(exposure=BOOK["count"] * BOOK["months"], claims=BOOK["count"] * BOOK["claims"])
# (larger, smaller): the test, and the weight of each chi-square in its null distribution.
NESTED = {
    ("nbi", "poisson"): ("likelihood_ratio_conservative", {2: 1}),
    ("zinbi", "poisson"): ("likelihood_ratio_conservative", {2: 1}),
    ("zip", "poisson"): ("likelihood_ratio_conservative", {2: 1}),
}
LADDER = {"levels": 6, "down": 2, "up": 2}
MEASURES = ["relativities", "premium_over_claims", "rsal", "coefficient_of_variation", "efficiency"]
_NAMES = ("log_score", "poisson_deviance", "gini", "balance")
SCORES = ["model", *(name + suffix for name in _NAMES for suffix in ("", "_std_error"))]
DIFFERENCES = ["model", *(f"{name}_difference{suffix}" for name in _NAMES[:3] for suffix in ("", "_std_error"))]


def parameters(name):
    fit = fitted(name)
    error = np.sqrt(np.diag(fit.covariance))
    return pd.DataFrame(fit.labels, columns=["parameter", "term", "level"]).assign(
        estimate=fit.coefficients,
        std_error=error,
        z=fit.coefficients / error,
        lower=fit.coefficients - Z * error,
        upper=fit.coefficients + Z * error,
    )


@cache
def comparison():
    table = pd.DataFrame([fitted(name).statistics for name in MODELS]).assign(model=list(MODELS), status="converged")
    for row, name in enumerate(MODELS):
        rows = parameters(name).query("parameter == 'dispersion'")
        if len(rows) == 1:
            dispersion = np.exp(rows["estimate"].item())
            table.loc[row, ["dispersion", "dispersion_std_error"]] = dispersion, dispersion * rows["std_error"].item()
    table = table.assign(balance=1.0, rebalance_factor=[fitted(name).rebalancing for name in MODELS])
    table["raw_balance"] = 1 / table["rebalance_factor"]
    table = table.assign(difference=table["aic"] - table["aic"].min(), rank=table["aic"].rank())
    return table.sort_values("aic", ignore_index=True)


@cache
def significance():
    rows, (best, *rest) = [], comparison()["model"]
    for (large, small), (test, weights) in NESTED.items():
        statistic = fitted(small).statistics["global_deviance"] - fitted(large).statistics["global_deviance"]
        p_value = sum(share * stats.chi2.sf(statistic, df) for df, share in weights.items())
        rows.append((large, small, test, statistic, max(weights), p_value, np.nan, np.nan))
    for other in rest:
        if not {(best, other), (other, best)} & set(NESTED):
            first, second = (
                np.repeat(f.unit_log_likelihoods(f.coefficients), BOOK["count"]) for f in (fitted(best), fitted(other))
            )
            differences = first - second
            extra_parameters = len(fitted(best).coefficients) - len(fitted(other).coefficients)
            statistic = np.sqrt(len(differences)) * differences.mean() / differences.std()
            adjusted = statistic - extra_parameters / np.sqrt(len(differences)) / differences.std()
            unadjusted_p, adjusted_p = 2 * stats.norm.sf(np.abs([statistic, adjusted]))
            rows.append((best, other, "vuong", statistic, np.nan, unadjusted_p, adjusted, adjusted_p))
    columns = ["model", "against", "test", "statistic", "df", "p_value", "adjusted_statistic", "adjusted_p_value"]
    return pd.DataFrame(rows, columns=columns)


def yearly(fit, risks):
    """Return a function from the coefficients to the yearly rate of risks, each given by how it differs from `BASE`."""
    parameters_at = fit.parameter_function(pd.DataFrame([BASE | risk for risk in risks]))

    def rate(beta, rebalancing):
        mean, _, zero = parameters_at(beta)
        return MONTHS * rebalancing * mean * (1 if "zero" in fit.keys else 1 - zero)

    return rate


def against(fit, risks, *, base=None):
    """Return each risk's relativity to a base risk, with its limits."""
    rates, base_rate = yearly(fit, risks), yearly(fit, [base or {}])
    if fit.additive:
        return fit.interval(lambda *beta: rates(*beta) - base_rate(*beta), on_log=False)
    return fit.interval(lambda *beta: rates(*beta) / base_rate(*beta))


def _interaction(fit, risks):
    """Return what the interaction of region and use adds to each risk's two main effects, with its limits."""
    both, base = yearly(fit, risks), yearly(fit, [{}])
    region, use = (yearly(fit, [{factor: risk[factor]} for risk in risks]) for factor in ("region", "use"))
    return fit.interval(lambda *beta: both(*beta) * base(*beta) / region(*beta) / use(*beta))


@cache
def relativities(name):
    fit, tables = fitted(name), []
    for term in fit.terms["mean"]:
        factors = [variable for variable in term.split(":") if variable in LEVELS]
        risks = [dict(zip(factors, cell, strict=True)) for cell in product(*map(LEVELS.get, factors))]
        levels = [":".join(risk.values()) for risk in risks]
        totals = TOTALS.groupby(factors or (lambda _: 0))[["exposure", "claims"]].sum().to_numpy().T
        if term == "year":
            continue
        if term == "intercept":
            figures = fit.interval(yearly(fit, [{}]), on_log=not fit.additive)
        elif term == "region:use":
            figures = _interaction(fit, risks)
        elif term == "age":
            ages = range(KNOTS[0], KNOTS[2] + 1)
            figures, levels, totals = against(fit, [{"age": age} for age in ages]), map(str, ages), [np.nan] * 2
        else:
            figures = against(fit, [{"size": np.e}] if term == "size" else risks)
        names = ("term", "level", "exposure", "claims", "relativity", "lower", "upper")
        tables.append(pd.DataFrame(dict(zip(names, (term, list(levels), *totals, *figures), strict=True))))
    return pd.concat(tables, ignore_index=True)


@cache
def premiums(name):
    """Return a row for each class: the means of its records' slopes, and of their rates before any offset."""
    fit = fitted(name)
    factors = [factor for factor in LEVELS if factor in fit.terms["mean"]]
    frequency, variance = fit.tariff(BOOK.assign(discount=1.0))
    figures = TOTALS[[slope for slope in ("size", "age") if slope in fit.terms["mean"]]]
    figures = figures.assign(frequency=frequency, variance=variance, premium=COST * frequency)
    table = TOTALS.assign(**figures.mul(TOTALS["exposure"], axis=0)).groupby(factors)[[*figures, "exposure", "claims"]]
    table = table.sum().reset_index()
    return table.assign(**table[list(figures)].div(table["exposure"], axis=0))


def as_risks(classes):
    return pd.DataFrame([BASE | row for row in classes.to_dict("records")])


def bonus_malus(name, years=5, claims=4, classes=None):
    """Return the indices from a gamma risk level's posterior mean, (1 + a K) / (1 + a t m) at the class's rate m."""
    fit = fitted(name)
    classes = premiums(name).sort_values("exposure", ascending=False) if classes is None else classes
    cells = pd.DataFrame([(0, 0), *product(range(1, years + 1), range(claims + 1))], columns=["years", "claims"])
    table = classes.drop(columns=["exposure", "claims", "variance"]).merge(cells, how="cross")
    parameters_at, years, claims = (
        fit.parameter_function(as_risks(table)),
        table["years"].to_numpy(),
        table["claims"].to_numpy(),
    )
    to_class = table.pop("frequency").to_numpy() / parameters_at(fit.coefficients)[0] / fit.rebalancing

    def expected_claims(beta, rebalancing):
        return years * to_class * rebalancing * parameters_at(beta)[0] + 1e-300

    def index(beta, rebalancing):
        a = parameters_at(beta)[1]
        return 100 * (1 + a * claims) / (1 + a * expected_claims(beta, rebalancing))

    # Whatever a is, the index lies between 100 and 100 K / (t m).
    (value, lower, upper), (_, least, most) = fit.interval(index), fit.interval(expected_claims)
    lower, upper = (
        np.maximum(lower, 100 * np.fmin(claims / most, 1)),
        np.minimum(upper, 100 * np.fmax(claims / least, 1)),
    )
    figures = {"premium_index": value, "lower": np.fmin(lower, value), "upper": np.fmax(upper, value)}
    return table.drop(columns="premium").assign(**figures, premium=table["premium"] * value / 100)


def _long_run(rates):
    return np.linalg.matrix_power(oracle.transitions(rates, **LADDER), 4096)[:, 0]


@cache
def ladder(name):
    """Return a bonus-malus scale's levels, measures and drift, by summing over a fine grid of true rates."""
    fit = fitted(name)
    level = np.arange(LADDER["levels"])
    true = np.exp(np.arange(-30, 6, 0.05))
    mean, dispersion, _ = (
        values[:, None] for values in fit.parameter_function(BOOK.assign(year=PRICED_YEAR))(fit.coefficients)
    )
    rate, exposure = MONTHS * mean * fit.rebalancing, TOTALS[["exposure"]].to_numpy() / TOTALS["exposure"].sum()
    mass = exposure * oracle.mixing_law("nbi", dispersion).pdf(true / rate) * true / rate * 0.05
    drivers, risk, premium = (values.sum(axis=0) for values in (mass, mass * true / rate, mass * rate))
    mean_rate = premium.sum()
    premium = premium / mean_rate
    long_run = _long_run(true)
    share = drivers @ long_run
    norberg = risk @ long_run / share
    linear = np.polyval(np.polyfit(level, norberg, 1, w=np.sqrt(share)), level)
    start, measures = np.abs(norberg - 1).argmin(), []
    for kind, values in (("norberg", norberg), ("linear", linear)):
        average = share @ values
        elasticity = oracle.slopes(
            lambda log_rate, v=values: np.log(_long_run(np.exp(log_rate)) @ v), np.log([mean_rate])
        )
        measures.append(
            {
                "relativities": kind,
                **LADDER,
                "start": start,
                "premium_over_claims": premium @ long_run @ values,
                "rsal": (average - values.min()) / np.ptp(values),
                "coefficient_of_variation": np.sqrt(share @ values**2 - average**2) / average,
                "efficiency": elasticity.item(),
                "mean_frequency": mean_rate,
            }
        )
    drift = []
    steps = oracle.transitions(true, **LADDER)
    now = np.tile(level == start, (len(true), 1)).astype(float)  # the distribution over the levels, for each true rate
    for year in range(31):
        drift.append((year, *(drivers @ now @ np.c_[level, norberg]), *(premium @ now @ np.c_[norberg, linear])))
        now = np.einsum("rl,rlm->rm", now, steps)
    rules = {f"after_{k}": np.clip(level + (k * LADDER["up"] or -LADDER["down"]), 0, level[-1]) for k in range(4)}
    titles = ["year", "mean_level", "mean_relativity", "premium_over_claims", "linear_premium_over_claims"]
    return (
        pd.DataFrame({"level": level, "share": share, "relativity": norberg, "linear_relativity": linear} | rules),
        pd.DataFrame(measures),
        pd.DataFrame(drift, columns=titles),
    )


def count_probabilities(name):
    """Return the probability of each count up to the book's largest (down), for each row (across)."""
    fit = fitted(name)
    return np.exp(
        [fit.log_likelihoods(BOOK.assign(claims=k))(fit.coefficients) for k in range(BOOK["claims"].max() + 1)]
    )


@cache
def counts(name):
    expected = count_probabilities(name) @ BOOK["count"].to_numpy()
    observed = np.bincount(BOOK["claims"], BOOK["count"], len(expected) + 1)
    expected = np.append(expected, BOOK["count"].sum() - expected.sum())
    return pd.DataFrame({"claims": range(len(expected)), "observed": observed, "expected": expected})


def deciles(slope):
    """Return the totals and the range of each tenth of the exposure, in the order of a numeric variable."""
    share = TOTALS.groupby(slope)["exposure"].sum() / TOTALS["exposure"].sum()
    groups = TOTALS.groupby(TOTALS[slope].map((10 * (share.cumsum() - share / 2)).astype(int)).to_numpy())
    return groups[["exposure", "claims"]].sum().assign(least=groups[slope].min(), most=groups[slope].max())


def held_out(fit, rows):
    """Return each row's log-probability and expected claims, at the rebalanced rate."""
    return fit.log_likelihoods(rows, fit.rebalancing)(fit.coefficients), fit.expected(rows) * fit.rebalancing


def validation(rows, forecasts, by_policy=False, as_ae=False):
    """Return the scores of forecasts, which map (model, uses experience) to (log-probability, expected claims).

    With `as_ae`, the column `balance` holds actual over expected, as people are shown it, and not the reciprocal.
    Standard errors are by the infinitesimal jackknife: each unit's weight is nudged in turn.
    """
    unit = rows.groupby("policy").ngroup().to_numpy() if by_policy else np.arange(len(rows))
    weights = rows.groupby(unit)["count"].first().to_numpy(float)
    claims, months = rows["claims"].to_numpy(), rows["months"].to_numpy()

    def scorer(log_probability, expected):
        deviance = 2 * (stats.poisson.logpmf(claims, claims) - stats.poisson.logpmf(claims, expected))
        tie = np.unique((expected / months).round(12), return_inverse=True)[1]

        def scores(unit_weights):
            w = unit_weights[unit]
            # The Lorenz curve of the claims against the exposure, in the order of the predicted rate.
            y, x = (np.append(0, np.bincount(tie, w * values).cumsum()) / (w @ values) for values in (claims, months))
            means = [w @ values / w.sum() for values in (log_probability, deviance)]
            balance = w @ claims / (w @ expected) if as_ae else w @ expected / (w @ claims)
            return np.array([*means, 1 - 2 * np.trapezoid(y, x), balance])

        return scores(weights), oracle.slopes(scores, weights, 1e-3)

    def errors(influence):
        return np.sqrt(influence**2 @ weights * weights.sum() / (weights.sum() - 1))

    scored = {key: scorer(*forecast) for key, forecast in forecasts.items()}
    log_scores = {key: values[0] for key, (values, _) in scored.items()}
    ranking = sorted(scored, key=lambda key: -log_scores[key])
    best, best_influence = scored[ranking[0]]
    table = []
    for model, experience in ranking:
        values, influence = scored[model, experience]
        row = {"model": model, "experience": experience, "n": rows["count"].sum()}
        figures = {"": values, "_std_error": errors(influence), "_difference": (values - best)[:3]}
        figures["_difference_std_error"] = errors(influence - best_influence)[:3]
        for suffix, by_score in figures.items():
            row |= {f"{score}{suffix}": value for score, value in zip(_NAMES, by_score, strict=False)}
        table.append(row)
    return pd.DataFrame(table)


@cache
def hold_out_validation(as_ae=False):
    rows = LATER.assign(year=PRICED_YEAR)
    return validation(rows, {(name, False): held_out(fitted(name), rows) for name in MODELS}, as_ae=as_ae)


def _refit(name, **terms):
    return Fit(MODELS[name] | terms).statistics


@cache
def anova(name):
    """Return the tests of the terms added in turn, and then of each pair of factors added alone."""
    terms = MODELS[name]["mean"]
    pairs = ["region:use", "region:year", "use:year"]
    means = [terms[:count] for count in range(len(terms) + 1)] + [[*terms, pair] for pair in pairs]
    table = pd.DataFrame([_refit(name, mean=mean) for mean in means])
    before = table.reindex([-1, *range(len(terms)), *[len(terms)] * len(pairs)]).reset_index(drop=True)
    statistic, df = before["global_deviance"] - table["global_deviance"], table["parameters"] - before["parameters"]
    return table[["parameters", "log_likelihood", "residual_deviance", "residual_df"]].assign(
        term=["intercept", *terms, *pairs], statistic=statistic, df=df, p_value=stats.chi2.sf(statistic, df)
    )


def _is_margin(term, interaction):
    return term in interaction and term != interaction


def _drops(terms):
    """Return the terms that are left by each drop. A term stays while an interaction contains it."""
    droppable = [term for term in terms if not any(_is_margin(term, other) for other in terms)]
    return {term: [other for other in terms if other != term] for term in droppable}


def _additions(terms, candidates):
    """Return the terms after each addition. An interaction waits until its main effects are in."""
    waiting = [term for term in candidates if term not in terms]
    return {term: [*terms, term] for term in waiting if not any(_is_margin(other, term) for other in waiting)}


@cache
def selection(name):
    """Return the start and every step tried by SBC: drops from the mean, and then additions to the dispersion."""
    terms = {"mean": MODELS[name]["mean"], "dispersion": []}

    def row(step, parameter, action, term, new_terms):
        scores = _refit(name, **terms | {parameter: new_terms})[["global_deviance", "aic", "sbc"]]
        return {"step": step, "parameter": parameter, "action": action, "term": term, **scores, "taken": not step}

    current = row(0, "mean", "start", "", terms["mean"])
    rows = [current]
    for parameter, action in (("mean", "drop"), ("dispersion", "add")):
        while True:
            moves = _drops(terms[parameter]) if action == "drop" else _additions(terms[parameter], terms["mean"])
            tried = [row(current["step"] + 1, parameter, action, *move) for move in moves.items()]
            rows += tried
            best = min([current, *tried], key=lambda trial: trial["sbc"])
            if best is current:
                break
            best["taken"] = True
            terms[parameter] = moves[best["term"]]
            current = best
    return pd.DataFrame(rows)


def named_tests():
    names = {"likelihood_ratio_conservative": "likelihood ratio, conservative", "vuong": "Vuong, adjusted for size"}
    table = significance().replace({"test": names})
    return table.assign(
        **{name: table.pop(f"adjusted_{name}").fillna(table[name]) for name in ("statistic", "p_value")}
    )
