"""Write the simulated samples again. The seeds are fixed, so the files do not change."""

from pathlib import Path

from ratefit.config.example import DATA_NAME, simulate_motor, simulate_panel
from ratefit.store.tables import csv_bytes


def samples() -> dict[str, bytes]:
    panel = simulate_panel()
    return {
        DATA_NAME: csv_bytes(simulate_motor()),
        "simulated_panel.csv": csv_bytes(panel[panel["year"] < 2025]),
        "simulated_renewals.csv": csv_bytes(panel[panel["year"] == 2025]),
    }


if __name__ == "__main__":
    for name, content in samples().items():
        (Path(__file__).parent / name).write_bytes(content)
