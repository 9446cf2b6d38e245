import numpy as np
import pandas as pd
import pytest
import yaml

import ratefit
from tests.support import RUN, SAMPLES, cli, motor, saved, table_of, write

pytestmark = pytest.mark.usefixtures("no_table_layout")

TRUE_TERMS = ["driver_age", "power", "car_age"]


@pytest.mark.parametrize("family", ["nbi", "piga"])
def test_sbc_keeps_the_true_terms_and_drops_the_noise(family):
    frame = pd.read_csv(SAMPLES / "simulated_motor.csv")
    random = np.random.default_rng(0)
    noise = {"colour": random.choice(list("rgby"), len(frame)), "height": random.normal(size=len(frame))}
    config = write(
        frame.assign(**noise), family=family, exposure="exposure", mean=[*noise, *TRUE_TERMS, "colour:power"]
    )
    steps = table_of("select", config, "--by", "sbc")
    assert yaml.safe_load((RUN / "selected.yaml").read_text())["models"][family]["mean"] == TRUE_TERMS
    dropped = steps[steps["action"] == "drop"]["term"].tolist()
    assert dropped.index("colour:power") < dropped.index("colour")
    assert (steps["sbc"].diff()[1:] < 0).all()
    assert table_of("fit", RUN / "selected.yaml")["sbc"].item() == pytest.approx(steps["sbc"].iloc[-1], abs=1e-5)


def test_the_dispersion_takes_a_term_that_it_needs():
    random, frame = np.random.default_rng(0), motor(4000)
    shape = np.where(frame["use"] == "trade", 0.5, 8)
    frame["claims"] = random.poisson(np.where(frame["use"] == "trade", 2, 1) * random.gamma(shape, 1 / shape))
    selected = ratefit.select({"claims": "claims", "family": "nbi", "mean": ["region", "use"]}, frame, by="sbc")
    moves = selected.steps[["parameter", "action", "term"]].to_numpy().tolist()
    assert moves[1:] == [["mean", "drop", "region"], ["dispersion", "add", "use"]]
    assert ratefit.fit(selected.config, frame).comparison["parameters"].item() == 4


def test_a_term_with_fixed_values_gets_no_test():
    fixed = {"relativities": {"region": {"South": 1.5}}, "variables": {"region": {"base": "North"}}}
    output = cli("anova", write(motor(), mean=["region", "use"], **fixed))
    assert saved("anova")["p_value"].notna().tolist() == [False, False, True]
    assert "region is not tested" in output.err


def test_a_saved_analysis_of_deviance_survives_a_refit_only_of_the_same_config():
    table = table_of("anova", write(motor(), family="pig", mean=["use", "region"]))
    cli("fit", "config.yaml")
    assert saved("anova")["log_likelihood"].iloc[-1] == pytest.approx(saved("comparison")["log_likelihood"].item())
    assert table["statistic"][1:].tolist() == pytest.approx((2 * table["log_likelihood"].diff()[1:]).tolist())
    cli("fit", write(None, family="pig", mean=["use"]))
    assert not (RUN / "anova.csv").exists()
