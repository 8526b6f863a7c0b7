"""A small first call of any method compiles nothing, and loads no kernel from the cache."""

import subprocess
import sys

CALLS = """
import polars as pl, polarsqps as pq

study = pq.datasets.eligibility(10_000)
frame, rule, cutoff = study.frame, study.model, pl.col("need") >= 45
print(frame.qps.simulate(rule, 0.1))
print(frame.qps.iv("y ~ need + [d ~ z] | qps(rule, delta=0.1)"))
print(frame.lazy().qps.iv("y ~ z | qps(rule, delta=[0.05, 0.1])").tidy())
print(frame.qps.iv("y ~ [d ~ z] | qps(rule)"))
print(frame.with_columns(z=cutoff).qps.iv("y ~ z | qps(cutoff)"))
study = pq.datasets.bertanha()
print(study.frame.qps.thresholds("y ~ x", study.schedule))
print(pq.datasets.lee_liu().frame.qps.lee_bounds("y ~ d"))
print(pq.datasets.feng().frame.qps.matching_points("y ~ [d ~ z] | x", at=0))
"""
# numba takes this lock to compile a function, to load one from the cache, and once as it starts.
SCRIPT = f"""
import numba
from numba.core import event
from polarsqps._utils.compiled import allowance

numba.njit(lambda: None)
with event.install_recorder("numba:compiler_lock") as small:
    exec({CALLS!r})
allowance.nanoseconds = 0
with event.install_recorder("numba:compiler_lock") as large:
    frame.qps.simulate(rule, 0.1)
print(len(small.buffer), len(large.buffer))
"""


def test_small_jobs_compile_nothing():
    output = subprocess.check_output([sys.executable, "-X", "utf8", "-c", SCRIPT], encoding="utf-8")
    within_allowance, past_allowance = map(int, output.splitlines()[-1].split())
    assert within_allowance == 0
    assert past_allowance > 0
