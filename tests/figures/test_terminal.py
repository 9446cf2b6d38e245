"""Every figure that a command prints is checked against the separate calculation."""

import re

import numpy as np
import pandas as pd
from scipy import stats

import ratefit
from tests.figures import wanted
from tests.figures.book import BOOK, COST, LATER, MODELS, MONTHS
from tests.figures.matching import as_grid, assert_printed, assert_sentence, reads_as
from tests.figures.separate import fitted

NOTE_UNDER_TABLE = r"\.\.\. and|after k|\w+: \[|Between|Only a|A numeric variable|Vuong's"


def table_cells(result, title):
    """Return the rows of cells of the table that a command printed under a title."""
    paragraph = result.out[result.out.index(title) :].split("\n\n")[0]
    _title, _headings, _rule, *lines = paragraph.splitlines()
    return [re.split(" {2,}", line.strip()) for line in lines if not re.match(NOTE_UNDER_TABLE, line)]


def ranking_with_actual_over_expected():
    """Return the ranking with A/E, which the terminal shows in place of the stored expected over actual."""
    ranking = wanted.comparison()
    return ranking.assign(ae=1 / ranking["balance"], raw_ae=1 / ranking["raw_balance"])


def test_fit(review):
    result = review.output["fit"]
    ranking = ranking_with_actual_over_expected()
    best = ranking["model"][0]
    totals = BOOK["count"].sum(), *wanted.TOTALS[["claims", "exposure"]].sum()
    assert_sentence(result.out, "data.csv: {} records, {} claims, exposure {}\n", *totals)
    columns = ["model", "status", "parameters", "log_likelihood", "aic", "difference", "ae", "raw_ae"]
    assert_printed(table_cells(result, "Ranking by AIC"), ranking[columns])
    assert_printed(table_cells(result, f"Relativities of {best}"), wanted.relativities(best))
    largest = wanted.premiums(best).sort_values("exposure", ascending=False).assign(year="2024")
    columns = ["region", "use", "size", "year", "exposure", "frequency", "premium"]
    assert_printed(table_cells(result, f"A priori premiums of {best}"), largest[columns])
    factor = fitted("zip").rebalancing
    assert_sentence(
        result.err,
        "zip: as fitted, it expects {} times the actual claims, "
        "so its premiums are scaled by an off-balance factor of {}. [rebalanced]\n",
        1 / factor,
        factor,
    )


def test_compare(review):
    result = review.output["compare"]
    ranking = ranking_with_actual_over_expected()
    columns = ["model", "status", "parameters", "global_deviance", "aic", "sbc", "difference"]
    assert_printed(table_cells(result, "Ranking by AIC"), ranking[columns])
    columns = ["model", "residual_deviance", "pearson_chi2", "residual_df", "ae", "raw_ae"]
    assert_printed(table_cells(result, "Goodness of fit"), ranking[columns])
    constant = ranking.dropna()[["model", "dispersion", "dispersion_std_error"]]
    assert_printed([row[:3] for row in table_cells(result, "Constant dispersions")], constant)
    assert_printed(table_cells(result, "Tests"), wanted.named_tests())


def test_bonus_malus(review):
    result = review.output["bonus-malus"]
    table = wanted.bonus_malus("nbi")
    first = table.iloc[0]
    title = f"nbi: region {first['region']}, use {first['use']}, size {{}}, year 2024 (a priori premium {{}})"
    assert_sentence(result.out, title, first["size"], first["premium"])
    assert_printed(table_cells(result, "nbi: region"), as_grid(table))


def test_diagnose(review):
    result = review.output["diagnose"]
    counts = wanted.counts("nbi")
    claims = [*map(str, counts["claims"][:-1]), f"{counts['claims'].max()}+"]
    expected = {name: wanted.counts(name)["expected"] for name in MODELS}
    table = counts[["claims", "observed"]].assign(claims=claims, **expected)
    assert_printed(table_cells(result, "Records by claim count"), table)
    moments = []
    for name, residuals in ratefit.load(review.folder).diagnose().residuals.items():
        shape = stats.skew(residuals, bias=False), stats.kurtosis(residuals, bias=False)
        moments.append((name, np.mean(residuals), np.var(residuals, ddof=1), *shape))
    assert_printed(table_cells(result, "Randomised quantile residuals"), pd.DataFrame(moments))


def test_validate(review):
    result = review.output["validate"]
    table = wanted.hold_out_validation()
    # The terminal shows A/E in place of expected over actual, with its standard error by the delta method.
    balance = table["balance"]
    scores = table.assign(ae=1 / balance, ae_std_error=table["balance_std_error"] / balance**2)
    figures = [
        name + suffix for name in ("log_score", "poisson_deviance", "gini", "ae") for suffix in ("", "_std_error")
    ]
    assert_printed(table_cells(result, "Out of sample"), scores[["model", *figures]])
    assert_printed(table_cells(result, "Paired differences"), table[wanted.DIFFERENCES])


def test_scale(review):
    result = review.output["scale"]
    levels, measures, drift = wanted.ladder("nbi")
    assert_printed(table_cells(result, "nbi: 6 levels, down 2 for a claim-free year, up 2 for a claim"), levels)
    assert_printed(table_cells(result, "In the long run"), measures[wanted.MEASURES])
    title = f"Year by year, if everyone starts at level {measures['start'][0]}"
    assert_printed(table_cells(result, title), drift.loc[[0, 1, 2, 3, 4, 5, 10, 15, 20, 30]])


def test_predict(review):
    name = wanted.comparison()["model"][0]
    rows = LATER[:10]
    frequency, variance = fitted(name).tariff(rows)
    figures = (range(1, 11), rows["policy"], name, frequency, frequency * rows["months"] / MONTHS, variance)
    table = pd.DataFrame(dict(enumerate((*figures, COST * frequency))))
    assert_printed(table_cells(review.output["predict"], "The first 10 of 120 rows"), table)


def test_anova_and_select(review):
    columns = ["term", "log_likelihood", "residual_deviance", "residual_df", "statistic", "df", "p_value"]
    result = review.output["anova"]
    table = wanted.anova("nbi")[columns]
    assert_printed(table_cells(result, "nbi: terms added in turn"), table[:-3])
    assert_printed(table_cells(result, "nbi: each interaction added alone"), table[-3:].sort_values("p_value"))
    steps = wanted.selection("curve").query("taken").drop(columns="taken")
    assert_printed(table_cells(review.output["select"], "curve: steps taken"), steps)


def test_a_printed_figure_is_distinguished_from_one_that_is_wrong_in_its_last_digit():
    assert [reads_as(text, 1234.5678) for text in ("1,234.57", "1.235e+03", "1,234.7", "1,234")] == [1, 1, 0, 0]
