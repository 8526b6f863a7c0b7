import gc
import math
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import HealthCheck, settings

import polarsqps as pq
from polarsqps._utils.compiled import allowance
from polarsqps.models.plan import Plan
from polarsqps.simulation.inputs.options import read_options
from polarsqps.sources.polars import PolarsTable

os.environ["MPLBACKEND"] = "agg"
# Tests run the kernels, so that none depends on how much work the tests before it have done.
allowance.nanoseconds = 0

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


def pytest_collection_finish():
    """The libraries are imported by now, and the garbage collector need not search them again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def close_figures():
    """matplotlib warns once 20 figures are open, which would fail whichever test drew the next."""
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def by_stand_ins():
    """Call a function with every deferred kernel left to its stand-in."""

    def call(function, *args, **keywords):
        allowance.nanoseconds = math.inf
        try:
            return function(*args, **keywords)
        finally:
            allowance.nanoseconds = 0

    return call


@pytest.fixture(scope="module")
def client(request):
    """A Dask cluster with one process, or as many as the module's `DASK_WORKERS`."""
    import distributed

    workers = getattr(request.module, "DASK_WORKERS", 1)
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        distributed.LocalCluster(n_workers=workers, threads_per_worker=2, **options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="session")
def public_data():
    folder = os.environ.get("POLARSQPS_DATA")
    if not folder:
        pytest.skip("POLARSQPS_DATA does not name the folder of public data files")
    return Path(folder)


@pytest.fixture(scope="session")
def hospitals(public_data):
    table = pd.read_stata(public_data / "safety_net_elig.dta")
    return pl.DataFrame({name: table[name].to_numpy() for name in table})


@pytest.fixture(scope="session")
def rule():
    return (pl.col("a") >= 0) & (pl.col("b") <= 0.5)


@pytest.fixture(scope="session")
def study(rule):
    """A fuzzy design with an effect of 2 and its scores in `p`."""
    rng = np.random.default_rng(0)
    n = 4000
    a, b, x, u, e = rng.standard_normal((5, n))
    z = ((a >= 0) & (b <= 0.5)).astype(float)
    d = (1.5 * z + 0.5 * u + 0.5 * rng.standard_normal(n) > 0.75).astype(float)
    firm, year = rng.integers(40, size=n), rng.integers(25, size=n)
    y = 2 * d + 0.5 * a + x + u + e * (1 + z) + np.sin(firm) + year / 10
    frame = pl.DataFrame(
        {"a": a, "b": b, "x": x, "z": z, "d": d, "y": y, "firm": firm, "year": year}
    ).with_columns(
        g=pl.Series(rng.choice(["north", "south", "west"], n)),
        w=rng.uniform(0.2, 3, n),
        y2=y + rng.standard_normal(n),
        dose=d * rng.gamma(4, 1, n),
    )
    return frame.qps.simulate(rule, 0.5, name="p")


@pytest.fixture(scope="session")
def applicants():
    """Mixed features, with `y` a class and `v` a number to learn from them."""
    rng = np.random.default_rng(0)
    n = 400
    a, b = rng.standard_normal((2, n))
    code, town = rng.choice(np.arange(3, 60, 3), n), rng.choice(["north", "south", "west"], n)
    v = a + 0.5 * b + (code % 2) + (town == "west") - 0.8 + 0.3 * rng.standard_normal(n)
    return pl.DataFrame({"a": a, "b b": b, "code": code, "town": town, "v": v, "y": (v > 0) * 1})


@pytest.fixture(scope="session")
def agree():
    """Assert that a model scores like a function of a pandas frame, by either route."""

    def check(frame, model, function, inputs, discrete=None, atol=0.0, **options):
        settings = {"draws": 40, "seed": 3}
        oracle = pq.Function(function, inputs, "pandas")
        expected = frame.qps.simulate(oracle, 0.4, discrete=discrete, **settings)["qps"].to_numpy()
        assert ((expected > 0) & (expected < 1)).sum() >= 5
        for shortcuts in (True, False):
            scored = frame.qps.simulate(model, 0.4, shortcuts=shortcuts, **settings, **options)
            np.testing.assert_allclose(scored["qps"], expected, rtol=0, atol=atol)

    return check


@pytest.fixture(scope="session")
def path_of():
    """How a model would be evaluated on a frame."""

    def path(frame, model, **options):
        plan = Plan.make(model, read_options(0.1, **options), frame.schema)
        return PolarsTable(frame).measure(plan).evaluator.path

    return path
