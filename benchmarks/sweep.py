"""A sweep over deltas and outcomes, beside the same fits made one by one.

python benchmarks/sweep.py
"""

from __future__ import annotations

from speed import best_seconds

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
    return f"| {name} | {together:.2f} | {apart:.2f} | {apart / together:.1f}× |"


if __name__ == "__main__":
    print(report("a rule, 200,000 rows", pq.datasets.eligibility(200_000)))
    print(report("two forests, 10,000 rows", pq.datasets.narita_yata()))
