"""`iv` with absorbed fixed effects beside pyfixest, on factors that are well or barely linked.

python benchmarks/absorb_speed.py [--shrink K]
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl
import pyfixest
from timing import best_seconds, timing_parser

from polarsqps.stats.regression.absorb import absorb


def designs(rng: np.random.Generator, shrink: int) -> Iterator[tuple[str, list[Any]]]:
    """Each design's name, and the levels of its factors."""
    row = np.arange(20_000 // shrink)
    for levels in 50, 2_000 // shrink:
        size = len(row) // levels
        yield f"a chain of {levels:,} levels each", [row // size, (row + size // 2) // size]
    worker = row // 5
    home, elsewhere = rng.integers(400 // shrink, size=(2, len(row)))
    for share in 0.02, 0.05:
        firm = np.where(rng.random(len(row)) < share, elsewhere, home[worker])
        yield f"workers and firms, {share:.0%} of rows at another firm", [worker, firm]
    counts = 50_000 // shrink, 5_000 // shrink, 20
    yield "three factors at random", [rng.integers(k, size=10**6 // shrink) for k in counts]


def report(name: str, factors: list[Any], rng: np.random.Generator) -> str:
    rows = len(factors[0])
    groups = {f"g{place}": levels for place, levels in enumerate(factors)}
    z, x, noise = rng.integers(2, size=rows), rng.normal(size=rows), rng.normal(size=rows)
    d = z + noise + rng.normal(size=rows)
    y = 2 * d + x + noise + sum(np.sin(levels) for levels in factors)
    frame = pl.DataFrame(
        {"y": y, "d": d, "z": z, "x": x, "p": rng.uniform(0.2, 0.8, rows), **groups}
    )
    table, found = frame.to_pandas(), {}

    def ours() -> None:
        fit = frame.qps.iv("y ~ x + [d ~ z] | p", absorb=list(groups))
        found["ours"] = fit.tidy()["estimate"][-1]

    def theirs() -> None:
        formula = f"y ~ x + p | {' + '.join(groups)} | d ~ z"
        try:
            found["theirs"] = pyfixest.feols(formula, table, vcov="hetero").coef()["d"]
        except ValueError as error:
            if "Demeaning failed" not in str(error):
                raise

    codes = np.column_stack([np.unique(levels, return_inverse=True)[1] for levels in factors])
    values = frame.drop(groups).to_numpy()
    seconds, alone, peer = best_seconds(3, ours, lambda: absorb(values, codes, None), theirs)
    start = f"| {name} | {rows:,} | {alone:.2f} s | {seconds:.2f} s |"
    if "theirs" not in found:
        return f"{start} fails after {peer:.2f} s | |"
    np.testing.assert_allclose(found["ours"], found["theirs"], rtol=1e-5)
    return f"{start} {peer:.2f} s | {peer / seconds:.1f}× |"


def main(shrink: int) -> None:
    warnings.simplefilter("ignore")
    rng = np.random.default_rng(0)
    for name, factors in designs(rng, shrink):
        print(report(name, factors, rng), flush=True)


if __name__ == "__main__":
    main(timing_parser(__doc__).parse_args().shrink)
