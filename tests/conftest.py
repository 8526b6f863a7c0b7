import os
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")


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
