"""Normal scores, and the map back from them."""

import numpy as np
import polars as pl
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from polarsqps.methods.qps.inputs.marginals import KnotCounts, Marginal
from polarsqps.simulation.draws.keys import keys_by_position
from polarsqps.simulation.draws.quantiles import QuantileMap, last_knot_at_or_below

KINDS = {
    "continuous": lambda rng, n: rng.lognormal(0, 2, n),
    "lattice": lambda rng, n: rng.poisson(30, n) / 4,
    "many whole numbers": lambda rng, n: np.round(rng.normal(0, 30_000, n)),
    "atom at an edge": lambda rng, n: rng.normal(size=n).clip(0),
    "atoms at both edges": lambda rng, n: rng.normal(size=n).clip(-1, 1),
    "atom inside": lambda rng, n: rng.normal(size=n) * (rng.random(n) > 0.2),
}
columns = st.builds(
    lambda kind, rows, seed: KINDS[kind](np.random.default_rng(seed), rows),
    st.sampled_from(list(KINDS)),
    st.sampled_from([300, 20_000]),
    st.integers(0, 1000),
)


def mapped(values):
    marginal = Marginal.of(pl.Series(values), None)
    return marginal, marginal.quantile_map()


@given(columns)
def test_a_row_maps_back_to_its_own_value(values):
    _, quantiles = mapped(values)
    scores = quantiles.normal_scores(values, keys_by_position(0, np.arange(len(values))))
    np.testing.assert_allclose(quantiles.map_back(scores), values, rtol=1e-5, atol=1e-6)


@given(columns)
def test_normal_scores_are_normal_even_with_ties(values):
    marginal, quantiles = mapped(values)
    scores = quantiles.normal_scores(values, keys_by_position(0, np.arange(len(values))))
    assert stats.kstest(scores[~np.isin(values, marginal.atoms)], "norm").pvalue > 0.01


@given(columns)
def test_draws_rise_with_the_score_and_keep_to_the_range_and_lattice(values):
    marginal, quantiles = mapped(values)
    draws = quantiles.map_back(np.sort(np.random.default_rng(0).normal(0, 3, 5000)))
    assert (np.diff(draws) >= 0).all()
    assert (draws[0], draws[-1]) == (marginal.values[0], marginal.values[-1])
    assert not np.isin(draws, marginal.atoms).any()
    if (4 * values == np.rint(4 * values)).all():
        assert (4 * draws == np.rint(4 * draws)).all()


@given(columns)
def test_a_threshold_divides_scores_exactly_as_it_divides_values(values):
    marginal, quantiles = mapped(values)
    limits = np.concatenate([values[:20], values[:20] + 1e-3, marginal.atoms, [-1e9, np.inf]])
    thresholds = quantiles.thresholds(limits)
    near = [thresholds, np.nextafter(thresholds, np.inf), quantiles.normal_scores(values[:200])]
    scores = np.concatenate(near)
    scores = scores[np.abs(scores) < 100]
    back = quantiles.map_back(scores.copy())
    np.testing.assert_array_equal(scores[:, None] <= thresholds, back[:, None] <= limits)


@given(columns)
def test_counts_from_batches_give_every_row_its_rank(values):
    marginal, from_sample = mapped(values[:250])
    first, second = (
        KnotCounts.of(pl.Series(half), from_sample.knots, marginal.stored_atoms)
        for half in np.split(values, 2)
    )
    exact = first.merge(second).quantile_map(from_sample.knots, marginal.atoms)
    ordinary = np.sort(values[~np.isin(values, marginal.atoms)])
    assert (exact.knots[0], exact.knots[-1]) == (ordinary[0], ordinary[-1])
    ranks = np.searchsorted(ordinary, exact.knots[1:], "right")
    np.testing.assert_array_equal(exact.through[1:], ranks)


@given(columns, columns)
def test_the_search_is_numpys(knots, values):
    knots = np.unique(knots)
    expected = np.searchsorted(knots, values, "right") - 1
    np.testing.assert_array_equal(last_knot_at_or_below(knots, values), expected)


@given(columns, st.lists(st.floats(-300, 300), max_size=20), st.booleans())
def test_numpy_gives_the_same_bits(by_stand_ins, values, far, has_atoms):
    rng = np.random.default_rng(0)
    atoms = (values.min() - 1, values[0], values.max() + 1) if has_atoms else ()
    known = mapped(values)[1]
    between = np.diff(known.through) - known.at[1:]
    quantiles = QuantileMap(known.knots, known.at, between, atoms=atoms, whole=known.whole)
    values = np.concatenate([values, values + rng.normal(size=len(values)), atoms, far, [np.nan]])
    keys = keys_by_position(0, np.arange(len(values)))

    def there_and_back():
        scores = quantiles.normal_scores(values, keys)
        draws = np.concatenate([scores.clip(-200, 200), np.linspace(-9, 9, 5001), far])
        limits = quantiles.thresholds(values[:50])
        return np.concatenate([scores, quantiles.map_back(draws), limits])

    np.testing.assert_array_equal(by_stand_ins(there_and_back), there_and_back())
