import numpy as np
import polars as pl
import pytest
from scipy.special import ndtri

import polarsqps as pq

FORMULA = "y ~ [d ~ z] | x"


def truth(quantiles):
    return (np.array([1.5, 3, 3.5]) + np.outer(ndtri(quantiles), [1, 1.5, 2])).ravel()


def fit_of(frame, **options):
    return frame.qps.matching_points(FORMULA, at=0, separable=False, **options)


def test_it_recovers_known_quantile_functions_and_their_transforms():
    frame = pq.datasets.feng(300_000, separable=False).frame
    table = fit_of(frame).tidy()
    assert table["quantile"].unique().sort().to_list() == [0.1, 0.25, 0.5, 0.75, 0.9]
    errors = table["estimate"].to_numpy() - truth([0.1, 0.25, 0.5, 0.75, 0.9])
    assert (np.abs(errors) < 3.5 * table["std_error"].to_numpy()).all()
    assert table["std_error"].max() < 0.3
    skewed = fit_of(frame.with_columns(pl.col("y").exp())).tidy()
    assert ((skewed["estimate"].log() - table["estimate"]).abs() < table["std_error"]).all()


def test_intervals_cover_and_the_j_test_holds_its_size():
    hits, rejections = [], []
    for seed in range(60):
        fit = fit_of(pq.datasets.feng(8000, separable=False, seed=seed).frame, quantiles=[0.3, 0.7])
        table = fit.tidy()
        hits.append((table["conf_low"] < pl.Series(truth([0.3, 0.7]))).to_numpy())
        hits[-1] = hits[-1] & (truth([0.3, 0.7]) < table["conf_high"].to_numpy())
        rejections += (fit.glance()["j_p_value"] < 0.05).to_list()
    assert np.mean(hits) == pytest.approx(0.95, abs=3 * np.sqrt(0.95 * 0.05 / 180))
    assert np.mean(rejections) < 0.05 + 3 * np.sqrt(0.95 * 0.05 / 120)


@pytest.mark.parametrize("seed", range(3))
def test_estimates_rise_with_the_quantile_even_in_a_small_sample(seed):
    fit = fit_of(pq.datasets.feng(1000, seed=seed).frame, quantiles=np.linspace(0.05, 0.95, 10))
    values = fit.tidy()["estimate"].to_numpy().reshape(10, 3)
    assert (np.diff(values, axis=0) >= 0).all()
    assert fit.effects().height == 30
    np.testing.assert_allclose(fit.plot().lines[2].get_ydata(), values[:, 2])
