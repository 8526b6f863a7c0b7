"""A sweep over deltas and outcomes, beside the same fits made one by one.

python benchmarks/sweep.py [--shrink K]
"""

from __future__ import annotations

from timing import best_seconds, timing_parser

import polarsqps as pq

DELTAS = [0.025, 0.05, 0.1, 0.2]


def report(name: str, study: pq.datasets.Dataset) -> str:
    frame = study.frame.with_columns(y2=study.frame["y"].abs())

    def fit(outcomes: str, delta: float | list[float]) -> None:
        frame.qps.iv(
            f"{outcomes} ~ [d ~ z] | qps(study.model, delta, progress=False)",
            context={"study": study},
        )

    together, apart = best_seconds(
        3,
        lambda: fit("y + y2", DELTAS),
        lambda: [fit(outcome, delta) for outcome in ("y", "y2") for delta in DELTAS],
    )
    label = f"{name}, {frame.height:,} rows"
    return f"| {label} | {together:.2f} | {apart:.2f} | {apart / together:.1f}× |"


if __name__ == "__main__":
    shrink = timing_parser(__doc__).parse_args().shrink
    print(report("a rule", pq.datasets.eligibility(200_000 // shrink)))
    print(report("two forests", pq.datasets.narita_yata(10_000 // shrink)))
