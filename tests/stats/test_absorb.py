import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from polarsqps.stats.regression.absorb import absorb


def coded(factors):
    return np.column_stack([np.unique(levels, return_inverse=True)[1] for levels in factors])


def by_dummies(values, groups, weights):
    root = np.ones((len(values), 1)) if weights is None else np.sqrt(weights)[:, None]
    dummies = np.hstack([np.eye(codes.max() + 1)[codes] for codes in groups.T])
    return values - dummies @ np.linalg.lstsq(dummies * root, values * root, rcond=1e-11)[0]


def check(factors, weighted, rng):
    groups = coded(factors)
    rows = len(groups)
    weights = rng.lognormal(size=rows) if weighted else None
    spanned = sum(rng.normal(size=codes.max() + 1).cumsum()[codes] for codes in groups.T)
    values = np.column_stack([rng.normal(size=(rows, 2)) + spanned[:, None], spanned, [3] * rows])
    found = absorb(values, groups, weights)
    np.testing.assert_allclose(found, by_dummies(values, groups, weights), rtol=0, atol=1e-8)
    assert not found[:, 2:].any()


ROW = np.arange(1500)
AGE, YEAR, OTHER = np.random.default_rng(0).integers(30, size=(3, len(ROW)))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    "factors",
    [
        pytest.param([ROW // 5, (ROW + 1) // 5], id="chain"),
        pytest.param([ROW // 5, (ROW + 2) // 5, YEAR % 4], id="chain and years"),
        pytest.param([ROW // 5, (ROW + (ROW % 750 < 749)) // 5 + (ROW >= 750)], id="two chains"),
        pytest.param([ROW // 100, ROW // 10], id="nested"),
        pytest.param([AGE, YEAR, YEAR - AGE], id="age, year and cohort"),
        pytest.param([ROW // 5, np.where(ROW < 750, OTHER, (ROW + 1) // 5)], id="core and tail"),
    ],
)
def test_residuals_equal_those_of_dummies(factors, weighted):
    check(factors, weighted, np.random.default_rng(1))


@given(st.lists(st.integers(1, 40), min_size=1, max_size=4), st.integers(1, 90), st.booleans())
def test_any_small_design_equals_dummies(levels, rows, weighted):
    rng = np.random.default_rng([rows, *levels])
    check([rng.integers(count, size=rows) for count in levels], weighted, rng)


def test_a_long_chain_has_its_closed_form():
    """One row links each cell to the next, so the effects fit every cell's mean."""
    row = np.arange(20_000)
    groups = coded([row // 4, (row + 1) // 4])
    values = np.random.default_rng(2).normal(size=(len(row), 3)).cumsum(axis=0)
    cells = groups.sum(axis=1)
    means = np.column_stack([np.bincount(cells, v) / np.bincount(cells) for v in values.T])
    np.testing.assert_allclose(absorb(values, groups, None), values - means[cells], atol=1e-8)
