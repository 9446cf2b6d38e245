import numpy as np
import pandas as pd
import pytest
from scipy import stats

from tests.support import SAMPLES, fit_frame, motor, read


def test_the_descriptive_table_is_that_of_the_records_written_out():
    frame = motor(300).assign(count=np.arange(300) % 3 + 1, doors=np.arange(300) % 4)
    keys = {"weights": "count", "exposure_per_year": 12, "mean": ["use", "age", "doors"]}
    table = fit_frame(frame, family="poisson", **keys).descriptive
    records = frame.loc[frame.index.repeat(frame["count"])]
    assert table.groupby("variable", sort=False).size().to_dict() == {"all": 1, "use": 2, "age": 10, "doors": 4}
    assert table.groupby("variable")["records"].sum().tolist() == [600] * 4
    for row in table.itertuples(index=False):
        if row.variable == "all":
            group = records
        elif row.variable == "use":
            group = records[records["use"] == row.level]
        else:
            ends = row.level.split(" to ")
            group = records[records[row.variable].between(int(ends[0]), int(ends[-1]))]
        claims, exposure = group["claims"], group["exposure"].sum()
        totals = [len(group), exposure, claims.sum(), 12 * claims.sum() / exposure]
        assert list(row[2:]) == pytest.approx([*totals, *claims.agg(["min", "median", "mean", "var", "max"])])


def test_an_even_split_has_its_median_between_the_counts():
    table = fit_frame(pd.DataFrame({"claims": [1, 1, 4, 9]}), family="poisson").descriptive
    assert table[["minimum", "median", "maximum"]].iloc[0].tolist() == [1, 2.5, 9]


@pytest.mark.parametrize(
    ("cells", "mean", "has_p_value"), [(30, 8, [True, True]), (60, 8, [True, False]), (30, 4, [False, False])]
)
def test_goodness_of_fit_has_p_values_only_for_a_poisson_on_large_cells(cells, mean, has_p_value):
    claims = np.random.default_rng(0).poisson(mean, cells)
    table = fit_frame(pd.DataFrame({"claims": claims}), family=["poisson", "nbi"]).comparison.set_index("model")
    p_values = table[["pearson_p_value", "deviance_p_value"]]
    peer_p_values = [stats.power_divergence(claims, lambda_=kind).pvalue for kind in ("pearson", "log-likelihood")]
    assert p_values.loc["poisson"].tolist() == pytest.approx(np.where(has_p_value, peer_p_values, np.nan), nan_ok=True)
    assert p_values.loc["nbi"].isna().all()


def test_a_few_tiny_cells_among_large_ones_leave_no_p_value():
    ships = read(SAMPLES / "ships.csv")
    run = fit_frame(ships.set_axis([*ships.columns[:-2], "exposure", "claims"], axis=1), family="poisson")
    assert run.comparison[["pearson_p_value", "deviance_p_value"]].isna().all(axis=None)
