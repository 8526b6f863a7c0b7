import duckdb
import numpy as np
import polars as pl
import pytest
from ivmodels.tests import inverse_anderson_rubin_test
from scipy import stats

import polarsqps as pq

a, b = pl.col("a"), pl.col("b")


@pytest.mark.parametrize("route", ["polars", "duckdb"])
@pytest.mark.parametrize("terms", ["[d ~ z]", "d + z"])
def test_a_stale_model_is_caught(study, rule, route, terms):
    connection = duckdb.connect()
    connection.register("study", study)
    table = study.lazy().qps if route == "polars" else pq.on_duckdb(connection, "study")
    assert table.iv(f"y ~ {terms} | qps(rule, 0.2)").glance()["replay_mismatch"].item() == 0
    stale = (a >= 0.1) & (b <= 0.5)
    with pytest.warns(pq.DiagnosticWarning, match="disagrees with 'z'.*version"):
        fit = table.iv(f"y ~ {terms} | qps(stale, 0.2)")
    share = study.select((stale != (pl.col("z") > 0)).mean()).item()
    assert fit.glance()["replay_mismatch"].item() == pytest.approx(share)


def test_the_calibration_test_holds_its_size_and_catches_a_wrong_unit():
    rng, size, power = np.random.default_rng(0), 0, 0
    model = 1 / (1 + (-a).exp())  # noqa: F841
    for replication in range(400):
        x = rng.standard_normal(1000)
        z = rng.random(1000) < 1 / (1 + np.exp(-x))
        frame = pl.DataFrame({"a": x, "z": z, "y": rng.standard_normal(1000)})
        formula = "y ~ z | qps(model, 0.1, draws=1)"
        size += frame.qps.iv(formula, engine="streaming").glance()["replay_p_value"].item() < 0.05
        if replication < 20:
            wrong = frame.with_columns(a * 3).qps.iv(formula)
            power += wrong.glance()["replay_p_value"].item() < 0.001
    assert stats.binomtest(size, 400, 0.05).pvalue > 0.001
    assert power == 20


@pytest.mark.parametrize(
    ("change", "score", "message"),
    [
        ({"d": pl.col("x") > 0}, "qps(rule, 0.5)", "first-stage F is.*anderson_rubin"),
        ({}, "qps(rule, 0.5, draws=50)", "50 draws are too few for 4,000 rows.*over 63"),
        ({"d": pl.col("z")}, "qps(rule, 0.005)", r"only \d+ rows used have 'z'"),
    ],
)
def test_doubts_warn_and_stand_in_the_summary(study, rule, change, score, message):
    with pytest.warns(pq.DiagnosticWarning, match=message):
        fit = study.with_columns(**change).qps.iv(f"y ~ [d ~ z] | {score}")
    assert "Note" in str(fit)


@pytest.mark.parametrize("options", [{}, {"cluster": "firm"}, {"weights": "w", "absorb": "year"}])
def test_the_first_stage_f_is_the_wald_statistic_of_a_direct_regression(study, options):
    fit, stage = (study.qps.iv(f, **options) for f in ("y ~ [d ~ z + z:w] | p", "d ~ z + z:w | p"))
    own = stage.tidy()["term"].str.starts_with("z").to_numpy()
    values = stage.tidy()["estimate"].to_numpy()[own]
    wald = values @ np.linalg.solve(stage.vcov()[np.ix_(own, own)], values)
    assert fit.glance()["first_stage_f"].item() == pytest.approx(wald / 2)


@pytest.mark.parametrize("kind", ["random", "boundary"])
def test_the_population_has_the_means_of_theorem_1(kind):
    rng = np.random.default_rng(0)
    x, other = rng.standard_normal((2, 400_000))
    chance = 1 / (1 + np.exp(-x - 1)) if kind == "random" else x >= 1
    z, complies = rng.random(len(x)) < chance, rng.random(len(x)) < stats.norm.cdf(other)
    frame = pl.DataFrame({"a": x, "b": other, "z": z, "d": z & complies, "y": other})
    model = 1 / (1 + (-a - 1).exp()) if kind == "random" else a >= 1  # noqa: F841
    with pytest.warns(pq.DiagnosticWarning, match="draws"):
        fit = frame.qps.iv("y ~ [d ~ z] | qps(model, 0.1, inputs=['a', 'b'], draws=100)")
    # Among compliers b has the mean of a normal tilted by its own distribution function.
    first = np.average(x, weights=chance * (1 - chance)) if kind == "random" else 1
    np.testing.assert_allclose(fit.population()["weighted_mean"], [first, np.pi**-0.5], atol=0.05)
    np.testing.assert_allclose(fit.population()["table_mean"], [x.mean(), other.mean()])


def weak(seed, strength, instruments=1, rows=600):
    rng = np.random.default_rng(seed)
    z, (u, v) = rng.random((instruments, rows)) < 0.5, rng.standard_normal((2, rows))
    d = strength * z[0] + u
    columns = {f"z{k}": values for k, values in enumerate(z)}
    return pl.DataFrame({"y": 2 * d + (3 * u + v) * (1 + z[0]), "d": d, **columns}).with_columns(
        p=rng.uniform(0.2, 0.8, rows), firm=pl.int_range(rows) // 6
    )


@pytest.mark.parametrize("instruments", [1, 3])
def test_anderson_rubin_matches_ivmodels_in_every_shape(instruments):
    names, shapes = [f"z{k}" for k in range(instruments)], set()
    for seed in range(30):
        frame = weak(seed, 0.06 * (seed % 6), instruments)
        ours = frame.qps.iv(f"y ~ [d ~ {' + '.join(names)}] | p", cov="unadjusted").anderson_rubin(
            0.9
        )
        z, d, p = (frame[columns].to_numpy().astype(float) for columns in (names, ["d"], ["p"]))
        peer = inverse_anderson_rubin_test(z, d, frame["y"].to_numpy(), alpha=0.1, C=p)
        ends = [end for piece in ours.intervals for end in piece if np.isfinite(end)]
        for effect in [2.0, *(end * (1 + side) for end in ends for side in (-1e-8, 1e-8))]:
            assert (effect in ours) == (peer(np.array([effect])) <= 0)
        shapes.add((len(ours.intervals), ours.bounded))
    assert shapes >= {(1, True), (1, False), (2, False)}


@pytest.mark.parametrize("engine", ["linearmodels", "streaming"])
@pytest.mark.parametrize("cluster", [None, "firm"])
def test_at_the_ends_of_a_robust_set_the_test_is_on_the_edge(engine, cluster):
    frame = weak(0, 0.5, 2)
    fit = frame.qps.iv("y ~ [d ~ z0 + z1] | p", cluster=cluster, engine=engine)
    ((low, high),) = fit.anderson_rubin().intervals
    for end in (low, high):
        test = frame.qps.iv("I(y - end * d) ~ z0 + z1 | p", cluster=cluster, context={"end": end})
        values = test.tidy()["estimate"].to_numpy()[1:3]
        wald = values @ np.linalg.solve(test.vcov()[1:3, 1:3], values)
        assert wald == pytest.approx(stats.chi2.ppf(0.95, 2))


def test_anderson_rubin_covers_with_a_first_stage_f_near_2():
    fits = [weak(seed, 0.08).qps.iv("y ~ [d ~ z0] | p", engine="streaming") for seed in range(400)]
    assert np.mean([fit.glance()["first_stage_f"].item() for fit in fits]) == pytest.approx(
        2, abs=0.4
    )
    assert stats.binomtest(sum(2 in fit.anderson_rubin() for fit in fits), 400, 0.95).pvalue > 0.001


def test_anderson_rubin_in_a_sharp_design_is_the_usual_interval_and_needs_one_treatment(study):
    fit = study.qps.iv("y ~ [z ~ z] | p")
    expected = fit.tidy().select("term", "conf_low", "conf_high").tail(1)
    np.testing.assert_allclose(fit.anderson_rubin().tidy().drop("term"), expected.drop("term"))
    for formula in ("y ~ z | p", "y ~ [d + d:x ~ z + z:x] | p"):
        with pytest.raises(pq.EstimationError, match="exactly one treatment"):
            study.qps.iv(formula).anderson_rubin()
