"""Write the simulated samples again. The seeds are fixed, so the files do not change."""

from pathlib import Path

from ratefit.drafting.example import example_files, simulate_panel
from ratefit.store.tables import csv_bytes


def samples() -> dict[str, bytes]:
    files = {name: content for name, content in example_files().items() if name.endswith(".csv")}
    return files | {"simulated_renewals.csv": csv_bytes(simulate_panel().query("year == 2025"))}


if __name__ == "__main__":
    for name, content in samples().items():
        (Path(__file__).parent / name).write_bytes(content)
