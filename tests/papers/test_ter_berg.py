"""ter Berg (1996), as printed."""

import numpy as np
import pytest

from tests.support import CONFIGS, SAMPLES, fit_frame, read, table_of

ESTIMATES = {
    "poisson": [-2.5287, 0.2998, 0.4691, 0.5259, 0.2156, 0.2723, 0.3552, 0.4930],
    "hessian": [-2.5291, 0.3024, 0.4708, 0.5222, 0.2236, 0.2780, 0.3568, 0.4917],
}
ERRORS = {
    "hessian": [0.0110, 0.0392, 0.0273, 0.0294, 0.0575, 0.0385, 0.0337, 0.0247],
    "information": [0.0111, 0.0392, 0.0272, 0.0291, 0.0575, 0.0385, 0.0336, 0.0244],
}
FITTED = {
    "poisson": """219950.1 14052.3 31546.8 21170.2 6345.7 13688.2 1022.3 2656.3 3137.4 524.7
        18607.9 1493.5 3704.6 4059.7 687.3 35772.8 3789.9 7862.3 12533.7 1393.3""",
    "hessian": """219868.7 14083.6 31590.9 21085.6 6394.7 13761.4 1030.5 2675.3 3142.8 531.8
        18631.6 1499.3 3715.9 4050.1 693.7 35715.3 3793.6 7863.5 12468.2 1402.4""",
}


def test_table_1():
    fitted = table_of("fit", CONFIGS / "switzerland.yaml").set_index("model").loc["lagrangian"]
    counts = table_of("diagnose", "--model", "lagrangian")
    rate = read("results/switzerland/premiums.csv").set_index("model")["frequency"]["lagrangian"]
    assert counts["observed"].tolist() == [103_704, 14_075, 1766, 255, 45, 6, 2, 0]
    assert counts["expected"].round(1).tolist() == [103_722.2, 14_003.7, 1838.2, 248.5, 34.6, 4.9, 0.7, 0.1]
    assert (fitted["dispersion"], rate * (1 - fitted["dispersion"])) == pytest.approx((0.06826, 0.14455), abs=5e-6)


def test_tables_2_and_3():
    comparison = table_of("fit", CONFIGS / "canada_lagrangian.yaml", "--output", "run").set_index("model")
    mean = read("run/parameters.csv").query("parameter == 'mean'").fillna({"level": ""}).set_index(["model", "level"])
    mean = mean.sort_index()
    order = ["", "2", "3", "4", "5", "X", "Y", "B"]
    for column, printed in (("estimate", ESTIMATES), ("std_error", ERRORS)):
        for model, figures in printed.items():
            assert mean.loc[model][column][order].round(4).tolist() == figures
    for model, text in FITTED.items():
        priced = table_of("predict", SAMPLES / "canada.csv", "--model", model)
        assert priced["expected_claims"].to_numpy() == pytest.approx(np.array(text.split(), float), abs=0.05)
    zeta = comparison[["dispersion", "dispersion_std_error"]].round(4)
    assert zeta.loc[["hessian", "information"]].to_numpy().tolist() == [[0.8154, 0.0294]] * 2
    assert (zeta["dispersion"]["intercept_only"], round(mean["estimate"]["intercept_only", ""], 4)) == (0.9738, -2.3295)


def test_theta_and_its_standard_deviation():
    table = fit_frame(
        read(SAMPLES / "switzerland.csv"), family=["lagrangian", "gpii", "nbi"], weights="policies"
    ).comparison
    figures = table.set_index("model")[["theta", "theta_std_error"]].round({"theta": 5, "theta_std_error": 4})
    assert figures.dropna().T.to_dict("list") == {"lagrangian": [0.14455, 0.0011], "gpii": [0.14455, 0.0011]}
