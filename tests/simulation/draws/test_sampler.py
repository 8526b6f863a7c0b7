import hashlib
import os
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from polarsqps.simulation.draws import keys, sampler

# Each of the few dozen tests of a distribution fails by chance once in this many seeds.
ALPHA = 1e-4
DIMENSIONS = [1, 2, 3, 4, 5, 10, 100]


def draw(p, rows, count, seed=0, first=0, wanted=None):
    """(wanted, rows, count) points of the unit ball."""
    wanted = list(range(p)) if wanted is None else wanted
    place = np.full(p, -1)
    place[wanted] = range(len(wanted))
    out = np.empty((len(wanted), rows * count))
    centres, free = np.zeros((p, rows)), np.ones((p, rows), bool)
    row_keys = keys.keys_by_position(seed, np.arange(rows))
    sampler.fill(
        out,
        place,
        np.arange(rows),
        row_keys,
        centres,
        free,
        np.ones(p),
        np.ones(rows),
        first,
        count,
    )
    return out.reshape(len(wanted), rows, count)


@pytest.mark.parametrize("p", DIMENSIONS)
def test_radius_is_that_of_a_uniform_ball(p):
    radii = np.linalg.norm(draw(p, 200, 1000), axis=0).ravel()
    assert radii.max() <= 1
    assert stats.kstest(radii**p, "uniform").pvalue > ALPHA


@pytest.mark.parametrize("p", DIMENSIONS)
def test_every_direction_has_the_same_beta_marginal(p):
    points = draw(p, 200, 1000).reshape(p, -1)
    oblique = np.random.default_rng(0).standard_normal((3, p))
    marginal = stats.beta((p + 1) / 2, (p + 1) / 2, loc=-1, scale=2)
    for direction in [*np.eye(p)[[0, p // 2, -1]], np.ones(p), *oblique]:
        projected = direction @ points / np.linalg.norm(direction)
        assert stats.kstest(projected, marginal.cdf).pvalue > ALPHA


@pytest.mark.parametrize("p", [2, 3])
def test_cells_of_equal_volume_are_equally_likely(p):
    points = draw(p, 1000, 2000).reshape(p, -1)
    radii = np.linalg.norm(points, axis=0)
    uniform = [radii**p, np.arctan2(points[-1], points[-2]) / (2 * np.pi) + 0.5]
    uniform += [points[0] / radii / 2 + 0.5] * (p == 3)
    counts, _ = np.histogramdd(np.transpose(uniform), bins=16, range=[(0, 1)] * p)
    assert stats.chisquare(counts.ravel()).pvalue > ALPHA


@pytest.mark.parametrize("p", [1, 2, 3, 10, 100])
def test_draws_are_independent_across_rows_draws_and_seeds(p):
    points, others = (draw(p, 300, 400, seed, wanted=[p - 1])[0] for seed in (0, 1))
    pairs = [
        (points[1:], points[:-1]),
        (points[:, 1:], points[:, :-1]),
        (points[:, 2:], points[:, :-2]),
        (points[1:, :-1], points[:-1, 1:]),
        (points, others),
        (points[1:], others[:-1]),
        (points[:-1], others[1:]),
    ]
    edges = stats.beta((p + 1) / 2, (p + 1) / 2, loc=-1, scale=2).ppf(np.linspace(0, 1, 11))
    for one, other in pairs:
        table, *_ = np.histogram2d(one.ravel(), other.ravel(), bins=edges)
        assert stats.chi2_contingency(table).pvalue > ALPHA


@pytest.mark.parametrize("p", DIMENSIONS)
def test_a_draw_does_not_depend_on_what_else_is_asked_for(p):
    whole = draw(p, 3, 100)
    np.testing.assert_array_equal(draw(p, 3, 37, first=50), whole[:, :, 50:87])
    for axis in {0, p // 2, p - 1}:
        np.testing.assert_array_equal(draw(p, 3, 100, wanted=[axis])[0], whole[axis])


def fingerprint():
    return hashlib.sha256(b"".join(draw(p, 5, 77).tobytes() for p in DIMENSIONS)).hexdigest()[:16]


def test_the_bits_are_those_of_earlier_releases(by_stand_ins):
    assert fingerprint() == by_stand_ins(fingerprint) == "579f4ed79b49ff45"


@pytest.mark.parametrize("p", [1, 2, 3, 4, 7])
def test_numpy_gives_the_same_bits_for_many_draws(p, by_stand_ins):
    assert by_stand_ins(draw, p, 300, 1000).tobytes() == draw(p, 300, 1000).tobytes()


@given(st.integers(0, 2**32))
def test_numpy_gives_the_same_bits_for_any_balls(by_stand_ins, seed):
    rng = np.random.default_rng(seed)
    p, n, count = rng.integers(1, 9), rng.integers(1, 30), int(rng.choice([1, 2, 33, 1001, 20_001]))
    wanted = rng.permutation(p)[: rng.integers(1, p + 1)]
    place = np.full(p, -1)
    place[wanted] = range(len(wanted))
    rows = np.sort(rng.integers(n, size=rng.integers(0, 12)))
    row_keys = rng.integers(2**64, size=n, dtype=np.uint64).repeat(2)[:n]
    free = rng.random((p, n)) < rng.choice([0.3, 0.8, 1])
    centres = np.where(free, rng.normal(0, 100, (p, n)), rng.choice([np.nan, -0.0, 3.0], (p, n)))
    balls = place, rows, row_keys, centres, free, rng.lognormal(0, 3, p), rng.random(n)
    first = 2 * int(rng.integers(2**30))
    compiled, plain = np.zeros((2, len(wanted), len(rows) * count))
    sampler.fill(compiled, *balls, first, count)
    by_stand_ins(sampler.fill, plain, *balls, first, count)
    assert plain.tobytes() == compiled.tobytes()


@given(st.integers(0, 2**64 - 1), st.lists(st.integers(0, 2**64 - 1)))
def test_numpy_gives_the_same_keys(by_stand_ins, seed, identities):
    arguments = np.uint64(seed), np.array(identities, np.uint64)
    np.testing.assert_array_equal(
        by_stand_ins(sampler.row_keys, *arguments), sampler.row_keys(*arguments), strict=True
    )


def test_a_cpu_without_vector_instructions_gives_the_same_bits(tmp_path):
    code = "import runpy, polarsqps._utils.compiled as c; c.allowance.nanoseconds = 0; "
    code += f"print(runpy.run_path({__file__!r})['fingerprint']())"
    plain = {"NUMBA_CPU_NAME": "generic", "NUMBA_CACHE_DIR": str(tmp_path)}
    run = subprocess.run(
        [sys.executable, "-c", code], env=os.environ | plain, capture_output=True, text=True
    )
    assert run.stdout.strip() == fingerprint(), run.stderr
    assert list(tmp_path.rglob("sampler.fill*.nbc")), "the kernel was not cached on disk"
