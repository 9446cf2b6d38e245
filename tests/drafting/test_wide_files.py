"""The statistics by which `init` stays quick on a wide file, each against the plain calculation on the rows."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import yaml

from ratefit.drafting.column_stats import estimate_elasticity
from ratefit.drafting.columns import FileColumn
from tests.support import cli


def test_the_quantiles_and_the_codes_are_those_of_the_rows():
    values = np.random.default_rng(0).integers(-5, 40, 999).astype(float)
    values[::7] = np.nan
    column = FileColumn("x", "number", values)
    shares = [0, 0.013, 0.5, 0.98, 1]
    assert column.quantiles(shares) == pytest.approx(np.nanquantile(values, shares))
    assert column.quantiles(shares, column.distinct > 0) == pytest.approx(np.quantile(values[values > 0], shares))
    assert np.append(column.distinct, np.nan)[column.codes] == pytest.approx(values, nan_ok=True)


def test_the_elasticity_is_the_slope_of_a_poisson_regression_on_the_log():
    random = np.random.default_rng(1)
    values = random.integers(1, 13, 3000) / 12
    claims = random.poisson(values**0.8 * random.gamma(1, 1, len(values))).astype(float)
    glm = sm.GLM(claims, sm.add_constant(np.log(values)), sm.families.Poisson()).fit(cov_type="HC0")
    elasticity = estimate_elasticity(claims, values)
    assert (elasticity.power, elasticity.std_error) == pytest.approx((glm.params[1], glm.bse[1]), rel=1e-3)


def test_a_panel_is_found_among_many_columns_which_are_drafted_with_two_families():
    random = np.random.default_rng(2)
    rows = np.arange(6000)
    frame = pd.DataFrame({f"factor{number}": random.choice(list("abc"), len(rows)) for number in range(24)})
    frame = frame.assign(client_id=rows // 3 + 1000, year=2020 + rows % 3, claims=random.poisson(0.2, len(rows)))
    frame.to_parquet("book.parquet")
    cli("init", "book.parquet")
    draft = yaml.safe_load(Path("config.yaml").read_text())
    assert (draft["policy"], draft["family"]) == ("client_id", ["poisson", "nbi"])
