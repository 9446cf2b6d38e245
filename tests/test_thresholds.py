"""Work is done another way past certain sizes. No verdict or figure may depend on which."""

import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import ratefit
from ratefit.arrays import group_rows
from ratefit.families.registry import FAMILIES
from ratefit.report.plots import base as plots
from tests import oracle
from tests.support import fit_frame, motor, shaped_book, simulated, write

NEVER = 10**9
# Each size, with a value that puts the book below on either side of it.
SIZES = {
    "glm.optimise.multistart.FEW_ROWS": (NEVER, 100),
    "glm.optimise.workspace._LARGE_BOOK_ROWS": (NEVER, 0),
    "glm.optimise.workspace._COSTLY_HESSIAN_COEFFICIENTS": (NEVER, 0),
    "glm.linalg.cholesky._MAX_NUMPY_SIZE": (NEVER, 0),
    "design.cell_sums._MAX_COLUMNS_FOR_NUMPY": (NEVER, 0),
    "data.compact._MIN_ROWS": (NEVER, 0),
    "families.counts.base._MIN_LATTICE_RECORDS": (NEVER, 0),
    "families.counts.summation._BATCH_CELLS": (2**16, 2**11),
    "families.mixing.tabulation._MAX_DIRECT_RECORDS": (NEVER, 0),
    "families.mixing.tabulation._MIN_RECORDS_PER_TILE": (12, 2),
    "families.mixing.tabulation._MIN_RECORDS_PER_TILE_USED_ONCE": (100, 2),
    "families.mixing.quadrature._MIN_LARGE_GROUP": (NEVER, 2),
    "design.effect._MAX_LOOKUP_SIZE": (NEVER, 0),
    "analysis.diagnostics.residuals._MAX_POOLED_POINTS": (NEVER, 0),
    "families.mixing.tiles.MAX_TILES_PER_CALL": (500, 30),
    "families.mixing.quadrature._BATCH_CELLS": (2**15, 2**12),
    "design.matrix._MAX_CROSS_TABLE_CELLS": (1000, 1),
    "data.validated_blocks.BLOCK_ROWS": (NEVER, 400),
    "io.columnar.BLOCK_ROWS": (NEVER, 400),
    "analysis.diagnostics.residuals._MAX_PROBABILITIES_PER_CALL": (2**16, 2**10),
    "experience.scale._RATES_PER_CHUNK": (NEVER, 100),
    "experience.rate_distribution._CLASSES_PER_CHUNK": (NEVER, 7),
    "store.tables._ROWS_PER_CHUNK": (NEVER, 5),
}
MODELS = {
    "poisson": {"family": "poisson", "std_errors": "robust"},
    "nbi": {"family": "nbi", "std_errors": "expected"},
    "piga": {"family": "piga", "dispersion": ["use"]},
    "gpii": {"family": "gpii"},
    "zip": {"family": "zip", "zero": ["use"]},
}


@pytest.mark.slow
@pytest.mark.parametrize("policy", [None, "policy"])
def test_every_table_is_the_same_on_both_sides_of_every_size(policy, monkeypatch):
    frame, results = motor(1200).assign(policy=lambda rows: rows.index // 2), []
    frame.assign(band=frame["age"]).to_parquet("data.parquet", row_group_size=400)
    keys = {"exposure": "exposure", "mean": ["use*band", "age"], "variables": {"band": {"bands": [50]}}}
    config = write(None, data="data.parquet", models=MODELS, policy=policy, rebalance=True, **keys)
    for side in (0, 1):
        for name, values in SIZES.items():
            monkeypatch.setattr(f"ratefit.{name}", values[side])
        run = ratefit.load(ratefit.fit(config).save(f"run{side}"))
        tables = [run.parameters, run.comparison, run.tests, run.relativities, run.premiums, run.diagnose().counts]
        tables += [run.bonus_malus(2, 2), *run.scale(5, 2, model="piga"), ratefit.anova(config, model=["piga", "zip"])]
        results.append(
            (run.warnings, [table.drop(columns=["iterations", "fit_id"], errors="ignore") for table in tables])
        )
    assert results[0][0] == results[1][0]
    for below, above in zip(results[0][1], results[1][1], strict=True):
        pd.testing.assert_frame_equal(below, above, rtol=1e-4, atol=1e-6)


def test_folds_score_the_same_from_a_warm_start_as_from_a_cold_one(monkeypatch):
    run, scores = fit_frame(motor(1200), mean=["use", "age"], models=MODELS), []
    for rows in (NEVER, 100):
        monkeypatch.setattr("ratefit.glm.optimise.multistart.FEW_ROWS", rows)
        scores.append(run.validate(2))
    pd.testing.assert_frame_equal(*scores, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("family", ["pig", "piga", "pln"])
@pytest.mark.parametrize("size", [1000, 1001, 70_000])
def test_integrals_agree_whether_or_not_they_are_tabulated_across_dispersions(family, size):
    random = np.random.default_rng(0)
    records = random.poisson(0.3, size) * 1.0, random.uniform(-2, -1, size), random.uniform(0, 0.5, size)
    expected = [
        oracle.log_pmf(family, [k], np.exp([mean]), np.exp(psi))[0] for k, mean, psi in np.array(records).T[:20]
    ]
    assert FAMILIES[family].log_probability(*records)[:20] == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("scale", [1, 2**15 - 1, 2**15, 2**31, 0.5])
def test_rows_are_grouped_alike_however_large_their_codes(scale):
    columns = np.random.default_rng(0).integers(0, 2, (4, 200))
    group, _ = group_rows([column * scale for column in columns[:3]] + [columns[3] * float(scale)], 200)
    assert len(set(zip(group, map(tuple, columns.T), strict=True))) == group.max() + 1 == 16


@pytest.mark.parametrize("rows", [1999, 2000])
def test_an_underdispersed_fit_that_is_a_distribution_is_ranked(rows):
    frame = simulated("binomial")[:rows]
    run = fit_frame(frame, family=["poisson", "gpi"], mean=["group", "x"], dispersion=["group"])
    best = run.comparison.iloc[0]
    assert (best["model"], run.warnings) == ("gpi", [])
    assert rows == 1999 or best["aic"] == pytest.approx(6076.2, abs=0.05)


@pytest.mark.parametrize("family", ["gpi", "gpii"])
def test_the_expected_counts_of_many_underdispersed_records_are_the_sum_of_their_own(family):
    frame = simulated("binomial")
    run = fit_frame(frame, family=family, mean=["group", "x"], dispersion=["group"])
    parameters, counts, expected = run.parameters, run.diagnose().counts[:-1], 0
    for _, rows in frame.groupby("group"):
        mean, spread = (
            oracle.design(rows, rows_of_parameter) @ rows_of_parameter["estimate"]
            for _, rows_of_parameter in parameters.groupby("parameter", sort=False)
        )
        with np.errstate(invalid="ignore"):
            values = oracle.log_pmf(family, counts[["claims"]], np.exp(mean), oracle.natural(family, spread[0]))
        expected += np.nansum(np.exp(values), axis=1)
    assert counts["expected"].to_numpy() == pytest.approx(expected, rel=1e-9)


LARGE_BOOK = "glm.optimise.workspace._LARGE_BOOK_ROWS"
COSTLY_HESSIAN = "glm.optimise.workspace._COSTLY_HESSIAN_COEFFICIENTS"
MERGED_ROWS = "data.compact._MIN_ROWS"
APPROXIMATIONS = [LARGE_BOOK, COSTLY_HESSIAN, "glm.linalg.cholesky._MAX_NUMPY_SIZE", MERGED_ROWS]


def on_both_sides(monkeypatch, job, names=APPROXIMATIONS):
    """Yield the job's result with the named thresholds out of reach, and then with them all at 0."""
    monkeypatch.setattr("ratefit.glm.optimise.multistart.FEW_ROWS", 500)
    for size in (NEVER, 0):
        for name in names:
            monkeypatch.setattr(f"ratefit.{name}", size)
        yield job()


@pytest.mark.parametrize("family", ["poisson", "nbi", "pig"])
def test_pruned_selection_chooses_what_full_fits_choose_and_shows_no_figure_that_it_did_not_fit(family, monkeypatch):
    frame = motor(8000).assign(noise=lambda rows: np.random.default_rng(1).choice(list("abc"), len(rows)))
    frame = frame.assign(twin=frame["use"], age=frame["age"].round(-1), exposure=frame["exposure"].round(1) + 0.1)
    config = write(frame, family=family, exposure="exposure", mean=["region", "use", "noise", "age", "twin"])
    full, pruned = on_both_sides(monkeypatch, lambda: ratefit.select(config), [LARGE_BOOK, MERGED_ROWS])
    pd.testing.assert_frame_equal(full.steps, pruned.steps, rtol=0, atol=1e-3)
    assert full.trials[["term", "taken"]].equals(pruned.trials[["term", "taken"]])
    fitted = pruned.trials["aic"].notna()
    assert pruned.trials["aic"][fitted].tolist() == pytest.approx(full.trials["aic"][fitted].tolist(), abs=1e-3)
    assert 0 < (~fitted).sum() == pruned.trials["evidence"].notna().sum()
    before = full.steps["global_deviance"].to_numpy()[full.trials["step"] - 1]
    gains = (before - full.trials["global_deviance"])[~fitted] / 2
    assert pruned.trials["evidence"][~fitted].tolist() == pytest.approx(gains.tolist(), rel=0.25, abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "pig"])
def test_penalties_and_pairs_are_the_same_from_reused_hessians(family, monkeypatch):
    frame = shaped_book(pair=0.8)
    variables = {name: {"smooth": True} for name in ("age", "power")}
    config = write(frame, family=family, mean=[*variables, "make", "use"], variables=variables)

    def job():
        return ratefit.fit(config).parameters, ratefit.select(config, interactions=True).steps

    (exact, steps), (approximate, approximate_steps) = on_both_sides(monkeypatch, job)
    assert approximate["estimate"].tolist() == pytest.approx(exact["estimate"].tolist(), abs=1e-3)
    assert approximate["std_error"].tolist() == pytest.approx(exact["std_error"].tolist(), rel=5e-3, nan_ok=True)
    assert len(steps) > 1 and approximate_steps["term"].tolist() == steps["term"].tolist()
    assert approximate_steps["aic"].tolist() == pytest.approx(steps["aic"].tolist(), abs=0.5)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "nbi"])
def test_a_factor_of_very_many_levels_is_the_same_from_its_bins(family, monkeypatch):
    random = np.random.default_rng(2)
    zone, age = random.integers(1500, size=40_000), random.integers(30, size=40_000)
    claims = random.poisson(
        0.3 * np.exp(random.normal(0, 0.3, 1500)[zone] + np.exp(-age / 5)) * random.gamma(3, 1 / 3, 40_000)
    )
    variables = {"zone": {"credibility": True}, "age": {"smooth": True}}
    frame = pd.DataFrame({"zone": zone, "age": age, "claims": claims})
    config = write(frame, family=family, mean=list(variables), variables=variables)
    sizes = ["glm.linalg.schur._MIN_LEVELS_TO_APPROXIMATE", COSTLY_HESSIAN]
    exact, binned = on_both_sides(monkeypatch, lambda: ratefit.fit(config).parameters, sizes)
    assert binned["estimate"].tolist() == pytest.approx(exact["estimate"].tolist(), abs=3e-4)
    assert binned["std_error"].tolist() == pytest.approx(exact["std_error"].tolist(), rel=5e-4)


@pytest.mark.slow
def test_a_report_is_the_same_from_a_plotting_process_and_from_one_that_fails(monkeypatch):
    run, pages = fit_frame(motor(1200), family="nbi", mean=["use", "age"]), []
    run.save("run")
    for rows, python in ((NEVER, sys.executable), (0, sys.executable), (0, shutil.which("false") or "absent")):
        drawn, svg = [], plots.svg
        with monkeypatch.context() as patch:
            patch.setattr("ratefit.report.plots.background._MANY_ROWS", rows)
            patch.setattr(sys, "executable", python)
            patch.setattr(plots, "svg", lambda *order, drawn=drawn, svg=svg: (drawn.append(1), svg(*order))[1])
            pages.append((run.report(threads=2).read_bytes(), len(drawn)))
    assert pages[0] == pages[2] and pages[1] == (pages[0][0], 0)


def test_a_process_that_leaves_the_charts_to_another_does_not_import_matplotlib():
    probe = "import sys, ratefit.report.build, ratefit.report.excel.workbook; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", probe], check=False).returncode == 0
