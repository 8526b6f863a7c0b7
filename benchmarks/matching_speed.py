"""Time and memory of `matching_points` at 100,000 and a million rows.

python benchmarks/matching_speed.py [--shrink K]
"""

from __future__ import annotations

from functools import partial

import polars as pl
from timing import print_scaling, timing_parser

import polarsqps as pq


def fit(frame: pl.DataFrame, separable: bool) -> pq.MatchingPointsResult:
    return frame.qps.matching_points("y ~ [d ~ z] | x", 0, separable)


if __name__ == "__main__":
    shrink = timing_parser(__doc__).parse_args().shrink
    frames = [pq.datasets.feng(n // shrink).frame for n in (10**5, 10**6)]
    for name, separable in (("separable", True), ("nonseparable", False)):
        print_scaling(name, partial(fit, separable=separable), *frames)
