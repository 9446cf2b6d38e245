"""Fit the French terms with one other package at its default settings, from the CSV file to standard errors.

Usage: peer_fit.py PEER FAMILY FILE. It prints the package's version, and then the log-likelihood.
Each peer's function returns the log-likelihood, and imports only what it needs.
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
    """Return the rating variables, the claim counts and the log of the exposure."""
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


def superglm(family: str, path: str) -> float:
    """Fit a Poisson with a spline for each number, by REML; or an `nbi` by `SuperLSS`.

    The `nbi` has DrivAge in its dispersion.
    """
    import numpy as np
    import pandas as pd
    import superglm as sg
    from scipy.special import gammaln

    if family == "nbi":
        terms, claims, offset = pandas_records(path)
        law = sg.NegativeBinomialLS()
        model = sg.SuperLSS(law, law.mean(*map(sg.cat, FACTORS), "Density"), law.theta(sg.cat("DrivAge")))
        model.fit(terms, claims, offsets={"mean": offset})
        assert len(model.covariance_)
        return float(model.result_.log_likelihood)
    records = pd.read_csv(path, usecols=COLUMNS, engine="pyarrow")
    features = {name: sg.Spline(kind="cr", k=10, knot_strategy="quantile_tempered") for name in [*BANDS, "Density"]}
    features |= {name: sg.Categorical(base="most_exposed") for name in FACTORS if name not in BANDS}
    model = sg.SuperGLM(family="poisson", selection_penalty=0.0, discrete=True, features=features)
    terms = records[list(features)]
    claims = records["ClaimNb"].to_numpy(float)
    exposure = records["Exposure"].to_numpy()
    model.fit_reml(terms, claims / exposure, sample_weight=exposure)
    mean = model.predict(terms) * exposure
    return float((claims * np.log(mean) - mean - gammaln(claims + 1)).sum())


if __name__ == "__main__":
    peer, family, path = sys.argv[1:]
    fit = {function.__name__: function for function in (glum, rustystats, statsmodels, superglm)}[peer]
    log_likelihood = fit(family, path)
    print(getattr(sys.modules[peer], "__version__", "?"), log_likelihood)
