"""The tables of selected rates as the terminal, the report and the workbook show them."""

import numpy as np
import pandas as pd

from ratefit.terms.labels import label_sort_key

RELATIVITY_HEADINGS = {name: name for name in ("variable", "level", "exposure", "current", "indicated", "selected")}
COST_HEADINGS = {
    "selection": "selection",
    "why": "reason",
    "deviance_added": "rise in deviance",
    "premium_moved": "premium moved",
    "share_of_premium": "share of premium",
    "policies": "policies",
    "base_factor": "factor on base rate",
}
RECONCILIATION_HEADINGS = {
    "period": "period",
    "policies": "policies",
    "charged": "charged",
    "rerated": "re-rated",
    "ratio": "ratio",
    "share_of_policies": "within 1%",
}
PROTECTED_HEADINGS = {
    "variable": "variable",
    "level": "group",
    "exposure": "exposure",
    "indicated_premium": "mean indicated",
    "premium": "mean selected",
    "ratio": "A/E",
}
PROXY_HEADINGS = {
    "protected": "protected",
    "variable": "variable",
    "cramers_v": "Cramér's V",
    "gap_change": "premium gap",
    "highest": "pays most",
    "lowest": "pays least",
}

_CHANGE_TOLERANCE = 1e-9


def with_peril_heading(table: pd.DataFrame, headings: dict[str, str]) -> dict[str, str]:
    """Return the headings, led by one for the peril if the table has rows of several."""
    return {"peril": "peril", **headings} if "peril" in table and table["peril"].nunique() > 1 else headings


# A column's name decides its format, so these three functions give some columns a name that has the right one.
def cost_rows(costs: pd.DataFrame) -> pd.DataFrame:
    return costs.rename(columns={"deviance": "deviance_added"})


def reconciliation_rows(reconciliation: pd.DataFrame) -> pd.DataFrame:
    return reconciliation.rename(columns={"share_matching": "share_of_policies"})


def proxy_rows(proxies: pd.DataFrame) -> pd.DataFrame:
    return proxies.rename(columns={"premium_gap": "gap_change"})


def means_by_zone(relativities: pd.DataFrame, zones: pd.DataFrame) -> pd.DataFrame:
    """Return one variable's exposure-weighted mean relativities in each of its zones, in the order of those."""
    zone = relativities["level"].map(zones.drop_duplicates("level").set_index("level")["zone"])
    figures = relativities[["current", "indicated", "selected"]]
    weights = figures.notna().mul(relativities["exposure"], axis=0)
    means = (figures * weights).groupby(zone).sum() / weights.groupby(zone).sum()
    means["exposure"] = relativities["exposure"].groupby(zone).sum()
    return means.reindex(sorted(means.index, key=label_sort_key)).rename_axis("level").reset_index()


def changed_rows(relativities: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of `selections.csv` whose selected relativity is not the indicated one."""
    is_same = np.isclose(relativities["selected"], relativities["indicated"], _CHANGE_TOLERANCE, 0, equal_nan=True)
    return relativities[~is_same]


def reasons_for(costs: pd.DataFrame | None, peril: str, variable: str) -> list[str]:
    """Return a sentence for each step that names a variable, with the actuary's reason for it."""
    if costs is None:
        return []
    steps = costs[(costs["peril"] == peril) & (costs["variable"] == variable)]
    return [
        f"{selection}.{f' Reason: {why}' if why else ''}" for selection, why in steps[["selection", "why"]].to_numpy()
    ]
