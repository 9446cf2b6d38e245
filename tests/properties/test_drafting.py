"""Whatever the book, `init` refuses it with a message or writes a draft that fits."""

from pathlib import Path

import numpy as np
import pandas as pd
from hypothesis import example, given
from hypothesis import strategies as st

from tests.properties.strategies import examples, in_new_directory
from tests.support import cli, saved

NAMES = [
    "claims",
    "nclaims",
    "exposure",
    "days",
    "year",
    "id",
    "start",
    "end",
    "amount",
    "premium",
    "a b",
    "x:y",
    "NO",
    "#",
]
# For some names, the kinds of column (as indices into `random_column`'s list) whose role is unambiguous.
UNAMBIGUOUS_KINDS = {"exposure": [2], "a b": [4, 5], "x:y": [4, 5], "NO": [4, 5], "#": [4, 5]}
JUNK = ["", "NA", "#N/A", "-1", "999", "0", "?", "1.5", "=1", "2021-02-30", "Total", "1e400"]


def random_column(kind, random, size):
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(random.integers(0, 400, size), "D")
    return [
        random.poisson(0.4, size),
        random.poisson(30, size),
        np.minimum(random.integers(1, 500, size), 365) / 365,
        random.integers(0, 366, size),
        random.choice(["a", "b", "B ", "true"], size),
        random.lognormal(5, 2, size).round(2),
        np.arange(size) // random.integers(1, 4),
        dates.strftime("%Y-%m-%d"),
        (dates + pd.Timedelta(days=400)).strftime("%d/%m/%Y"),
        random.integers(2019, 2023, size),
        np.ones(size),
    ][kind]


@examples(40)
@given(
    kinds=st.dictionaries(st.sampled_from(NAMES), st.integers(0, 10), max_size=7),
    size=st.sampled_from([1, 3, 12, 60, 400]),
    junk=st.lists(st.sampled_from(JUNK), max_size=6),
    seed=st.integers(0, 99),
)
@example(kinds={}, size=60, junk=[], seed=0)
@example(kinds={"exposure": 2, "a b": 4, "NO": 5}, size=400, junk=[], seed=1)
@in_new_directory
def test_a_draft_is_refused_or_fits(kinds, size, junk, seed):
    random = np.random.default_rng(seed)
    columns = {name: random_column(kind, random, size) for name, kind in ({"claims": 0} | kinds).items()}
    frame = pd.DataFrame(columns).astype(str)
    for text in junk:
        frame.iloc[random.integers(size), random.integers(frame.shape[1])] = text
    frame.to_csv("book.csv", index=False)
    config = Path("config.yaml")
    # A clean book whose columns have unambiguous roles must get a draft.
    is_unambiguous = (
        size >= 60 and not junk and all(kind in UNAMBIGUOUS_KINDS.get(name, ()) for name, kind in kinds.items())
    )
    result = cli("init", "book.csv", code=0 if is_unambiguous else (0, 2))
    assert config.exists() != ("Error:" in result.err)
    assert "the draft, line" not in result.err
    if config.exists():
        config.write_text(config.read_text().replace(", nbi, pig, piga, pln", ""))
        cli("fit", config)
        if is_unambiguous:
            assert saved("premiums")["claims"].sum() == frame["claims"].astype(int).sum()
