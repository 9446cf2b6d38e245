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
# (larger, smaller): the test, and the weight of each chi-square in its reference law.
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
        estimate=fit.at,
        std_error=error,
        z=fit.at / error,
        lower=fit.at - Z * error,
        upper=fit.at + Z * error,
    )


@cache
def comparison():
    table = pd.DataFrame([fitted(name).statistics for name in MODELS]).assign(model=list(MODELS), status="converged")
    for row, name in enumerate(MODELS):
        spread = parameters(name).query("parameter == 'dispersion'")
        if len(spread) == 1:
            dispersion = np.exp(spread["estimate"].item())
            table.loc[row, ["dispersion", "dispersion_std_error"]] = dispersion, dispersion * spread["std_error"].item()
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
    for rival in rest:
        if not {(best, rival), (rival, best)} & set(NESTED):
            first, second = (np.repeat(f.by_unit(f.at), BOOK["count"]) for f in (fitted(best), fitted(rival)))
            statistic = np.sqrt(len(first)) * (first - second).mean() / (first - second).std()
            adjusted = (
                statistic
                - (len(fitted(best).at) - len(fitted(rival).at)) / np.sqrt(len(first)) / (first - second).std()
            )
            plain_p, adjusted_p = 2 * stats.norm.sf(np.abs([statistic, adjusted]))
            rows.append((best, rival, "vuong", statistic, np.nan, plain_p, adjusted, adjusted_p))
    columns = ["model", "against", "test", "statistic", "df", "p_value", "adjusted_statistic", "adjusted_p_value"]
    return pd.DataFrame(rows, columns=columns)


def yearly(fit, risks):
    """A function from the coefficients to the rate table's yearly rate of some risks, told by how they differ."""
    parts = fit.parts(pd.DataFrame([BASE | risk for risk in risks]))

    def rate(at, rebalancing):
        mean, _, zero = parts(at)
        return MONTHS * rebalancing * mean * (1 if "zero" in fit.keys else 1 - zero)

    return rate


def against(fit, risks, *, base=None):
    """Each risk's relativity to a base risk, with its limits."""
    own, other = yearly(fit, risks), yearly(fit, [base or {}])
    if fit.additive:
        return fit.interval(lambda *at: own(*at) - other(*at), on_log=False)
    return fit.interval(lambda *at: own(*at) / other(*at))


@cache
def relativities(name):
    fit, tables = fitted(name), []
    for term in fit.terms["mean"]:
        factors = [each for each in term.split(":") if each in LEVELS]
        risks = [dict(zip(factors, cell, strict=True)) for cell in product(*map(LEVELS.get, factors))]
        levels = [":".join(risk.values()) for risk in risks]
        totals = TOTALS.groupby(factors or (lambda _: 0))[["exposure", "claims"]].sum().to_numpy().T
        if term == "year":
            continue
        if term == "intercept":
            figures = fit.interval(yearly(fit, [{}]), on_log=not fit.additive)
        elif term == "region:use":
            both, base = yearly(fit, risks), yearly(fit, [{}])
            region, use = (yearly(fit, [{each: risk[each]} for risk in risks]) for each in factors)
            figures = fit.interval(lambda *at, a=both, b=base, c=region, d=use: a(*at) * b(*at) / c(*at) / d(*at))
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
    """A row for each class: the means of its records' slopes, and of their rates before any offset."""
    fit = fitted(name)
    factors = [each for each in LEVELS if each in fit.terms["mean"]]
    frequency, variance = fit.tariff(BOOK.assign(discount=1.0))
    figures = TOTALS[[each for each in ("size", "age") if each in fit.terms["mean"]]]
    figures = figures.assign(frequency=frequency, variance=variance, premium=COST * frequency)
    table = TOTALS.assign(**figures.mul(TOTALS["exposure"], axis=0)).groupby(factors)[[*figures, "exposure", "claims"]]
    table = table.sum().reset_index()
    return table.assign(**table[list(figures)].div(table["exposure"], axis=0))


def as_risks(classes):
    return pd.DataFrame([BASE | row for row in classes.to_dict("records")])


def bonus_malus(name, years=5, claims=4, classes=None):
    """A gamma risk level has the posterior mean (1 + a K) / (1 + a t m), at the class's rate m."""
    fit = fitted(name)
    classes = premiums(name).sort_values("exposure", ascending=False) if classes is None else classes
    cells = pd.DataFrame([(0, 0), *product(range(1, years + 1), range(claims + 1))], columns=["years", "claims"])
    table = classes.drop(columns=["exposure", "claims", "variance"]).merge(cells, how="cross")
    parts, years, claims = fit.parts(as_risks(table)), table["years"].to_numpy(), table["claims"].to_numpy()
    to_class = table.pop("frequency").to_numpy() / parts(fit.at)[0] / fit.rebalancing

    def load(at, rebalancing):
        return years * to_class * rebalancing * parts(at)[0] + 1e-300

    def index(at, rebalancing):
        a = parts(at)[1]
        return 100 * (1 + a * claims) / (1 + a * load(at, rebalancing))

    # Whatever a is, the index lies between 100 and 100 K / (t m).
    (value, lower, upper), (_, least, most) = fit.interval(index), fit.interval(load)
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
    """The levels, the measures and the drift, over a fine grid of true rates and each record's density on it."""
    fit, level, true = fitted(name), np.arange(LADDER["levels"]), np.exp(np.arange(-30, 6, 0.05))
    mean, dispersion, _ = (each[:, None] for each in fit.parts(BOOK.assign(year=PRICED_YEAR))(fit.at))
    rate, exposure = MONTHS * mean * fit.rebalancing, TOTALS[["exposure"]].to_numpy() / TOTALS["exposure"].sum()
    mass = exposure * oracle.mixing_law("nbi", dispersion).pdf(true / rate) * true / rate * 0.05
    drivers, risk, premium = (each.sum(axis=0) for each in (mass, mass * true / rate, mass * rate))
    mean_rate, premium, long_run = premium.sum(), premium / premium.sum(), _long_run(true)
    share = drivers @ long_run
    norberg = risk @ long_run / share
    linear = np.polyval(np.polyfit(level, norberg, 1, w=np.sqrt(share)), level)
    start, measures = np.abs(norberg - 1).argmin(), []
    for kind, values in (("norberg", norberg), ("linear", linear)):
        average = share @ values
        elasticity = oracle.slopes(lambda at, v=values: np.log(_long_run(np.exp(at)) @ v), np.log([mean_rate]))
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
    drift, steps, now = [], oracle.transitions(true, **LADDER), np.tile(level == start, (len(true), 1)).astype(float)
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
    """Of each count up to the book's largest, down, for each row, across."""
    fit = fitted(name)
    return np.exp([fit.log_likelihoods(BOOK.assign(claims=k))(fit.at) for k in range(BOOK["claims"].max() + 1)])


@cache
def counts(name):
    expected = count_probabilities(name) @ BOOK["count"].to_numpy()
    observed = np.bincount(BOOK["claims"], BOOK["count"], len(expected) + 1)
    expected = np.append(expected, BOOK["count"].sum() - expected.sum())
    return pd.DataFrame({"claims": range(len(expected)), "observed": observed, "expected": expected})


def tenths(slope):
    """Of the exposure, along a number."""
    share = TOTALS.groupby(slope)["exposure"].sum() / TOTALS["exposure"].sum()
    groups = TOTALS.groupby(TOTALS[slope].map((10 * (share.cumsum() - share / 2)).astype(int)).to_numpy())
    return groups[["exposure", "claims"]].sum().assign(least=groups[slope].min(), most=groups[slope].max())


def held_out(fit, rows):
    """Each row's log-probability and expected claims, at the rebalanced rate."""
    return fit.log_likelihoods(rows, fit.rebalancing)(fit.at), fit.expected(rows) * fit.rebalancing


def validation(rows, forecasts, by_policy=False):
    """Scores of (log-probability, expected claims) for each (model, uses experience).

    Standard errors are by the infinitesimal jackknife: each unit's weight is nudged in turn.
    """
    unit = rows.groupby("policy").ngroup().to_numpy() if by_policy else np.arange(len(rows))
    weights = rows.groupby(unit)["count"].first().to_numpy(float)
    claims, months = rows["claims"].to_numpy(), rows["months"].to_numpy()

    def scorer(log_probability, expected):
        deviance = 2 * (stats.poisson.logpmf(claims, claims) - stats.poisson.logpmf(claims, expected))
        tie = np.unique((expected / months).round(12), return_inverse=True)[1]

        def scores(at):
            w = at[unit]
            y, x = (np.append(0, np.bincount(tie, w * each).cumsum()) / (w @ each) for each in (claims, months))
            means = [w @ each / w.sum() for each in (log_probability, deviance)]
            return np.array([*means, 1 - 2 * np.trapezoid(y, x), w @ expected / (w @ claims)])

        return scores(weights), oracle.slopes(scores, weights, 1e-3)

    def errors(influence):
        return np.sqrt(influence**2 @ weights * weights.sum() / (weights.sum() - 1))

    scored = sorted(((key, *scorer(*each)) for key, each in forecasts.items()), key=lambda entry: -entry[1][0])
    table, (_, best, best_influence) = [], scored[0]
    for (model, experience), values, influence in scored:
        row = {"model": model, "experience": experience, "n": rows["count"].sum()}
        figures = {"": values, "_std_error": errors(influence), "_difference": (values - best)[:3]}
        figures["_difference_std_error"] = errors(influence - best_influence)[:3]
        for suffix, each in figures.items():
            row |= {f"{n}{suffix}": v for n, v in zip(_NAMES, each, strict=False)}
        table.append(row)
    return pd.DataFrame(table)


@cache
def hold_out_validation():
    rows = LATER.assign(year=PRICED_YEAR)
    return validation(rows, {(name, False): held_out(fitted(name), rows) for name in MODELS})


def _refit(name, **terms):
    return Fit(MODELS[name] | terms).statistics


@cache
def anova(name):
    """The terms added in turn, then each pair of factors added alone."""
    terms = MODELS[name]["mean"]
    pairs = ["region:use", "region:year", "use:year"]
    means = [terms[:count] for count in range(len(terms) + 1)] + [[*terms, pair] for pair in pairs]
    table = pd.DataFrame([_refit(name, mean=mean) for mean in means])
    before = table.reindex([-1, *range(len(terms)), *[len(terms)] * len(pairs)]).reset_index(drop=True)
    statistic, df = before["global_deviance"] - table["global_deviance"], table["parameters"] - before["parameters"]
    return table[["parameters", "log_likelihood", "residual_deviance", "residual_df"]].assign(
        term=["intercept", *terms, *pairs], statistic=statistic, df=df, p_value=stats.chi2.sf(statistic, df)
    )


@cache
def selection(name):
    """The start, then every move weighed by SBC: drops from the mean, and then additions to the dispersion."""
    terms = {"mean": MODELS[name]["mean"], "dispersion": []}

    def row(step, parameter, action, term, own):
        scores = _refit(name, **terms | {parameter: own})[["global_deviance", "aic", "sbc"]]
        return {"step": step, "parameter": parameter, "action": action, "term": term, **scores, "taken": not step}

    rows = [current := row(0, "mean", "start", "", terms["mean"])]
    for parameter, action in (("mean", "drop"), ("dispersion", "add")):
        while True:
            own, mean = terms[parameter], terms["mean"]
            if action == "drop":
                moves = {t: [o for o in own if o != t] for t in own if not any(t in o and t != o for o in own)}
            else:
                waiting = [t for t in mean if t not in own]
                moves = {t: [*own, t] for t in waiting if not any(o in t and o != t for o in waiting)}
            tried = [row(current["step"] + 1, parameter, action, *move) for move in moves.items()]
            rows += tried
            if (best := min([current, *tried], key=lambda each: each["sbc"])) is current:
                break
            current, best["taken"], terms[parameter] = best, True, moves[best["term"]]
    return pd.DataFrame(rows)


def named_tests():
    names = {"likelihood_ratio_conservative": "likelihood ratio, conservative", "vuong": "Vuong, adjusted for size"}
    table = significance().replace({"test": names})
    return table.assign(
        **{name: table.pop(f"adjusted_{name}").fillna(table[name]) for name in ("statistic", "p_value")}
    )
