from pathlib import Path

import numpy as np
import pytest
import yaml

from sample_data.simulate import samples
from tests.support import CONFIGS, SAMPLES, cli, motor, refused, saved, table_of


def test_the_example_is_the_demo_and_is_called_simulated():
    assert "simulated" in cli("init", "--example").out
    assert "SIMULATED" in Path("config.yaml").read_text()
    assert table_of("fit", "config.yaml").equals(table_of("fit", CONFIGS / "simulated_motor.yaml"))
    assert (saved("comparison")["n"] == 14_143).all()
    refused("init", "--example", words=["never overwrites"])


def test_the_simulated_samples_are_their_generators_output():
    assert {name: (SAMPLES / name).read_bytes().replace(b"\r\n", b"\n") for name in samples()} == samples()


@pytest.mark.slow
@pytest.mark.parametrize("file", ["book.csv", "book.parquet", "book.xlsx"])
def test_a_draft_finds_the_roles_leaves_out_what_would_leak_and_fits(file):
    frame = motor().rename(columns={"claims": "Claim Count", "exposure": "Earned Years"})
    frame = frame.assign(PolicyID=frame.index + 1000, paid=frame["Claim Count"] * 812.5, zone=frame.index % 4)
    frame.loc[:20, "age"] = np.nan
    frame["log zone"] = np.log1p(frame["zone"])
    writers = {".csv": frame.to_csv, ".parquet": frame.to_parquet, ".xlsx": frame.to_excel}
    writers[Path(file).suffix](file, index=False)
    cli("init", file)
    draft = yaml.safe_load(Path("config.yaml").read_text())
    assert (draft["claims"], draft["exposure"]) == ("Claim Count", "Earned Years")
    assert draft["mean"] == ["region", "use", "age", "zone"]
    assert draft["variables"]["zone"] == {"type": "factor"}
    assert draft["variables"]["age"] == {"smooth": True}
    assert table_of("fit", "config.yaml")["n"].tolist() == [1500] * 5


@pytest.mark.parametrize(
    ("name", "roles"),
    [
        ("ships", {"claims": "incidents", "exposure": "service"}),
        ("switzerland", {"claims": "claims", "weights": "policies"}),
        ("malaysia", {"claims": "claims", "exposure": "exposure"}),
    ],
)
def test_the_draft_for_a_published_table_fits_as_written(name, roles):
    cli("init", SAMPLES / f"{name}.csv")
    assert yaml.safe_load(Path("config.yaml").read_text()).items() >= roles.items()
    cli("fit", "config.yaml")
