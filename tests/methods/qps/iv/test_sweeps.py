import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from linearmodels.iv import IV2SLS
from sklearn.ensemble import RandomForestClassifier

import polarsqps as pq


@given(
    deltas=st.lists(st.sampled_from([0.01, 0.1, 0.3, 2.0]), min_size=2, unique=True),
    kind=st.sampled_from(["rule", "function", "trees", "exact"]),
    draws=st.sampled_from([7, 1500]),
)
def test_a_list_of_deltas_equals_single_calls(study, rule, deltas, kind, draws):
    frame = study.head(60).with_columns(b=pl.when(pl.col("x") > -1).then("b"))
    names = ["a", "b", "x", "w"]
    model = {
        "rule": lambda: rule,
        "function": lambda: pq.Function(lambda x: np.nansum(x, axis=1) > 2, names),
        "trees": lambda: RandomForestClassifier(3, random_state=0).fit(frame[names], frame["z"]),
        "exact": lambda: pl.col("a") > pl.col("b"),
    }[kind]()
    draws = "exact" if kind == "exact" else draws
    together = frame.qps.simulate(model, deltas, draws=draws)
    for delta in deltas:
        alone = frame.qps.simulate(model, delta, draws=draws)["qps"]
        np.testing.assert_array_equal(together[f"qps_{delta}"], alone)


@pytest.mark.parametrize("engine", ["linearmodels", "streaming"])
def test_the_comparison_fits(engine):
    study = pq.datasets.epsilon_greedy(3000)
    formula = "y ~ x2 + [d ~ z] | qps(study.model, 0.1)"
    fits = study.frame.lazy().qps.iv(formula, compare=True, engine=engine)
    table = study.frame.cast(pl.Float64).with_columns(own=study.model).to_pandas()
    peers = ["y ~ 1 + x2 + d", "y ~ 1 + x2 + [d ~ z]", "y ~ 1 + x2 + own + [d ~ z]"]
    effects = fits.tidy().filter(term="d")
    for peer, row in zip(peers, effects.iter_rows(named=True), strict=False):
        result = IV2SLS.from_formula(peer, table).fit()
        expected = result.params["d"], result.std_errors["d"]
        assert (row["estimate"], row["std_error"]) == pytest.approx(expected, rel=1e-9)
    names = ["OLS, no control", "2SLS, no control", "own probability", None]
    assert effects["comparison"].to_list() == fits.glance()["comparison"].to_list() == names
    np.testing.assert_allclose(fits[-1].vcov(), study.frame.qps.iv(formula).vcov(), rtol=1e-8)


def test_a_delta_that_keeps_no_rows_is_reported_in_its_row(study, rule):
    with pytest.warns(pq.QPSWarning, match="No row has 0 < QPS < 1 at delta=1e-09"):
        fits = study.qps.iv("y ~ [d ~ z] | qps(rule, [1e-9, 0.5])")
    assert fits.tidy().filter(term="d")["estimate"].is_null().to_list() == [True, False]
    assert fits.glance()["problem"].is_null().to_list() == [False, True]
    assert fits[0].nobs == 0
    assert "1e-09" in str(fits)
    assert "n/a" in str(fits[0])
    with pytest.raises(pq.EstimationError, match="No row has"):
        study.qps.iv("y ~ [d ~ z] | qps(rule, [1e-9, 1e-10])")
