"""One peer's fit of the French terms, from the CSV to standard errors, at its default settings.

Usage: peer_fit.py PEER FAMILY FILE. Prints the log-likelihood. Each peer imports only what it needs.
"""

import sys

BANDS = {
    "VehPower": [5, 6, 7, 8, 9],
    "VehAge": [1, 11],
    "DrivAge": [21, 26, 31, 41, 51, 71],
    "BonusMalus": [51, 76, 101],
}
FACTORS = [*BANDS, "VehBrand", "VehGas", "Region"]
COLUMNS = ["ClaimNb", "Exposure", "Density", *FACTORS]


def pandas_records(path: str):
    import numpy as np
    import pandas as pd

    records = pd.read_csv(path, usecols=COLUMNS, engine="pyarrow")
    for name, cuts in BANDS.items():
        records[name] = np.searchsorted(cuts, records[name], side="right")
    terms = records[FACTORS].astype("category").assign(Density=np.log(records["Density"]))
    return terms, records["ClaimNb"].to_numpy(float), np.log(records["Exposure"].to_numpy())


def glum(family: str, path: str) -> float:
    import numpy as np
    from glum import GeneralizedLinearRegressor
    from scipy.special import gammaln

    terms, claims, offset = pandas_records(path)
    model = GeneralizedLinearRegressor(family=family, drop_first=True).fit(terms, claims, offset=offset)
    model.std_errors(terms, claims, offset=offset)
    mean = model.predict(terms, offset=offset)
    return float((claims * np.log(mean) - mean - gammaln(claims + 1)).sum())


def rustystats(family: str, path: str) -> float:
    import polars as pl
    import rustystats as rs

    banded = (pl.col(name).cut(cuts, left_closed=True).cast(pl.String) for name, cuts in BANDS.items())
    records = pl.read_csv(path, columns=COLUMNS, infer_schema_length=1000).with_columns(
        *banded, pl.col("Density").log()
    )
    terms = {name: {"type": "categorical"} for name in FACTORS} | {"Density": {"type": "linear"}}
    options = {"family": "poisson"} if family == "poisson" else {"family": "negbinomial", "theta": "estimate"}
    result = rs.glm_dict("ClaimNb", terms, records, exposure="Exposure", **options).fit()
    result.bse()
    return float(result.llf())


def statsmodels(family: str, path: str) -> float:
    import pandas as pd
    import statsmodels.api as sm

    terms, claims, offset = pandas_records(path)
    design = sm.add_constant(pd.get_dummies(terms, drop_first=True, dtype=float))
    if family == "poisson":
        result = sm.GLM(claims, design, sm.families.Poisson(), offset=offset).fit()
    else:
        result = sm.NegativeBinomial(claims, design, offset=offset).fit(disp=False)
    assert len(result.bse)
    return float(result.llf)


if __name__ == "__main__":
    peer, family, path = sys.argv[1:]
    print({"glum": glum, "rustystats": rustystats, "statsmodels": statsmodels}[peer](family, path))
