"""What `fit` shows of a run."""

import re
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ratefit.cli.ranking_view import show_ranking
from ratefit.cli.terminal import Terminal
from ratefit.component import Component
from ratefit.errors import counted
from ratefit.report.tables import cost_tables, impact_tables, summaries
from ratefit.report.tables.formats import format_value

if TYPE_CHECKING:
    from ratefit import Run

_FILES = "parameters.csv, comparison.csv, tests.csv, relativities.csv, premiums.csv, controls.csv, descriptive.csv"
_SCORES = {"log_likelihood": "log-lik.", "aic": "AIC", "difference": "above best"}


def show_run(terminal: Terminal, run: "Run", folder: Path) -> None:
    data = run.record["data"]
    totals = f"{counted(data['records'], 'record')}, {counted(data['claims'], 'claim')}"
    first, *more = (Path(entry["file"]).name for entry in data["files"])
    source = f"{first} and {counted(len(more), 'more file')}" if more else first
    terminal.print_line(f"{source}: {totals}, exposure {format_value(data['exposure'], 'exposure')}")
    if run.perils:
        _perils(terminal, run, folder)
    else:
        _halves(terminal, run, folder)
    if run.severity_models:
        terminal.print_table(
            "Where the money went", cost_tables.cost_reconciliation(run.cost), cost_tables.RECONCILIATION_HEADINGS
        )
    costs = "severity_*.csv, premium_relativities.csv, cost.csv, " * bool(run.severity_models)
    terminal.print_saved_files(
        folder, f"{_FILES}, terms.csv, {costs}{'a whole run for each peril in perils/' if run.perils else 'models/'}"
    )
    for line in _closing(run):
        terminal.print_line(line)


def _closing(run: "Run") -> Iterator[str]:
    """A few lines on the tariff, and what to try next."""
    yield ""
    if not run.tariff or (run.severity_models and not run.severity_tariff):
        yield "No model gives premiums. Next: mend what the warnings name, and fit again."
        return
    record = run.record
    yield from _level(run)
    if drivers := [each for each in record.get("drivers", ()) if each["high"] > 1.01 * each["low"]][:3]:
        ranges = (f"{each['term']} ({each['low'] - 1:+.0%} to {each['high'] - 1:+.0%})" for each in drivers)
        yield f"What moves it most: {', '.join(ranges)}."
    current = [name for name in record["data"]["columns"] if impact_tables.is_premium_column(name)]
    total = next((name for name in current if re.search("(?i)tot|gross|current", name)), current[0] if current else "")
    first = (
        f"ratefit impact --against {shlex.quote(total)}"
        if total
        else "ratefit compare"
        if len(run.models) > 1
        else "ratefit validate"
    )
    yield f"Next: {first}, and then ratefit report"


def _level(run: "Run") -> Iterator[str]:
    config, models = run.record["config"], (run.tariff, run.severity_tariff)
    classes = run.premiums if run.perils else summaries.model_rows(run.premiums, run.tariff or "")
    mean = format_value(cost_tables.mean_premium(classes))
    held = cost_tables.has_controls(config)
    if run.perils:
        yield f"The premium is the sum of {counted(len(run.perils), 'peril')}, and averages {mean} a policy-year."
        priced = _by_peril(run)["balance_as_priced"].iloc[-1]
    elif run.tariff and run.severity_tariff:
        yield cost_tables.describe_premium(run.tariff, run.severity_tariff, run.comparison, run.cost, held)
        yield f"It averages {mean} a policy-year."
        priced = cost_tables.balance_as_priced(
            classes, "premium", cost_tables.fitted_totals(run.cost)[1], config, models
        )
    else:
        balance = summaries.model_rows(run.comparison, run.tariff or "")["balance"].item()
        unit = " claims" * (config["average_cost"] == 1)
        level = f"expects {balance:.1%} of the claims{' before price_at' * held}"
        yield f"The tariff is {run.tariff}. It averages {mean}{unit} a policy-year, and {level}."
        priced = cost_tables.balance_as_priced(classes, "frequency", run.record["data"]["claims"], config, models)
    if priced > 0:
        actual = "the cost of the fitted claims" if run.severity_tariff else "the fitted claims"
        yield f"With its controls held, it comes to {priced:.1%} of {actual}."
    own = run.perils.values() or [run]
    if any(cost_tables.has_offsets(each.record["config"], (each.tariff, each.severity_tariff)) for each in own):
        yield "A policy's own offsets multiply that."


def _halves(terminal: Terminal, run: "Run", folder: Path) -> None:
    show_ranking(terminal, run.comparison, "AIC", _SCORES | summaries.actual_expected_headings(run.comparison))
    if best := run.tariff:
        base = "base rate per policy-year"
        what = "frequency" if run.severity_models else "tariff"
        _relativities(terminal, best, base, run.relativities, run.terms, run.controls, folder, what)
    if run.severity_models:
        ranking = run.severity_comparison
        show_ranking(
            terminal,
            ranking,
            "AIC",
            _SCORES | summaries.actual_expected_headings(ranking),
            component=Component.SEVERITY,
        )
    if severity := run.severity_tariff:
        tables = (run.severity_relativities, run.severity_terms, run.severity_controls)
        _relativities(terminal, severity, "cost of a claim", *tables, folder, "severity")
    if best:
        premiums, variables = summaries.model_rows(run.premiums, best), list(run.variables(best).values())
        figures = ("exposure", "frequency", *["severity"] * bool(run.severity_models), "premium")
        _classes(terminal, f"A priori premiums of {best}", premiums, variables, figures, folder)
        learned = [summaries.penalised_term_rows(run.terms, best)]
        learned += [summaries.penalised_term_rows(run.severity_terms, severity)] if severity else []
        if any(map(len, learned)) and len(premiums) <= summaries.MAX_CLASSES_SHOWN:
            terminal.print_line(summaries.PENALISED_TERMS_NOTE, "dim")


def _by_peril(run: "Run") -> pd.DataFrame:
    book = run.premiums
    rows = [
        cost_tables.peril_row(
            name,
            (own.tariff, own.severity_tariff),
            (own.comparison, own.cost, own.premiums),
            book,
            own.record["config"],
        )
        for name, own in run.perils.items()
    ]
    return cost_tables.peril_table_with_total(rows)


def _perils(terminal: Terminal, run: "Run", folder: Path) -> None:
    premiums, table = run.premiums, _by_peril(run)
    title = "Perils: the models that price, and their part of the premium per policy-year"
    terminal.print_table(title, table, cost_tables.PERIL_HEADINGS, most=len(table))
    variables = list(premiums.loc[:, :"exposure"].columns[1:-1])
    _classes(terminal, "A priori premiums", premiums, variables, ("exposure", "frequency", "premium"), folder)


def _relativities(
    terminal: Terminal,
    model: str,
    base: str,
    rates: pd.DataFrame,
    terms: pd.DataFrame,
    controls: pd.DataFrame,
    folder: Path,
    what: str,
) -> None:
    prefix = "severity_" * (what == "severity")
    title, file = (
        f"Relativities of {model}, with 95% intervals (intercept: {base})",
        folder / f"{prefix}relativities.csv",
    )
    own, columns = summaries.model_rows(rates, model), summaries.RELATIVITY_HEADINGS
    if len(learned := summaries.penalised_term_rows(terms, model)):
        terminal.print_table(
            f"Terms of {model} that learned their shape", learned, summaries.PENALISED_TERM_HEADINGS, 2, len(learned)
        )
        shown, title = (
            summaries.abridge_relativities(own),
            f"{title}; of a learned table, its busiest row and its extremes",
        )
        terminal.print_table(title, shown, columns, 2, min(len(shown), 60))
        terminal.print_rows_omitted(len(own) - len(shown), file)
    else:
        terminal.print_table(title, own, columns, 2, rest=file)
    if len(controls := summaries.model_rows(controls, model)):
        title = "Taken out by price_at: each control's effect, against the value that it is priced at"
        if len(controls) > 1:
            terminal.print_table(
                title, controls[:-1], summaries.CONTROL_HEADINGS, 2, rest=folder / f"{prefix}controls.csv"
            )
        terminal.print_line(summaries.describe_control_effect(controls, what))


def _classes(
    terminal: Terminal, title: str, premiums: pd.DataFrame, variables: list[str], figures: tuple[str, ...], folder: Path
) -> None:
    if len(premiums) > summaries.MAX_CLASSES_SHOWN:
        return
    variables = [name for name in variables if (premiums[name] != "").any()]
    largest, keys = premiums.nlargest(10, "exposure"), {name: name for name in variables}
    if len(variables) > 4:  # a column each would leave no room for the premium
        levels = zip(*(largest[name].tolist() for name in variables), strict=True)
        largest = largest.assign(model=[", ".join(map(summaries.format_level, row)) for row in levels])
        keys = {"model": ", ".join(variables)}
    terminal.print_table(
        f"{title} per policy-year, largest classes first", largest, keys | {n: n for n in figures}, len(keys)
    )
    terminal.print_rows_omitted(len(premiums) - len(largest), folder / "premiums.csv")
    if any(premiums[name].dtype.kind == "f" for name in variables):
        terminal.print_line(summaries.CLASS_MEANS_NOTE, "dim")
