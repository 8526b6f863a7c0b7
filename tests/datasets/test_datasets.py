import numpy as np
import polars as pl
import pytest

import polarsqps as pq

GENERATORS = [pq.datasets.eligibility, pq.datasets.epsilon_greedy, pq.datasets.narita_yata]


@pytest.mark.parametrize("generate", GENERATORS)
def test_the_seed_fixes_the_sample_and_the_model_replays_it(generate):
    study = generate(3000, seed=1)
    assert study.frame.equals(generate(3000, seed=1).frame)
    assert not study.frame.equals(generate(3000, seed=2).frame)
    replayed = study.frame.qps.simulate(study.model, 1e-9, draws=1).group_by("qps")
    for chance, share, rows in replayed.agg(pl.col("z").mean(), pl.len()).rows():
        assert abs(share - chance) <= 4 * np.sqrt(chance * (1 - chance) / rows)


@pytest.mark.parametrize("generate", GENERATORS[:2])
def test_iv_recovers_the_effect_and_a_difference_in_means_does_not(generate):
    study = generate(200_000, effect=-1.5)
    fit = study.frame.qps.iv("y ~ [d ~ z] | qps(study.model, 0.03, draws=500)")
    estimate, error = fit.tidy().select("estimate", "std_error").row(-1)
    assert abs(estimate - study.effect) < 3 * error
    means = dict(study.frame.group_by("d").agg(pl.col("y").mean()).rows())
    assert abs(means[True] - means[False] - study.effect) > 3 * error


@pytest.mark.parametrize("variant", ["A", "B"])
def test_the_papers_design_has_its_effects_and_sample_sizes(variant):
    study = pq.datasets.narita_yata(variant=variant)
    assert study.truth["late"] == pytest.approx(0.564, abs=5e-4)
    fits = study.frame.qps.iv("y ~ [d ~ z] | qps(study.model, [0.01, 0.1], draws=400)")
    np.testing.assert_allclose([fit.nobs for fit in fits], [235, 1275], rtol=0.3)
    estimate, error = fits[1].tidy().select("estimate", "std_error").row(-1)
    assert abs(estimate - study.effect) < 3 * error


@pytest.mark.parametrize("options", [{"n": 0}, {"seed": -1}, {"epsilon": 2}, {"effect": "2"}])
def test_bad_arguments_are_named(options):
    with pytest.raises(pq.ArgumentError, match=f"{next(iter(options))} must"):
        pq.datasets.epsilon_greedy(**options)
