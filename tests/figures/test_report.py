"""Every figure of the report, in its sentences, tables and plots, against the separate calculation."""

import re

import numpy as np
import pandas as pd
import pytest

from ratefit.report.tables.family_titles import FAMILY_TITLES
from tests.figures import wanted
from tests.figures.book import BOOK, MODELS, MONTHS
from tests.figures.matching import CLOSE, as_grid, assert_printed, assert_sentence, report_table
from tests.figures.separate import fitted

pytestmark = pytest.mark.slow  # each report is drawn in full

some_models = pytest.mark.parametrize("name", ["nbi", "curve", "sum"])


def plots(report, title):
    """Return the axes of each figure with this title: the main axes, and then those of any exposure bars."""
    return [figure.axes for figure in report.figures if figure.axes[0].get_title("left") == title]


def line(axes, name):
    return next(series.get_xydata() for series in axes.lines if series.get_label() == name)


def assert_near(actual, values):
    assert np.asarray(actual, float) == pytest.approx(np.asarray(values, float), nan_ok=True, **CLOSE)


def assert_bars(axes, heights):
    assert_near([bar.get_height() for bar in axes.patches], heights)


def assert_band(band, x, lower, upper):
    corners = pd.DataFrame(band.get_paths()[0].vertices).groupby(0)[1].agg(["min", "max"])
    assert_near(corners.reset_index(), np.c_[x, lower, upper])


@some_models
def test_the_summary_and_the_description_of_the_data(report_of, name):
    page, ranking = report_of(name).page, wanted.comparison()
    claims, months = wanted.TOTALS[["claims", "exposure"]].sum()
    (best, second), gaps = ranking["model"][:2], ranking.set_index("model")["difference"]
    verdict = ["too close", "a modest lead", "a clear lead"][np.digitize(gaps[second], [2, 10])]
    sentence = f"Of {{}} models, {best} has the lowest AIC. It is {{}} below that of {second}: {verdict}"
    assert_sentence(page, sentence, 8, gaps[second])
    assert_sentence(page, "It is {} below that of the Poisson", gaps["poisson"])
    assert_sentence(page, "with a base rate of {} claims per policy-year", wanted.relativities(name)["relativity"][0])
    label = "A/E of claims, as fitted" if name == "nbi" else "A/E of claims"
    sentence = "<strong>{}%</strong> " + label + " <small>on {} actual claims, after an off-balance factor of {}<"
    assert_sentence(page, sentence, 100, claims, fitted(name).rebalancing)
    premiums = wanted.premiums(name)
    mean = np.average(premiums["premium"], weights=premiums["exposure"])
    sentence = "<strong>{}</strong> mean pure premium <small>per policy-year, over {} policy-years, before offsets"
    assert_sentence(page, sentence, mean, months / MONTHS)
    assert f"Out of sample, {wanted.hold_out_validation()['model'][0]} has the best log score." in page
    assert_sentence(page, "Rows read</th><td>{}<", len(BOOK))
    assert_sentence(page, "Records fitted</th><td>{}<", BOOK["count"].sum())
    assert_sentence(page, "Exposure</th><td>{} policy-years", months / MONTHS)
    assert_sentence(page, "Claims</th><td>{}, or {} per policy-year", claims, claims / months * MONTHS)


def test_the_tables(report_of):
    page, scores = report_of("nbi").page, wanted.hold_out_validation(as_ae=True)
    ranking = wanted.comparison()
    families = [FAMILY_TITLES[MODELS[name]["family"]] for name in ranking["model"]]
    # Before the off-balance factor, the A/E is that factor itself.
    ranking = ranking.assign(family=families, ae=1.0, raw_ae=ranking["rebalance_factor"])
    columns = ["model", "family", "status", "parameters", "aic", "difference", "sbc", "dispersion", "ae", "raw_ae"]
    shown = [[model, family, *rest] for model, family, _variance, *rest in report_table(page, "<h3>Ranking")]
    assert_printed(shown, ranking[columns])
    assert_printed(report_table(page, "<h3>Tests"), wanted.named_tests())
    assert_printed(report_table(page, "<h3>Validation"), scores[wanted.SCORES])
    assert_printed(report_table(page, "<h3>Paired differences"), scores[wanted.DIFFERENCES])
    levels, measures, _ = wanted.ladder("nbi")
    assert_printed(report_table(page, "<h3>Bonus-malus scale"), levels)
    assert_printed(report_table(page[page.index("After 0") :].partition("</table>")[2], ""), measures[wanted.MEASURES])
    assert_sentence(page, "Newcomers start at level {}.\n", measures["start"][0])


@some_models
def test_the_rate_table(report_of, name):
    table = wanted.relativities(name)
    shown = table[(table["term"] != "age") | (table.groupby("term").cumcount() % 6 == 0)]
    assert_printed(report_table(report_of(name).page, "<h3>Rate table"), shown)


@pytest.mark.parametrize(("name", "title"), [("nbi", "region"), ("curve", "region:use"), ("sum", "use")])
def test_a_factors_relativities(report_of, name, title):
    (axes, bars), rows = plots(report_of(name), title)[0], wanted.relativities(name).query("term == @title")
    assert [label.get_text() for label in axes.get_xticklabels()] == rows["level"].tolist()
    assert_near(axes.lines[0].get_ydata(), [name != "sum"] * 2)
    assert_near(axes.lines[1].get_ydata(), rows["relativity"])
    assert_near(
        [line[:, 1] for line in axes.collections[0].get_segments() if len(line)], rows[["lower", "upper"]].dropna()
    )
    assert_bars(bars, rows["exposure"])
    if ":" not in title:
        rate, book_rate = rows["claims"] / rows["exposure"], rows["claims"].sum() / rows["exposure"].sum()
        mean = np.average(rows["relativity"], weights=rows["exposure"])
        assert_near(
            line(axes, "observed")[:, 1],
            MONTHS * (rate - book_rate) + mean if name == "sum" else rate / book_rate * mean,
        )


@pytest.mark.parametrize(("name", "title"), [("curve", "age"), ("nbi", "size")])
def test_a_curves_relativities(report_of, name, title):
    (axes, bars), slope = plots(report_of(name), title)[0], title.split()[0]
    x, low, high = np.asarray(axes.lines[1].get_xdata()), BOOK[slope].min(), BOOK[slope].max()
    base = {"size": np.sqrt(low * high)}
    value, lower, upper = wanted.against(fitted(name), [base | {slope: value} for value in x], base=base)
    assert_near(x[[0, -1]], [low, high])
    assert_near(axes.lines[1].get_ydata(), value)
    assert_band(axes.collections[0], x, np.fmin(lower, value), np.fmax(upper, value))
    # A bar fills the middle nine tenths of its bin.
    ends = [bar.get_x() + bar.get_width() * 19 / 18 for bar in bars.patches]
    assert_bars(bars, np.bincount(np.searchsorted(ends[:-1], BOOK[slope]), wanted.TOTALS["exposure"], len(ends)))
    deciles = wanted.deciles(slope)
    rate = deciles["claims"] / deciles["exposure"] * deciles["exposure"].sum() / deciles["claims"].sum()
    middle, observed = line(axes, "observed").T
    level = np.average(np.interp(middle, x, value), weights=deciles["exposure"])
    assert_near(observed, (rate * level).where(lambda values: values.between(*axes.get_ylim())))
    assert (deciles["least"] <= middle).all() and (middle <= deciles["most"]).all()
    if slope == "age":  # its 62 whole numbers go three to a bar
        assert_near(ends, np.arange(20.5, 81, 3))


@some_models
def test_every_variable_is_on_one_scale(report_of, name):
    terms = [term for term in MODELS[name]["mean"] if term != "year"]
    main_axes = [plots(report_of(name), term)[0][0] for term in terms]
    ((scale, _),) = {(axes.get_yscale(), axes.get_ylim()) for axes in main_axes}
    assert scale == ("linear" if name == "sum" else "log")


def test_the_main_drivers(report_of):
    shown = re.findall(
        r'<span>(\w+)</span><div class="track centred">.*?class="n">(\S+)% to (\S+)%', report_of("nbi").page
    )
    fit, spreads, ranges = fitted("nbi"), {}, {}
    for term in ("region", "use", "size"):
        effect = pd.Series(wanted.against(fit, BOOK[[term]].to_dict("records"))[0]).sort_values()
        weight = wanted.TOTALS["exposure"][effect.index]
        evenly = effect.to_numpy()[np.searchsorted(weight.cumsum() / weight.sum(), np.arange(0.5, 1e5) / 1e5)]
        ends = evenly.reshape(10, -1).mean(axis=1)[[0, -1]]
        spreads[term] = np.sqrt(np.cov(np.log(effect), aweights=weight, ddof=0))
        ranges[term] = 100 * (ends / np.average(effect, weights=weight) - 1)
    assert [term for term, *_ in shown] == sorted(spreads, key=lambda term: -spreads[term])
    for term, *ends in shown:
        assert list(map(float, ends)) == pytest.approx(ranges[term], abs=0.5)


def test_counts_and_residuals(report_of, review):
    report, order = report_of("nbi"), wanted.comparison()["model"].tolist()
    ((axes,),) = plots(report, "Records by claim count")
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["observed", *order]
    assert_bars(axes, wanted.counts("nbi")["observed"])
    assert_near([line.get_ydata() for line in axes.lines], [wanted.counts(name)["expected"] for name in order])
    panels = next(figure.axes for figure in report.figures if len(figure.axes) >= len(MODELS))
    for panel in panels:
        assert_near(panel.lines[-1].get_xydata(), review.table("qq", panel.get_title("left"))[["normal", "residual"]])


@pytest.mark.parametrize("name", ["nbi", "curve", "sum"])
def test_bonus_malus(report_of, name):
    report, table = report_of("nbi"), wanted.bonus_malus(name)[:26]
    section = report.page[report.page.index(f"<h3>Bonus-malus table of {name}</h3>") :]
    assert_sentence(section, "Its a priori pure premium is {}.<", table["premium"][0])
    assert_printed(report_table(section, ""), as_grid(table))
    axes = plots(report, name)[-1][0]
    for line, band in zip(axes.lines[1:], axes.collections, strict=True):
        rows = table[table["claims"] == int(line.get_label())]
        assert_near(line.get_xydata(), rows[["years", "premium_index"]])
        assert_band(band, *rows[["years", "lower", "upper"]].T.to_numpy())


def test_the_plots_of_the_bonus_malus_scale(report_of):
    report, (levels, _, drift) = report_of("nbi"), wanted.ladder("nbi")
    for title, table in {
        "Relativity by bonus-malus level": levels[["level", "relativity", "linear_relativity"]],
        "Premium over expected claims": drift[["year", "premium_over_claims", "linear_premium_over_claims"]],
    }.items():
        lines = {line.get_label(): line.get_xydata() for line in plots(report, title)[0][0].lines}
        assert_near(lines["Norberg"], table.iloc[:, [0, 1]])
        assert_near(lines["linear"], table.iloc[:, [0, 2]])
