"""Whatever the dialect in which a portfolio is written, the reader gives back the same records."""

import csv
import gzip
import io
from collections import defaultdict
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import ratefit
from tests.properties.strategies import examples, in_new_directory

LABELS = st.text("abAB01 .,;|\"'-=éß\t", min_size=1, max_size=6).filter(lambda text: text == text.strip().lstrip("'"))
RECORDS = st.lists(st.tuples(LABELS, st.integers(1, 3_000_000), st.integers(1, 9)), min_size=1, max_size=12)
DIALECTS = st.fixed_dictionaries(
    {
        "delimiter": st.sampled_from(",;\t|"),
        "lineterminator": st.sampled_from(["\n", "\r\n", "\r"]),
        "quoting": st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    }
)


@pytest.mark.slow
@examples(150)
@given(
    records=RECORDS,
    dialect=DIALECTS,
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    marks=st.sampled_from([".", ",", ".,", ",.", ", "]),
    order=st.permutations(range(3)),
    extras=st.sets(st.sampled_from(["title", "blank", "trailing", "gzip", "upper"])),
)
@in_new_directory
def test_a_portfolio_in_any_dialect_reads_back_as_the_same_records(records, dialect, encoding, marks, order, extras):
    # `marks` is the decimal mark, followed by any thousands separator.
    spelling = str.maketrans({".": marks[0], ",": marks[1:]})
    header = [name.upper() if "upper" in extras else name for name in ("label", "years", "claims")]
    rows = [header, *([label, f"{cents / 100:,.2f}".translate(spelling), claims] for label, cents, claims in records)]
    trailing_cells = ["", ""] if "trailing" in extras else []
    text = io.StringIO()
    writer = csv.writer(text, **dialect)
    if "title" in extras:
        writer.writerows([["Motor extract"], []])
    for row in rows:
        writer.writerow([row[position] for position in order] + trailing_cells)
        if "blank" in extras:
            writer.writerow([])
    content = text.getvalue().encode(encoding)
    Path("data").write_bytes(gzip.compress(content) if "gzip" in extras else content)

    config = {"data": "data", "claims": "claims", "exposure": "years", "family": "poisson", "mean": ["label"]}
    run = ratefit.fit(config | {"data": {"path": "data", "footer_rows": 0}, "variables": {"label": {"type": "factor"}}})
    expected = defaultdict(lambda: [0.0, 0])
    for label, cents, claims in records:
        total_exposure, total_claims = expected[label]
        expected[label] = [total_exposure + cents / 100, total_claims + claims]
    totals = {row.label: pytest.approx([row.exposure, row.claims]) for row in run.premiums.itertuples()}
    assert totals == expected
    assert run.predict("data")["LABEL" if "upper" in extras else "label"].tolist() == [label for label, _, _ in records]
