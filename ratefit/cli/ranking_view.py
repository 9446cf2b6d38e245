"""Print the ranking of models, for `fit` and `compare`."""

from collections import defaultdict
from typing import TYPE_CHECKING

from ratefit.component import Component

if TYPE_CHECKING:
    import pandas as pd

    from ratefit.cli.terminal import Terminal

_DISPERSION_HEADINGS = {
    "dispersion": "dispersion",
    "dispersion_std_error": "std. error",
    "variance_function": "variance",
}
_THETA_HEADINGS = {"theta": "theta", "theta_std_error": "std. error"}


def show_ranking(
    terminal: "Terminal",
    comparison: "pd.DataFrame",
    criterion: str,
    score_headings: dict[str, str],
    fit_headings: dict[str, str] | None = None,
    component: Component = Component.FREQUENCY,
    title_prefix: str = "",
) -> None:
    """Print one component's ranking by a criterion, then any goodness of fit, and then any constant dispersions.

    The two mappings give the columns of the ranking and of the goodness of fit, each with its heading. They may name
    the A/E columns that `with_actual_over_expected` adds.
    """
    from ratefit.report.tables.actual_expected import with_actual_over_expected

    comparison = with_actual_over_expected(comparison)
    keys = {name: name for name in ("model", "run") if name in comparison}

    def print_models(title: str, rows: "pd.DataFrame", headings: dict[str, str]) -> None:
        terminal.print_table(title, rows, keys | headings, key_count=len(keys), max_rows=None)

    ranking = "Ranking of the severities" if component is Component.SEVERITY else "Ranking"
    headings = {"status": "status", "parameters": "params"} | score_headings
    print_models(f"{title_prefix}{ranking} by {criterion}", comparison, headings)
    if "note" in comparison:
        for note in filter(None, comparison["note"].unique()):
            terminal.print_line(note, "dim")
    if fit_headings:
        print_models("Goodness of fit", comparison, fit_headings)
        if "deviance_p_value" in comparison:
            terminal.print_line(
                "Only a Poisson with about five claims or more per cell has p-values: the chi-square approximation "
                "does not hold for the others.",
                "dim",
            )
    with_constant_dispersion = comparison[comparison["dispersion"].notna()]
    if len(with_constant_dispersion):
        headings = _DISPERSION_HEADINGS | _THETA_HEADINGS if "theta" in comparison else _DISPERSION_HEADINGS
        print_models("Constant dispersions", with_constant_dispersion, headings)


def show_family_names(terminal: "Terminal", *comparisons: "pd.DataFrame") -> None:
    """Print the full name of each model's family, once, unless the model's own name already gives it."""
    from ratefit.report.tables.family_titles import FAMILY_TITLES

    models_by_title: dict[str, dict[str, None]] = defaultdict(dict)
    for comparison in comparisons:
        for model, family in zip(comparison["model"], comparison["family"], strict=True):
            title = FAMILY_TITLES.get(family)  # A family with a user's own mixing law has no title here.
            if title and title.casefold() != model.replace("_", " ").casefold():
                models_by_title[title][model] = None
    if models_by_title:
        families = (f"{title} ({', '.join(models)})" for title, models in models_by_title.items())
        terminal.print_line(f"Families: {', '.join(families)}.", "dim")
