"""Studies of rules with many cutoffs."""

from __future__ import annotations

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import ArgumentError
from polarsqps.datasets._dataset import Dataset, size_and_generator


def bertanha(n: int = 1789, *, cutoffs: int | None = None, seed: int = 0) -> Dataset:
    """Section 5 of Bertanha (2020): the dose `d` rises by 1 at each of n^0.4 cutoffs of `x`.

    `effect` is that of one more unit of dose for x from 0 to 1.
    """
    n, rng = size_and_generator(n, seed)
    count = int(n**0.4 + 1e-9) if cutoffs is None else checks.whole(cutoffs, "cutoffs", 1, 10**6)
    steps = np.arange(1.0, count + 1)
    schedule = {"cutoff": steps / (count + 1), "dose_below": steps, "dose_above": steps + 1}
    x = rng.random(n)
    d = 1.0 + np.searchsorted(schedule["cutoff"], x, "right")
    y = np.polyval([15, 7.5, -18.75, 2.125], x) * d + rng.standard_normal(n)
    frame = pl.DataFrame({"y": y, "d": d, "x": x})
    return Dataset(
        frame, model=None, effect=-1.0, truth={"ate": -1.0}, schedule=pl.DataFrame(schedule)
    )


def town_schedules(
    n: int = 50_000, *, towns: int = 25, take_up: float = 1.0, seed: int = 0, design_seed: int = 0
) -> Dataset:
    """Each `town` has two cutoffs of `x` and doses of its own, which a share `take_up` follow.

    A dose `d` adds (1 + x) d - 0.2 d² to the outcome. `effect` is that of raising it from 1 to 2
    for x from 0.3 to 0.7. `design_seed` fixes the schedule.
    """
    n, rng = size_and_generator(n, seed)
    towns = checks.whole(towns, "towns", 1, 10**6)
    if not checks.is_number(take_up) or not 0 < take_up <= 1:
        raise ArgumentError(f"take_up must be above 0 and at most 1, not {checks.brief(take_up)}.")
    design = np.random.default_rng(checks.whole(design_seed, "design_seed", 0, 2**64 - 1))
    cutoffs = design.uniform([0.15, 0.55], [0.45, 0.85], (towns, 2))
    doses = design.uniform([0, 0.5, 0.5], [1, 1.5, 1.5], (towns, 3)).cumsum(axis=1)
    schedule = pl.DataFrame(
        {
            "town": np.repeat(np.arange(towns), 2),
            "cutoff": cutoffs.ravel(),
            "dose_below": doses[:, :2].ravel(),
            "dose_above": doses[:, 1:].ravel(),
        }
    )
    town, x, motive = rng.integers(towns, size=n), rng.random(n), rng.random(n)
    offered = doses[town, (x[:, None] >= cutoffs[town]).sum(axis=1)]
    d = np.where(motive < take_up, offered, doses[town, 1])
    y = (1 + x) * d - 0.2 * d**2 + x + np.sin(town) + motive + rng.standard_normal(n)
    truth = {"ate": 0.9, "d": 1.0, "d:x": 1.0, "I(d ** 2)": -0.2}
    frame = pl.DataFrame({"y": y, "d": d, "x": x, "town": town})
    return Dataset(frame, model=None, effect=0.9, truth=truth, schedule=schedule)
