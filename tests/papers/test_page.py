"""docs/papers.md: each row of its tables is computed again, with the command above it."""

import re
import shutil

import pytest

from tests.support import CONFIGS, ROOT, SAMPLES, cli, read

PAGE = (ROOT / "docs" / "papers.md").read_text()
EXHIBITS = re.findall(r"```sh\n(.*?)```\n\n((?:\|.*?\|\n)+)", PAGE, re.DOTALL)


@pytest.mark.parametrize(("commands", "table"), EXHIBITS, ids=[commands.split()[2] for commands, _ in EXHIBITS])
def test_the_page_shows_what_ratefit_gives(commands, table):
    shutil.copytree(CONFIGS, "configs")
    shutil.copytree(SAMPLES, "sample_data")
    for line in commands.splitlines():
        cli(*line.split()[1:])
    folder = commands.split()[2].replace("configs", "results").removesuffix(".yaml")
    for row in table.splitlines()[2:]:
        _, _, printed, shown, where, note, _ = (cell.strip() for cell in row.split("|"))
        file, column, *labels = where.strip("`").split()
        rows = read(f"{folder}/{file}", dtype=str)
        for label in labels:
            key, _, value = label.partition("=")
            rows = rows[rows[key] == value] if value else rows[(rows == key).any(axis=1)]
        decimals = len(shown.partition(".")[2])
        assert f"{float(rows[column].item()):.{decimals}f}" == shown, row
        assert note or printed == shown, row


def test_the_page_has_every_paper_config():
    assert len(EXHIBITS) >= 12
    others = {path.name for path in CONFIGS.glob("*.yaml") if path.name not in PAGE and "simulated" not in path.name}
    assert others == {"uk_collision.yaml", "werner_modlin.yaml"}  # of costs, and from none of the four papers
