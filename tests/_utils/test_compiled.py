"""Kernels, their stand-ins, and the change from one to the other."""

import pickle
import sys
from collections import namedtuple
from types import ModuleType

import numba
import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import polarsqps as pq
from polarsqps._utils import compiled
from polarsqps._utils.compiled import allowance, deferred_kernel, fma, kernel
from polarsqps._utils.threads import thread_count
from polarsqps.methods.lee_bounds.bounds.trimmed_means import _quantiles
from polarsqps.simulation.draws import sampler


@kernel
def fused(a, b, c, out):
    for at in range(len(a)):
        out[at] = fma(a[at], b[at], c[at])


def test_numpy_rounds_a_product_and_sum_once():
    rng = np.random.default_rng(0)
    n = 100_000
    a, b, c = rng.standard_normal((3, n)).astype(np.float32)
    # These products lie halfway between two singles, and most addends are lost in double precision.
    odd = (2 * rng.integers(2048, 2896, (2, n)) + 1) * rng.choice([-1, 1], (2, n))
    tiny = rng.choice([-1e-12, 0, 1e-12, 1e-8], n)
    # Here it is the product that is rounded, to half of a step of the addend.
    near = rng.integers(1, 100, n) * 2.0**-23
    half = rng.choice([-1, 1], n) * (1 + near), 2.0**-24 * (1 - near), rng.uniform(1, 2, n)
    for case in ((a, b, c), (*odd, tiny), half):
        a, b, c = np.array(case, np.float32)
        expected = np.empty_like(a)
        fused(a, b, c, expected)
        np.testing.assert_array_equal(fma(a, b, c), expected, strict=True)
    assert ((a.astype(float) * b + c).astype(np.float32) != expected).any()


def test_a_kernel_takes_over_for_good_once_the_allowance_is_spent(monkeypatch):
    monkeypatch.setattr(allowance, "nanoseconds", 100)
    answer = deferred_kernel(lambda cost: cost, lambda cost: "stand-in")(lambda cost: 0)
    assert [answer(cost) for cost in (40, 40, 40, 1)] == ["stand-in", "stand-in", 0, 0]


def test_a_kernel_is_pickled_by_its_name():
    assert pickle.loads(pickle.dumps(sampler.fill)) is sampler.fill


def first_field(record):
    return record.x


def test_a_cache_that_names_a_moved_class_is_replaced(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    for module in ("old_home", "new_home"):
        with monkeypatch.context() as patch:
            home = ModuleType(module)
            home.Record = namedtuple("Record", "x", module=module)
            patch.setitem(sys.modules, module, home)
            assert kernel(first_field)(home.Record(3)) == 3
    (index,) = tmp_path.rglob("*.nbi")
    assert b"new_home" in index.read_bytes()


def test_the_limit_on_threads_is_numbas(monkeypatch):
    monkeypatch.setattr(numba.config, "NUMBA_NUM_THREADS", 1)
    assert thread_count() == 1


@pytest.mark.parametrize("compile_", [compiled.routine, compiled.inline])
def test_a_routine_counts_no_references_unless_numba_drops_that_option(monkeypatch, compile_):
    """Only code that counts references can make an array."""
    uncounted = compile_(lambda n: np.ones(n).sum())
    with monkeypatch.context() as patch:
        patch.setattr("numba.core.cpu.CPUTargetOptions", object)
        counted = compile_(lambda n: np.ones(n).sum())
    assert numba.njit(lambda: counted(3))() == uncounted(3) == 3
    with pytest.raises(numba.TypingError, match="NRT"):
        numba.njit(lambda: uncounted(3))()


@pytest.mark.parametrize("nanoseconds", [np.inf, 3e6])
@pytest.mark.parametrize("arguments", ["rule, delta=0.3, draws=100", "rule"])
def test_a_fit_is_the_same_wherever_the_kernels_take_over(
    study, rule, monkeypatch, arguments, nanoseconds
):
    formula = f"y ~ [d ~ z] | qps({arguments})"
    expected = study.qps.iv(formula).tidy()
    monkeypatch.setattr(allowance, "nanoseconds", nanoseconds)
    assert_frame_equal(study.qps.iv(formula).tidy(), expected, check_exact=True)


@pytest.mark.filterwarnings("ignore::polarsqps.QPSWarning")
@pytest.mark.parametrize("seed", range(12))
def test_thresholds_are_the_same_without_kernels(by_stand_ins, seed):
    rng = np.random.default_rng(seed)
    study = pq.datasets.town_schedules(1200, towns=3, take_up=0.8, seed=seed, design_seed=seed)
    frame = study.frame.with_columns(pl.col("x").round(int(rng.choice([2, 3, 15]))))
    formula = str(rng.choice(["y ~ x", "y ~ [d ~ x]"]))
    options = {"by": "town", "kernel": ["triangular", "uniform", "epanechnikov"][seed % 3]}

    def fit():
        return frame.qps.thresholds(formula, study.schedule, order=1 + seed % 2, **options)

    assert_frame_equal(by_stand_ins(fit).tidy(), fit().tidy(), check_exact=True)


@given(st.integers(0, 1000))
def test_trimming_quantiles_are_the_same_without_kernels(by_stand_ins, seed):
    rng = np.random.default_rng(seed)
    n, folds = rng.choice([0, 1, 20, 500]), rng.choice([1, 2, 10])
    mass = rng.random(n) if seed % 2 else rng.choice([0, 0.1], n)
    trimmed = rng.choice([0, 0.1, 0.5, 1, np.nan, rng.random()], folds)
    arguments = np.sort(rng.normal(size=n)), mass, rng.integers(folds, size=n), trimmed
    for rising in (True, False):
        np.testing.assert_array_equal(
            by_stand_ins(_quantiles, *arguments, rising), _quantiles(*arguments, rising)
        )
