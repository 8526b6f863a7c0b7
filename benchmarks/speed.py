"""Time `simulate` against the recipe in plain NumPy, and at ten times the rows.

python benchmarks/speed.py [--shrink K] [--delta D] [WORKLOAD ...]
"""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np
from numpy.typing import NDArray
from timing import best_seconds, timing_parser
from workloads import WORKLOADS, Workload


def plain_scores(work: Workload, rows: NDArray[Any], scales: NDArray[Any]) -> NDArray[Any]:
    """Method 2 of Narita and Yata's appendix A.5, about a million values at a time."""
    rng = np.random.default_rng(1)
    p, means = rows.shape[1], []
    for some in np.array_split(rows, min(len(rows), 1 + rows.size * work.draws // 10**6)):
        normals = rng.standard_normal((len(some) * work.draws, p))
        stretch = rng.random(len(normals)) ** (1 / p) / np.sqrt(np.vecdot(normals, normals))
        points = normals * stretch[:, None] * (work.delta * scales) + some.repeat(work.draws, 0)
        means.append(work.on_array(points).reshape(len(some), work.draws).mean(axis=1))
    return np.concatenate(means)


def report(name: str, work: Workload) -> str:
    table, larger = work.table(work.rows), work.table(10 * work.rows)
    values = table.to_numpy()
    sample, scales = values[: work.plain_rows], values.std(axis=0)

    def ours(frame: Any = table) -> NDArray[Any]:
        return frame.qps.simulate(work.model, work.delta, draws=work.draws)["qps"].to_numpy()

    scores = ours()
    gap = np.abs(scores[: len(sample)] - plain_scores(work, sample, scales)).max()
    if gap > 6 * np.sqrt(0.5 / work.draws):
        raise SystemExit(f"{name}: scores differ from the plain simulation's by {gap:.3f}")
    time, plain = best_seconds(5, ours, lambda: plain_scores(work, sample, scales))
    # Ten runs on the table last as long as one on the larger, and so meet as much noise.
    ten, longer = best_seconds(2, lambda: [ours() for _ in range(10)], lambda: ours(larger))
    ratio, growth = (plain / len(sample)) / (time / work.rows), 10 * longer / ten
    kept = np.mean((scores > 0) & (scores < 1))
    return (
        f"| {name} | {work.rows:,} | {work.delta:g} | {work.draws:,} | {kept:.0%} | {time:.2f} "
        f"| {ratio:,.{int(ratio < 10)}f}× | {growth:.1f}× |"
    )


def main() -> None:
    parser = timing_parser(__doc__)
    parser.add_argument("workloads", nargs="*", default=list(WORKLOADS))
    parser.add_argument("--delta", type=float)
    args = parser.parse_args()
    warnings.filterwarnings("ignore", module="sklearn")
    print("| workload | rows | delta | draws | kept | seconds | speed-up | time at 10× the rows |")
    print("| --- " * 8 + "|")
    for name in args.workloads:
        work = WORKLOADS[name](args.shrink)
        print(report(name, work._replace(delta=args.delta or work.delta)), flush=True)


if __name__ == "__main__":
    main()
