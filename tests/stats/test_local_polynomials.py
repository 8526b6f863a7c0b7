"""Local polynomials and the pretests' ladder, against NumPy's own polynomial fits."""

import numpy as np
import pytest
from numpy.polynomial.polynomial import polyfit

from polarsqps.stats.local.bandwidths import pretests
from polarsqps.stats.local.polynomials import fit_polynomial


def near_rows(mean, n=20_000, steps=500):
    """Rows on a lattice that is coarser than the bins, so that binning loses nothing."""
    rng = np.random.default_rng(0)
    distances, above = (rng.integers(steps, size=n) + 0.5) / steps, rng.random(n) < 0.5
    y = above + mean(distances) + 0.1 * rng.standard_normal(n)
    return pretests.NearRows(distances, above, rng.uniform(0.5, 2, n), y, 1.0 * above)


def ladder(rows):
    return pretests.fit_ladder(pretests.bin_sums(rows, 1.0), 1.0)


@pytest.mark.parametrize("order", range(4))
def test_a_fit_is_weighted_least_squares(order):
    x, weights, y = np.random.default_rng(order).random((3, 50))
    fit = fit_polynomial(1e6 * x, weights, order, unit=1e6)
    np.testing.assert_allclose(fit.projection @ y, polyfit(x, y, order, w=weights**0.5), rtol=1e-8)


def test_too_few_values_are_refused_unless_the_fit_may_be_singular():
    x, y = np.array([0.0, 0, 1, 1]), np.array([1.0, 3, 5, 7])
    with pytest.raises(np.linalg.LinAlgError):
        fit_polynomial(x, np.ones(4), 2)
    fit = fit_polynomial(x, np.ones(4), 2, may_be_singular=True)
    np.testing.assert_allclose(fit.residuals(y[None])[0], [-1, 1, -1, 1])


def test_each_rung_has_the_jump_of_local_quadratics_on_the_rows():
    rows = near_rows(np.sin)
    fits = ladder(rows)
    assert len(fits) > pretests.PILOT_RUNGS
    for fit in fits:
        weights = rows.weights * np.maximum(1 - rows.distances / fit.bandwidth, 0)
        below, above = (
            polyfit(rows.distances, rows.residuals, 2, w=np.sqrt(weights * side))[0]
            for side in (~rows.above, rows.above)
        )
        np.testing.assert_allclose(fit.shift(), [above - below, 1], rtol=1e-8)


def test_the_walk_reaches_the_top_unless_the_outcome_bends():
    straight, bent = ladder(near_rows(lambda x: x)), ladder(near_rows(lambda x: np.sin(12 * x)))
    top = pretests.candidates(straight)[0].bandwidth
    assert pretests.walk_up(straight, 1.0)[0].bandwidth == top
    assert pretests.walk_up(bent, 1.0)[0].bandwidth < top / 2
