"""Every figure that a command prints, against the separate calculation."""

import re

import numpy as np
import pandas as pd
from scipy import stats

import ratefit
from tests.figures import wanted
from tests.figures.book import BOOK, COST, LATER, MODELS, MONTHS
from tests.figures.matching import as_grid, assert_printed, assert_said, reads_as
from tests.figures.separate import fitted


def printed(said, title):
    """The cells of the table under a title."""
    lines = said.out[said.out.index(title) :].split("\n\n")[0].splitlines()[3:]
    return [
        re.split(" {2,}", line.strip())
        for line in lines
        if not re.match(r"\.\.\. and|after k|\w+: \[|Between|Only a|A slope|Vuong's", line)
    ]


def test_fit(review):
    said, ranking = review.said["fit"], wanted.comparison()
    best = ranking["model"][0]
    totals = BOOK["count"].sum(), *wanted.TOTALS[["claims", "exposure"]].sum()
    assert_said(said.out, "data.csv: {} records, {} claims, exposure {}\n", *totals)
    columns = ["model", "status", "parameters", "log_likelihood", "aic", "difference", "balance", "raw_balance"]
    assert_printed(printed(said, "Ranking by AIC"), ranking[columns])
    assert_printed(printed(said, f"Relativities of {best}"), wanted.relativities(best))
    largest = wanted.premiums(best).sort_values("exposure", ascending=False).assign(year="2024")
    columns = ["region", "use", "size", "year", "exposure", "frequency", "premium"]
    assert_printed(printed(said, f"A priori premiums of {best}"), largest[columns])
    factor = fitted("zip").rebalancing
    assert_said(
        said.err,
        "zip: the fit's own balance is {}, so `rebalance` scales premiums by {}. [rebalanced]\n",
        1 / factor,
        factor,
    )


def test_compare(review):
    said, ranking = review.said["compare"], wanted.comparison()
    columns = ["model", "status", "parameters", "global_deviance", "aic", "sbc", "difference"]
    assert_printed(printed(said, "Ranking by AIC"), ranking[columns])
    columns = ["model", "residual_deviance", "pearson_chi2", "residual_df", "balance", "raw_balance"]
    assert_printed(printed(said, "Goodness of fit"), ranking[columns])
    constant = ranking.dropna()[["model", "dispersion", "dispersion_std_error"]]
    assert_printed([row[:3] for row in printed(said, "Constant dispersions")], constant)
    assert_printed(printed(said, "Tests"), wanted.named_tests())


def test_bonus_malus(review):
    said, table = review.said["bonus-malus"], wanted.bonus_malus("nbi")
    first = table.iloc[0]
    title = f"nbi: region {first['region']}, use {first['use']}, size {{}}, year 2024 (a priori premium {{}})"
    assert_said(said.out, title, first["size"], first["premium"])
    assert_printed(printed(said, "nbi: region"), as_grid(table))


def test_diagnose(review):
    said, counts = review.said["diagnose"], wanted.counts("nbi")
    claims = [*map(str, counts["claims"][:-1]), f"{counts['claims'].max()}+"]
    table = counts[["claims", "observed"]].assign(claims=claims, **{n: wanted.counts(n)["expected"] for n in MODELS})
    assert_printed(printed(said, "Records by claim count"), table)
    moments = [
        (name, np.mean(each), np.var(each, ddof=1), stats.skew(each, bias=False), stats.kurtosis(each, bias=False))
        for name, each in ratefit.load(review.folder).diagnose().residuals.items()
    ]
    assert_printed(printed(said, "Randomised quantile residuals"), pd.DataFrame(moments))


def test_validate(review):
    said, table = review.said["validate"], wanted.hold_out_validation()
    assert_printed(printed(said, "Out of sample"), table[wanted.SCORES])
    assert_printed(printed(said, "Paired differences"), table[wanted.DIFFERENCES])


def test_scale(review):
    said, (levels, measures, drift) = review.said["scale"], wanted.ladder("nbi")
    assert_printed(printed(said, "nbi: 6 levels, down 2 for a claim-free year, up 2 for a claim"), levels)
    assert_printed(printed(said, "In the long run"), measures[wanted.MEASURES])
    title = f"Year by year, if everyone starts at level {measures['start'][0]}"
    assert_printed(printed(said, title), drift.loc[[0, 1, 2, 3, 4, 5, 10, 15, 20, 30]])


def test_predict(review):
    name, rows = wanted.comparison()["model"][0], LATER[:10]
    frequency, variance = fitted(name).tariff(rows)
    figures = (range(1, 11), rows["policy"], name, frequency, frequency * rows["months"] / MONTHS, variance)
    table = pd.DataFrame(dict(enumerate((*figures, COST * frequency))))
    assert_printed(printed(review.said["predict"], "The first 10 of 120 rows"), table)


def test_anova_and_select(review):
    columns = ["term", "log_likelihood", "residual_deviance", "residual_df", "statistic", "df", "p_value"]
    said, table = review.said["anova"], wanted.anova("nbi")[columns]
    assert_printed(printed(said, "nbi: terms added in turn"), table[:-3])
    assert_printed(printed(said, "nbi: each pair added alone"), table[-3:].sort_values("p_value"))
    steps = wanted.selection("curve").query("taken").drop(columns="taken")
    assert_printed(printed(review.said["select"], "curve: steps taken"), steps)


def test_a_printed_figure_is_told_from_one_that_is_wrong_in_its_last_digit():
    assert [reads_as(text, 1234.5678) for text in ("1,234.57", "1.235e+03", "1,234.7", "1,234")] == [1, 1, 0, 0]
