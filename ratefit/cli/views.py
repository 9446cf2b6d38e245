"""What each command shows in the terminal."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from ratefit.api.results import Results
from ratefit.cli.terminal import Terminal
from ratefit.errors import counted
from ratefit.pricing.choice import by_aic
from ratefit.report import summaries
from ratefit.report.figures import figure

if TYPE_CHECKING:
    from ratefit.analysis.diagnostics import Diagnosis
    from ratefit.api.choosing import Selected
    from ratefit.api.predicting import Predictions
    from ratefit.pricing.scale import Scale


def _saved(terminal: Terminal, folder: Path, *names: str) -> None:
    terminal.say("")
    terminal.say(f"Saved in {folder}: {', '.join(names)}", "dim")


def show_fit(terminal: Terminal, results: Results, folder: Path) -> None:
    data, comparison = results.record["data"], results.table("comparison")
    totals = f"{counted(data['records'], 'record')}, {counted(data['claims'], 'claim')}"
    first, *more = (Path(entry["file"]).name for entry in data["files"])
    source = f"{first} and {counted(len(more), 'more file')}" if more else first
    terminal.say(f"{source}: {totals}, exposure {figure(data['exposure'], 'exposure')}")
    _ranking(terminal, comparison, "aic", brief=True)
    best = next((each.model for each in by_aic(results.tariffs.values()) if each.model.can_price), None)
    if best:
        relativities = summaries.rows_of(results.table("relativities"), best.name)
        title = f"Relativities of {best.name}, with 95% intervals (intercept: base rate per policy-year)"
        terminal.table(title, relativities, summaries.RELATIVITIES, 2, rest=folder / "relativities.csv")
        titles = [results.class_columns.titles[name] for name in best.variables]
        _premiums(terminal, summaries.rows_of(results.table("premiums"), best.name), titles, folder)
    _saved(terminal, folder, "parameters.csv, comparison.csv, tests.csv, relativities.csv, premiums.csv, models/")


def _premiums(terminal: Terminal, premiums: pd.DataFrame, variables: list[str], folder: Path) -> None:
    title = f"A priori premiums of {premiums['model'].iloc[0]} per policy-year, largest classes first"
    largest = premiums.nlargest(10, "exposure")
    keys = {name: name for name in variables}
    if len(variables) > 4:  # a column each would leave no room for the premium
        levels = zip(*(largest[name].tolist() for name in variables), strict=True)
        largest = largest.assign(model=[", ".join(map(summaries.level_text, row)) for row in levels])
        keys = {"model": ", ".join(variables)}
    terminal.table(title, largest, keys | {name: name for name in ("exposure", "frequency", "premium")}, len(keys))
    terminal.more(len(premiums) - len(largest), folder / "premiums.csv")


def _ranking(terminal: Terminal, table: pd.DataFrame, by: str, brief: bool) -> None:
    keys = {"model": "model"} | ({"run": "run"} if "run" in table else {})
    name = by.upper() if by != "deviance" else "global deviance"
    scores = {"aic": "AIC"} if brief else {"global_deviance": "global deviance", "aic": "AIC", "sbc": "SBC"}
    columns = keys | {"status": "status", "parameters": "params"} | ({"log_likelihood": "log-lik."} if brief else {})
    columns |= scores | {"difference": "above best"} | ({"balance": "balance"} if brief else {})
    terminal.table(f"Ranking by {name}", table, columns, len(keys), most=len(table))
    spread = {"dispersion": "dispersion", "dispersion_std_error": "std. error", "variance_function": "variance"}
    if not brief:
        fit = {"residual_deviance": "residual deviance", "pearson_chi2": "Pearson chi-square", "residual_df": "df"}
        terminal.table("Goodness of fit", table, keys | fit | {"balance": "balance"}, len(keys), most=len(table))
    if table["dispersion"].notna().any():
        terminal.table("Constant dispersions", table[table["dispersion"].notna()], keys | spread, len(keys), len(table))


def show_comparison(terminal: Terminal, table: pd.DataFrame, by: str, runs: Sequence[Results]) -> None:
    _ranking(terminal, table, by, brief=False)
    if len(runs) == 1 and len(tests := runs[0].table("tests")):
        terminal.table(
            "Tests",
            tests.assign(test=tests["test"].map(summaries.TEST_NAMES)),
            summaries.TESTS,
            2,
            rest=(runs[0].folder or Path()) / "tests.csv",
        )


def show_bonus_malus(terminal: Terminal, table: pd.DataFrame, classes: int, folder: Path) -> None:
    terminal.say("Premium index: 100 is the class's a priori premium. Rows are years, columns are claims.")
    left = 0
    for model in table["model"].unique():
        grids = summaries.bonus_malus_grids(summaries.rows_of(table, model), classes)
        left = max(left, int((summaries.rows_of(table, model)["years"] == 0).sum()) - classes)
        for grid in grids:
            title = f"{model}: {grid.risk_class} (a priori premium {figure(grid.premium) or 'not known'})"
            terminal.table(title, grid.indices, rest=folder / "bonus_malus.csv")
    terminal.say("")
    more = f"{left:,} more {'class' if left == 1 else 'classes'} (choose with --class), and " if left > 0 else ""
    terminal.say(f"{more}95% intervals: {folder / 'bonus_malus.csv'}", "dim")


def show_anova(terminal: Terminal, table: pd.DataFrame, folder: Path) -> None:
    columns = {"term": "term", "log_likelihood": "log-lik.", "residual_deviance": "residual deviance"}
    columns |= {"residual_df": "residual df", "statistic": "chi-square", "df": "df", "p_value": "p"}
    for model in table["model"].unique():
        own = summaries.rows_of(table, model)
        shown = columns | ({"status": "status"} if (own["status"] != "converged").any() else {})
        terminal.table(f"{model}: terms added in turn", own[own["stage"] != "tried"], shown, most=len(own))
        if len(tried := own[own["stage"] == "tried"].sort_values("p_value", kind="stable")):
            terminal.table(f"{model}: each pair added alone to the full model", tried, shown, rest=folder / "anova.csv")
    _saved(terminal, folder, "anova.csv")


def show_selection(terminal: Terminal, selected: "Selected", folder: Path) -> None:
    columns = {name: name for name in ("step", "parameter", "action", "term")}
    columns |= {"global_deviance": "global deviance", "aic": "AIC", "sbc": "SBC"}
    for model, keys in selected.config["models"].items():
        terminal.table(
            f"{model}: steps taken", summaries.rows_of(selected.steps, model), columns, most=len(selected.steps)
        )
        for parameter in ("mean", "dispersion"):
            if parameter in keys:
                terminal.say(f"{parameter}: [{', '.join(keys[parameter])}]")
    _saved(terminal, folder, "selection.csv, selection_trials.csv, selected.yaml")
    terminal.say(f"Next: ratefit fit {folder / 'selected.yaml'}")


def show_diagnosis(terminal: Terminal, found: "Diagnosis", folder: Path) -> None:
    from ratefit.analysis.diagnostics import residual_moments

    terminal.table(
        "Records by claim count: observed, and expected by each model", *summaries.counts(found.counts), most=40
    )
    title = "Randomised quantile residuals (the right model gives about 0, 1, 0 and 0)"
    terminal.table(title, residual_moments(found.residuals))
    _saved(terminal, folder, "counts.csv, qq.png, qq.csv")


def show_validation(terminal: Terminal, table: pd.DataFrame, folder: Path) -> None:
    keys = 1 + bool(table["experience"].any())
    title = f"Out of sample ({table['scheme'].iloc[0]}): a higher log score and Gini, and a lower deviance, are better"
    # The extra key column leaves no room for the last standard error.
    columns = dict(list(summaries.VALIDATION.items())[: None if keys == 1 else -1])
    terminal.table(title, table, columns, keys, most=len(table))
    terminal.table("Paired differences from the best log score", table, summaries.DIFFERENCES, keys, most=len(table))
    _saved(terminal, folder, "validation.csv")


def show_scale(terminal: Terminal, priced: "Scale", folder: Path) -> None:
    for model in priced.levels["model"].unique():
        levels, measures, drift = (summaries.rows_of(table, model) for table in priced)
        terminal.table(
            f"{model}: {summaries.ladder_rules(measures)}", levels, summaries.ladder_columns(levels), most=100
        )
        terminal.say("after k: the next level after a year with k claims", "dim")
        terminal.table("In the long run", measures, summaries.MEASURES)
        years = drift[drift["year"].isin([0, 1, 2, 3, 4, 5, 10, 15, 20, 30])]
        terminal.table(f"Year by year, if everyone starts at level {measures['start'].iloc[0]}", years, summaries.DRIFT)
    _saved(terminal, folder, "scale.csv, scale_measures.csv, scale_drift.csv")


def show_predictions(terminal: Terminal, predictions: "Predictions", saved: Path | None) -> None:
    first = next(iter(predictions)).slice(0, 10).to_pandas()
    first.insert(0, " ", range(1, len(first) + 1))
    own = predictions.titles[predictions.titles.index("model") :]
    spare = ("expected_claims", "variance", "frequency") if "experience_factor" in own else ()
    columns = {" ": "row"} | {name: name for name in (predictions.titles[0], *own) if name not in spare}
    terminal.table(f"The first {len(first)} of {counted(predictions.rows, 'row')}", first, columns)
    terminal.say("")
    terminal.say(f"Saved in {saved}" if saved else "Use --output or --format csv for every row and column.", "dim")
