"""Measure what selected rates add to the time of a fit, and how much of a postcode's gain its zones keep."""

import json
import logging
import statistics

import ratefit
from benchmarks.harness import (
    FRENCH,
    RATEFIT,
    WORK,
    fit_command,
    french_csv,
    measure,
    portfolio,
    print_table,
    round_count,
)

ZONE_COUNTS = (5, 10, 20)
SMOOTHED = ("ageph", "bm", "power", "agec")
BELGIAN = {
    "claims": "nclaims",
    "exposure": "expo",
    "family": "poisson",
    "mean": ["coverage", "fuel", *SMOOTHED, "postcode"],
    "variables": {name: {"smooth": True} for name in SMOOTHED} | {"postcode": {"near": ["long", "lat"]}},
}
BELGIAN_SELECTIONS = [
    {"variable": "postcode", "min": 0.8, "max": 1.5},
    {"variable": "ageph", "from": 80, "scale": 0.9},
    {"variable": "ageph", "from": 60, "to": 70, "shape": "flat"},
    {"variable": "fuel", "levels": ["gasoline"], "set": 0.9},
    {"round": 2},
]
FRENCH_SELECTIONS = [
    {"variable": "Region", "min": 0.9, "max": 1.1},
    {"variable": "DrivAge", "from": 80, "scale": 0.9},
    {"variable": "VehBrand", "levels": ["B12"], "set": 1},
    {"round": 2},
]


def time_selections(config: dict) -> list[str]:
    """Return the seconds of a fit without its keys for selected rates, and the shares of that which those keys add.

    The first share is from the run's own record of its timings, and the second from the time of the whole process.
    """
    plain = {key: value for key, value in config.items() if key not in ("selections", "current_tariff", "anchor")}
    plain["variables"] = {
        name: {key: value for key, value in keys.items() if key != "zones"}
        for name, keys in config["variables"].items()
    }
    commands = fit_command("plain", plain), fit_command("selected", config)
    rounds = []
    for _ in range(round_count(9)):
        seconds = [measure(command).seconds for command in commands]
        timings = json.loads((WORK / "results" / "selected" / "run.json").read_text())["timings"]
        rounds.append([*seconds, timings["selections"] + timings["selected classes"]])
    without, with_keys, selecting = map(statistics.median, zip(*rounds, strict=True))
    return [f"{without:.1f} s", f"{selecting / without:.1%}", f"{with_keys / without - 1:+.1%}"]


def compare_times() -> None:
    french_csv()
    belgian = BELGIAN | {"data": str(portfolio("belgian_motor")), "amount": "amount"}
    measure(
        fit_command(
            "belgian_current", belgian, mean=["coverage", "fuel", "ageph"], variables={"ageph": {"bands": [25, 35, 60]}}
        )
    )
    measure([*RATEFIT, "export", "results/belgian_current"])
    zoned = belgian["variables"] | {"postcode": {"near": ["long", "lat"], "zones": 20}}
    selected = belgian | {"selections": BELGIAN_SELECTIONS, "variables": zoned}
    configs = {
        "French, one Poisson, four selections": FRENCH | {"family": "poisson", "selections": FRENCH_SELECTIONS},
        "French, five families, four selections": FRENCH
        | {"family": ["poisson", "nbi", "pig", "piga", "pln"], "selections": FRENCH_SELECTIONS},
        "Belgian, with a severity, 20 zones and five selections": selected,
        "The same, anchored": selected | {"current_tariff": "results/belgian_current/export", "anchor": True},
    }
    rows = [[title, *time_selections(config)] for title, config in configs.items()]
    print_table(["Book", "Fit", "Applying the selections", "Whole process"], rows)


def compare_zones() -> None:
    """Print the share of the postcode's gain in cross-validated deviance that each number of zones keeps."""
    logging.disable()

    def deviance(**keys: object) -> float:
        return ratefit.fit(BELGIAN | keys, portfolio("belgian_motor")).validate()["poisson_deviance"].item()

    without_postcode = deviance(mean=BELGIAN["mean"][:-1], variables={name: {"smooth": True} for name in SMOOTHED})
    gain = without_postcode - deviance()
    rows = []
    for count in ZONE_COUNTS:
        zoned = deviance(variables=BELGIAN["variables"] | {"postcode": {"near": ["long", "lat"], "zones": count}})
        rows.append([count, f"{(without_postcode - zoned) / gain:.1%}"])
    print_table(["Zones", "Share of the gain that is kept"], rows)


def main() -> None:
    compare_times()
    compare_zones()


if __name__ == "__main__":
    main()
