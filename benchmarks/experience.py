"""Measure the gain from experience rating on the Wisconsin fund, and the time to fit a large panel.

The fund is fitted on the years to 2009, and scored on 2010 without and with each policy's history.
"""

import logging

import pandas as pd
import yaml

import ratefit
from benchmarks.harness import ROOT, fit_command, median_timings, portfolio, print_table
from ratefit.values import actual_over_expected


def main() -> None:
    logging.disable()
    records = pd.read_csv(portfolio("wisconsin_property"))
    config = yaml.safe_load((ROOT / "configs" / "portfolios" / "wisconsin_panel.yaml").read_text())
    run = ratefit.fit(config, records[records["Year"] <= 2009])
    rows = []
    for name in run.models:
        scores = run.validate(holdout=records[records["Year"] == 2010], model=name).sort_values("experience")
        scores["actual_over_expected"] = scores["balance"].map(actual_over_expected)
        gain = scores["log_score"].iloc[-1] - scores["log_score"].iloc[0]
        formats = {"log_score": ".3f", "poisson_deviance": ".2f", "gini": ".3f", "actual_over_expected": ".2f"}
        log_score, *other_scores = (
            " to ".join(format(value, spec) for value in scores[score]) for score, spec in formats.items()
        )
        error = scores["log_score_difference_std_error"].max()
        rows.append([f"`{name}`", log_score, f"{gain:+.3f} ({error:.3f})" if gain else "", *other_scores])
    print_table(["Family", "Log score", "Gain (s.e.)", "Poisson deviance", "Gini", "A/E"], rows)

    factors = {name: {"type": "factor"} for name in ("agecat", "valuecat")}
    panel = {"claims": "numclaims", "policy": "policyID", "mean": list(factors), "variables": factors}
    command = fit_command("panel", panel, data=str(portfolio("motor_panel")), family=["nbi", "pig", "piga", "pln"])
    print(f"\nmotor_panel, four families: {median_timings({'panel': command}, 3)['panel'].seconds:.1f} s")


if __name__ == "__main__":
    main()
