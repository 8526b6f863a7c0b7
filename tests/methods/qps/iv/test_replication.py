"""Published figures, on the public files."""

import numpy as np
import polars as pl
import pytest
from rdrobust import rdrobust

ELIGIBLE = (
    (pl.col("sum_pctg_ssi_mdcd_days") >= 0.202)
    & (pl.col("ucc_per_bed") >= 25_000)
    & (pl.col("profit_margin") <= 0.03)
)
FORMULA = "tot_con_sus2020_07_31 ~ [safety_dollars_adj ~ safety_net] | qps(ELIGIBLE, {}, seed={})"


# Mean and standard deviation over 20 seeds of a plain NumPy and linearmodels run on this file:
# rows with 0 < QPS < 1, the effect; then means alone of rows used, its error and the first stage.
@pytest.mark.parametrize(
    ("delta", "rows", "effect", "means"),
    [
        (0.01, (87.7, 0.9), (-1.68, 0.84), (71.7, 6.17, 14.68)),
        (0.025, (236.5, 1.3), (-2.30, 0.75), (192.9, 5.44, 13.34)),
        (0.05, (472.3, 2.1), (-2.86, 0.44), (384.8, 4.88, 14.30)),
        (0.075, (655.8, 1.8), (-4.24, 0.31), (533.5, 4.52, 13.99)),
        (0.1, (854.6, 2.5), (-3.23, 0.19), (697.8, 3.64, 13.74)),
        (0.25, (1696.7, 3.6), (0.13, 0.10), (1363.4, 1.62, 13.85)),
        (0.5, (2337.2, 3.6), (-0.32, 0.12), (1919.7, 1.20, 13.09)),
    ],
)
def test_the_cares_act_table(hospitals, delta, rows, effect, means):
    runs = []
    for seed in range(20):
        fit = hospitals.qps.iv(FORMULA.format(delta, seed))
        kept = fit.nobs + fit.glance()["n_missing"].item()
        estimate, error = fit.tidy().select("estimate", "std_error").row(-1)
        runs.append([kept, estimate, fit.nobs, error, fit.first_stage.tidy()["estimate"][1]])
    runs = np.array(runs)
    assert abs(runs[0, 0] - rows[0]) <= 4 * rows[1]
    assert abs(runs[0, 1] - effect[0]) <= 4 * effect[1]
    # Two means of 20 seeds agree within four standard errors, plus the table's rounding.
    slack = 4 * runs.std(axis=0, ddof=1) * np.sqrt(2 / 20) + [0.05, 0.005, 0.05, 0.005, 0.005]
    assert (np.abs(runs.mean(axis=0) - [rows[0], effect[0], *means]) <= slack).all()


def test_ser_pilo_paga_agrees_with_rdrobust(public_data):
    """With one input the estimator is a local linear one with a box kernel and a common slope."""
    students = pl.read_csv(public_data / "spp_fuzzy.csv")
    fit = students.qps.iv("Y ~ [D ~ T] | qps(pl.col('X1') >= 0, delta=0.5)")
    bandwidth = 0.5 * students["X1"].std(ddof=0)
    y, x, d = (students[name].to_numpy() for name in ("Y", "X1", "D"))
    peer = rdrobust(y, x, fuzzy=d, h=bandwidth, kernel="uniform", vce="hc0")
    estimate, error = fit.tidy().select("estimate", "std_error").row(-1)
    assert fit.nobs == pytest.approx(sum(peer.N_h), rel=0.01)
    assert estimate == pytest.approx(peer.coef.iloc[0, 0], abs=error / 2)
    assert error == pytest.approx(peer.se.iloc[0, 0], rel=0.1)
