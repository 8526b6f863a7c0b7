"""A column that holds the probability of whichever arm was chosen must not pass for a score."""

import warnings

import numpy as np
import polars as pl
import pytest

import polarsqps as pq

ROWS = 20_000
s = pl.col("s")


def bandit(arms, favour, slope, greedy=False):
    """A log in which z says that the first arm was chosen, and p0 is that arm's probability."""
    rng = np.random.default_rng(0)
    x, utilities = rng.normal(size=ROWS), rng.normal(size=(ROWS, arms)) * greedy
    utilities[:, 0] = favour + slope * x
    chances = np.exp(utilities)
    if greedy:
        chances = 0.2 / arms + 0.8 * (utilities == utilities.max(axis=1, keepdims=True))
    chances /= chances.sum(axis=1, keepdims=True)
    arm = (chances.cumsum(axis=1) < rng.random((ROWS, 1))).sum(axis=1).clip(max=arms - 1)
    columns = {"x": x, "arm": arm, "z": arm == 0, "y": x + rng.normal(size=ROWS)}
    return pl.DataFrame({**columns, "pscore": chances[np.arange(ROWS), arm], "p0": chances[:, 0]})


def said(method, *arguments):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        method(*arguments)
    return " ".join(str(one.message) for one in seen if one.category is pq.DiagnosticWarning)


@pytest.mark.parametrize("method", ["iv", "balance", "counterfactual", "lee_bounds"])
@pytest.mark.parametrize(
    "design", [(10, 1, 0.7), (2, 0, 1.5), (3, 1, 0.5), (4, -1, 0.5), (5, 1, 1, True)], ids=str
)
def test_every_method_names_the_remedy(method, design):
    call = getattr(bandit(*design).qps, method)
    more = [pl.col("x") > 0] if method == "counterfactual" else []
    message = said(call, "y ~ z | pscore", *more)
    assert "whichever arm was chosen" in message
    assert 'counterfactual("y ~ arm | chosen(pscore)"' in message
    assert "chosen(" not in said(call, "y ~ z | p0", *more)


def test_lee_bounds_sees_it_beside_a_treatment_with_many_values():
    assert "whichever arm" in said(bandit(3, 1, 0.5).qps.lee_bounds, "y ~ arm | x + pscore")


@pytest.mark.parametrize("rule", [s > 0, s > 1, s.abs() < 0.25], ids=str)
@pytest.mark.parametrize(("low", "high"), [(0, 1), (0.1, 0.9), (0.2, 1), (0.1, 0.3)])
@pytest.mark.parametrize("delta", [0.1, 0.5])
def test_a_simulated_score_raises_no_alarm(rule, low, high, delta):
    rng, model = np.random.default_rng(1), low + (high - low) * rule.cast(float)
    rows = pl.DataFrame(rng.normal(size=(ROWS, 2)), ["s", "y"])
    rows = rows.with_columns(z=model > rng.random(ROWS)).qps.simulate(model, delta, draws=200)
    assert "chosen(" not in said(rows.qps.iv, "y ~ z | qps")
