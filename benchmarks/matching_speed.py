"""Time and memory of `matching_points` at 100,000 and a million rows.

python benchmarks/matching_speed.py
"""

from __future__ import annotations

from functools import partial

from replicate import print_scaling

import polarsqps as pq

if __name__ == "__main__":
    frames = [pq.datasets.feng(n).frame for n in (10**5, 10**6)]
    for name, separable in (("separable", True), ("nonseparable", False)):
        jobs = [partial(f.qps.matching_points, "y ~ [d ~ z] | x", 0, separable) for f in frames]
        print_scaling(name, *jobs)
