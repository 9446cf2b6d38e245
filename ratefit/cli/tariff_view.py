"""Print what `fit` shows of a run: the rankings, the relativities, the largest risk classes, and a short summary."""

import os
import shlex
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from ratefit.cli.ranking_view import show_family_names, show_ranking
from ratefit.cli.rate_level_view import describe_rate_level, show_rate_level
from ratefit.cli.selection_view import describe_selected_rates, show_selected_rates
from ratefit.cli.terminal import Terminal
from ratefit.component import Component
from ratefit.errors import counted
from ratefit.report.tables import cost_tables, impact_tables, summaries
from ratefit.report.tables.actual_expected import with_actual_over_expected
from ratefit.report.tables.formats import format_value
from ratefit.values import actual_over_expected

if TYPE_CHECKING:
    from ratefit import Run

_FIT_FILES = (
    "parameters.csv, comparison.csv, tests.csv, relativities.csv, premiums.csv, controls.csv, descriptive.csv, "
    "terms.csv"
)
_COST_FILES = "severity_*.csv, premium_relativities.csv, cost.csv"
_SCORE_HEADINGS = {"log_likelihood": "log-lik.", "aic": "AIC", "difference": "above best"}
_MAX_ABRIDGED_ROWS = 60
_LARGEST_CLASS_COUNT = 10
_MAX_VARIABLE_COLUMNS = 4  # With more variables, a column for each would leave no room for the premium.
_MAX_DRIVERS = 3


class _RateTables(NamedTuple):
    """The tables of one component that `fit` shows the selected model from."""

    relativities: pd.DataFrame
    terms: pd.DataFrame
    controls: pd.DataFrame


def show_run(terminal: Terminal, run: "Run", folder: Path) -> None:
    """Print everything that `fit` shows of a run that was saved in `folder`."""
    terminal.print_line(_describe_data(run))
    if run.perils:
        _show_perils(terminal, run, folder)
    else:
        _show_components(terminal, run, folder)
    saved_files = [_FIT_FILES]
    if run.severity_models:
        reconciliation = cost_tables.cost_reconciliation(run.cost)
        terminal.print_table("Reconciliation of the claims", reconciliation, cost_tables.RECONCILIATION_HEADINGS)
        saved_files.append(_COST_FILES)
    if rate_level_tables := run.record.get("rate_level_tables"):
        show_rate_level(terminal, run)
        saved_files += [f"{name}.csv" for name in rate_level_tables]
    if selection_tables := run.record.get("selection_tables"):
        show_selected_rates(terminal, run, folder)
        saved_files += [f"{name}.csv" for name in selection_tables]
    saved_files.append("a whole run for each peril in perils/" if run.perils else "models/")
    terminal.print_saved_files(folder, ", ".join(saved_files))
    terminal.print_line("")
    for line in _summary_lines(run):
        terminal.print_line(line)


def _describe_data(run: "Run") -> str:
    data = run.record["data"]
    first_file, *other_files = (Path(entry["file"]).name for entry in data["files"])
    source = f"{first_file} and {counted(len(other_files), 'more file')}" if other_files else first_file
    totals = f"{counted(data['records'], 'record')}, {counted(data['claims'], 'claim')}"
    return f"{source}: {totals}, exposure {format_value(data['exposure'], 'exposure')}"


def _show_components(terminal: Terminal, run: "Run", folder: Path) -> None:
    """Print the frequency, any severity, and the largest risk classes of a book that is not split into perils."""
    comparisons = {Component.FREQUENCY: run.comparison}
    if run.severity_models:
        comparisons[Component.SEVERITY] = run.severity_comparison
    show_family_names(terminal, *comparisons.values())
    for component, comparison in comparisons.items():
        headings = _SCORE_HEADINGS | summaries.actual_expected_headings(comparison)
        show_ranking(terminal, comparison, "AIC", headings, component=component)
        if component is Component.FREQUENCY and run.tariff:
            tables = _RateTables(run.relativities, run.terms, run.controls)
            _show_relativities(terminal, run.tariff, component, tables, folder)
        elif component is Component.SEVERITY and run.severity_tariff:
            tables = _RateTables(run.severity_relativities, run.severity_terms, run.severity_controls)
            _show_relativities(terminal, run.severity_tariff, component, tables, folder)
    if run.tariff:
        _show_model_classes(terminal, run, run.tariff, folder)


def _show_relativities(terminal: Terminal, model: str, component: Component, tables: _RateTables, folder: Path) -> None:
    """Print one model's penalised terms, its relativities, and the effects of any control variables."""
    prefix = component.words.table_prefix
    file = folder / f"{prefix}relativities.csv"
    base_rate = "base cost per claim" if component is Component.SEVERITY else "base rate per policy-year"
    title = f"Relativities of {model}, with 95% intervals (intercept: {base_rate})"
    relativities = summaries.model_rows(tables.relativities, model)
    headings = summaries.RELATIVITY_HEADINGS
    penalised_terms = summaries.penalised_term_rows(tables.terms, model)
    if len(penalised_terms):
        terminal.print_table(
            f"Smoothed and credibility-weighted terms of {model}",
            penalised_terms,
            summaries.PENALISED_TERM_HEADINGS,
            key_count=2,
            max_rows=None,
        )
        abridged = summaries.abridge_relativities(relativities)
        terminal.print_table(title, abridged, headings, key_count=2, max_rows=_MAX_ABRIDGED_ROWS)
        terminal.print_rows_omitted(len(relativities) - len(abridged), file)
        terminal.print_line(
            "A smoothed or credibility-weighted term shows only its lowest, its highest and its largest by exposure.",
            "dim",
        )
    else:
        terminal.print_table(title, relativities, headings, key_count=2, full_file=file)
    _show_controls(terminal, summaries.model_rows(tables.controls, model), component, folder / f"{prefix}controls.csv")


def _show_controls(terminal: Terminal, controls: pd.DataFrame, component: Component, file: Path) -> None:
    """Print one model's rows of the table of control variables, of which the last row is the whole book."""
    if len(controls) > 1:
        title = "Control variables, which are not charged: each effect against the value that price_at sets"
        terminal.print_table(title, controls[:-1], summaries.CONTROL_HEADINGS, key_count=2, full_file=file)
    if len(controls):
        terminal.print_line(summaries.describe_control_effect(controls, component))


def _show_model_classes(terminal: Terminal, run: "Run", model: str, folder: Path) -> None:
    """Print the largest risk classes under the selected model."""
    classes = summaries.model_rows(run.premiums, model)
    if len(classes) > summaries.MAX_CLASSES_SHOWN:
        return
    figures = ["exposure", "frequency"]
    if run.severity_models:
        figures.append("severity")
    if has_cost(run):  # Otherwise the `premium` column would only repeat the frequency.
        figures.append("premium")
    if "gross_premium" in classes:
        figures.append("gross_premium")
    rates = "premiums" if has_cost(run) else "claim frequencies"
    _show_classes(terminal, f"A priori {rates} of {model}", classes, run.variables(model).values(), figures, folder)
    penalised_count = len(summaries.penalised_term_rows(run.terms, model))
    if run.severity_tariff:
        penalised_count += len(summaries.penalised_term_rows(run.severity_terms, run.severity_tariff))
    if penalised_count:
        terminal.print_line(summaries.PENALISED_TERMS_NOTE, "dim")


def _show_perils(terminal: Terminal, run: "Run", folder: Path) -> None:
    """Print a row for each peril of a book, and the book's largest risk classes."""
    classes = run.premiums
    selected_rows = []
    for peril in run.perils.values():
        selected_rows.append(summaries.model_rows(peril.comparison, peril.tariff or ""))
        selected_rows.append(summaries.model_rows(peril.severity_comparison, peril.severity_tariff or ""))
    show_family_names(terminal, *selected_rows)
    title = "Perils: the selected models, and the pure premium per policy-year"
    terminal.print_table(title, _peril_table(run), cost_tables.PERIL_HEADINGS, max_rows=None)
    if len(classes) <= summaries.MAX_CLASSES_SHOWN:
        variables = classes.loc[:, :"exposure"].columns[1:-1]  # The variables stand between `model` and `exposure`.
        figures = [name for name in ("exposure", "frequency", "premium", "gross_premium") if name in classes]
        _show_classes(terminal, "A priori premiums", classes, variables, figures, folder)


def _peril_table(run: "Run") -> pd.DataFrame:
    """Return a row for each peril with its selected models, its mean premium and its A/E, and a last row of totals."""
    book_classes = run.premiums
    rows = [
        cost_tables.peril_row(
            name,
            (peril.tariff, peril.severity_tariff),
            (peril.comparison, peril.cost, peril.premiums),
            book_classes,
            peril.record,
        )
        for name, peril in run.perils.items()
    ]
    return with_actual_over_expected(cost_tables.peril_table_with_total(rows))


def _show_classes(
    terminal: Terminal,
    title: str,
    classes: pd.DataFrame,
    variables: Iterable[str],
    figures: Sequence[str],
    folder: Path,
) -> None:
    """Print the risk classes with the most exposure, each with its levels and with the columns `figures`."""
    class_variables = [name for name in variables if (classes[name] != "").any()]
    largest = classes.nlargest(_LARGEST_CLASS_COUNT, "exposure")
    keys = {name: name for name in class_variables}
    if len(class_variables) > _MAX_VARIABLE_COLUMNS:
        # The levels are joined into the `model` column, whose name no variable can have.
        level_rows = zip(*(largest[name].tolist() for name in class_variables), strict=True)
        largest = largest.assign(model=[", ".join(map(summaries.format_level, levels)) for levels in level_rows])
        keys = {"model": ", ".join(class_variables)}
    headings = keys | {name: name.replace("_", " ") for name in figures}
    terminal.print_table(f"{title} per policy-year, largest classes first", largest, headings, key_count=len(keys))
    terminal.print_rows_omitted(len(classes) - len(largest), folder / "premiums.csv")
    if any(classes[name].dtype.kind == "f" for name in class_variables):
        terminal.print_line(summaries.CLASS_MEANS_NOTE, "dim")


def has_cost(run: "Run") -> bool:
    """Return whether the run's premiums include a cost per claim, and so are not just claim frequencies."""
    return bool(run.severity_models) or run.record["config"].get("average_cost", 1) != 1


def _summary_lines(run: "Run") -> Iterator[str]:
    """Yield a few lines on the selected tariff, and on which command to try next."""
    if not run.tariff or (run.severity_models and not run.severity_tariff):
        yield "No model gives premiums. Next: mend what the warnings name, and fit again."
        return
    yield from _describe_balance(run, run.tariff)
    yield from describe_selected_rates(run)
    yield from describe_rate_level(run)
    drivers = [
        driver
        for driver in run.record.get("drivers", ())
        if driver["high"] > summaries.MIN_DRIVER_RATIO * driver["low"]
    ]
    if drivers:
        ranges = (
            f"{driver['term']} ({driver['low'] - 1:+.0%} to {driver['high'] - 1:+.0%})"
            for driver in drivers[:_MAX_DRIVERS]
        )
        yield f"Main drivers (bottom to top decile, against the average): {', '.join(ranges)}."
    yield f"Next: {_suggest_command(run)}, and then ratefit report"


def _describe_balance(run: "Run", model: str) -> Iterator[str]:
    """Yield the selected tariff's mean rate and its A/E, both as fitted and with any control variables as priced."""
    config = run.record["config"]
    models = (model, run.severity_tariff)
    classes = run.premiums if run.perils else summaries.model_rows(run.premiums, model)
    mean_rate = format_value(cost_tables.mean_premium(classes))
    has_controls = cost_tables.has_controls(config)
    # A balance is expected over actual. As priced, it is NaN if there are no control variables.
    if run.perils:
        perils = counted(len(run.perils), "peril")
        yield f"The pure premium is the sum of {perils}, and averages {mean_rate} a policy-year."
        priced_balance = _peril_table(run)["balance_as_priced"].iloc[-1]
    elif run.severity_tariff:
        yield cost_tables.describe_premium(model, run.severity_tariff, run.comparison, run.cost, run.record)
        yield f"It averages {mean_rate} a policy-year."
        _, actual_cost = cost_tables.fitted_totals(run.cost)
        priced_balance = cost_tables.balance_as_priced(classes, "premium", actual_cost, config, models)
    else:
        rate = "pure premium" if has_cost(run) else "claim frequency"
        balance = summaries.model_rows(run.comparison, model)["balance"].item()
        basis = ", with the control variables at their actual values" if has_controls else ""
        yield (
            f"The selected model is {model}. Its {rate} averages {mean_rate} a policy-year, and its A/E is "
            f"{actual_over_expected(balance):.1%}{basis}."
        )
        actual_claims = run.record["data"]["claims"]
        priced_balance = cost_tables.balance_as_priced(classes, "frequency", actual_claims, config, models)
    if priced_balance > 0:
        priced_ae = actual_over_expected(priced_balance)
        yield f"With the control variables at their priced values, the A/E is {priced_ae:.1%}."
    if any(map(_has_offsets, run.perils.values() or [run])):
        yield "Each policy's own offsets multiply these rates."


def _has_offsets(peril: "Run") -> bool:
    return cost_tables.has_offsets(peril.record["config"], (peril.tariff, peril.severity_tariff))


def _suggest_command(run: "Run") -> str:
    """Return the command to try next: `indicate` or `impact` if there is a current premium, or else a check."""
    if "indication" in run.record["config"]:
        return f"ratefit indicate {shlex.quote(os.path.relpath(run.record['config_file']))}"
    if run.record.get("current_tariff"):
        return "ratefit impact"
    if premium_column := impact_tables.likely_premium_column(run.record["data"]["columns"]):
        return f"ratefit impact --against {shlex.quote(premium_column)}"
    return "ratefit compare" if len(run.models) > 1 else "ratefit validate"
