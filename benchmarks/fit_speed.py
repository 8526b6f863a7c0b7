"""The streaming fit beside linearmodels and pyfixest, on five million kept rows.

python benchmarks/fit_speed.py [--shrink K]
"""

from __future__ import annotations

import warnings

import numpy as np
import polars as pl
import pyfixest
from linearmodels.iv import IV2SLS
from timing import best_seconds, timing_parser

import polarsqps as pq


def main(shrink: int) -> None:
    warnings.filterwarnings("ignore", module="pyfixest")
    study = pq.datasets.epsilon_greedy(5_000_000 // shrink)
    frame = study.frame.qps.simulate(study.model, 0.05).cast(pl.Float64)
    table = frame.select("y", "d", "z", "qps", one=1.0).to_pandas()
    found = {}
    plain = pyfixest.ssc(k_adj=False)  # the others make no correction for a small sample

    def ours(engine: str, rows: pl.DataFrame | pl.LazyFrame = frame) -> float:
        return rows.qps.iv("y ~ [d ~ z] | qps", engine=engine).tidy()["std_error"][-1]

    jobs = {
        "streaming, a lazy frame": lambda: ours("streaming", frame.lazy()),
        "streaming, an eager frame": lambda: ours("streaming"),
        'engine="linearmodels"': lambda: ours("linearmodels"),
        "linearmodels, called directly": lambda: (
            IV2SLS(table["y"], table[["one", "qps"]], table["d"], table["z"]).fit().std_errors["d"]
        ),
        "pyfixest": lambda: pyfixest.feols("y ~ qps | d ~ z", table, vcov="hetero", ssc=plain).se()[
            "d"
        ],
    }
    times = best_seconds(
        3, *(lambda n=n, job=job: found.update({n: job()}) for n, job in jobs.items())
    )
    np.testing.assert_allclose(list(found.values()), found["pyfixest"], rtol=1e-5)
    for name, seconds in zip(jobs, times, strict=True):
        print(f"| {name} | {seconds:.2f} | {seconds / times[0]:.1f}× |")


if __name__ == "__main__":
    main(timing_parser(__doc__).parse_args().shrink)
