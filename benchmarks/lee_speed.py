"""Time `lee_bounds` on Job Corps beside the same fits made one by one, and at a million rows.

python benchmarks/lee_speed.py emp_app.csv [--shrink K]

skglm is timed too if it is installed. `--shrink` applies to the simulated tables, and not the file.
"""

from __future__ import annotations

import importlib.util
import runpy
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np
from numpy.typing import NDArray
from replicate import print_row
from scipy.special import expit
from sklearn.linear_model import Lasso, LogisticRegression
from timing import best_seconds, print_scaling, timing_parser

import polarsqps as pq
from polarsqps.methods.lee_bounds.covariates import lasso

Array = NDArray[np.float64]
SAMPLED = 0.01


def by_sklearn(x: Array, w: Array, y: Array, logistic: bool, penalties: Array) -> Array:
    if logistic:
        model = LogisticRegression(l1_ratio=1, solver="liblinear", intercept_scaling=100)
    else:
        model = Lasso(alpha=1 / w.sum())
    model.fit(x / penalties, y, sample_weight=w)
    return np.append(model.intercept_, model.coef_ / penalties)


def by_skglm(x: Array, w: Array, y: Array, logistic: bool, penalties: Array) -> Array:
    """Its logistic loss takes no weights, so this is its time for a like problem."""
    from skglm import Lasso, SparseLogisticRegression

    model = (SparseLogisticRegression if logistic else Lasso)(alpha=1 / w.sum())
    model.fit(x / penalties, y)
    return np.append(model.intercept_, model.coef_ / penalties)


def iterate(
    solve: Callable[..., Array], x: Array, w: Array, y: Array, logistic: bool, level: float
) -> None:
    """Appendix B.2, stopping as we do once the loadings settle. The refit is not counted."""
    fitted, penalties = np.average(y, weights=w), np.zeros(x.shape[1])
    for _ in range(lasso.UPDATES + 1):
        earlier, penalties = penalties, level * np.sqrt((w * (y - fitted)) ** 2 @ x**2)
        if np.ptp(y) == 0 or np.allclose(earlier, penalties, rtol=lasso.SETTLED, atol=0):
            return
        beta = solve(x, w, y, logistic, penalties)
        fitted = expit(beta[0] + x @ beta[1:]) if logistic else beta[0] + x @ beta[1:]


def main(path: str, shrink: int) -> None:
    warnings.simplefilter("ignore")
    example = runpy.run_path(str(Path(__file__).parent.parent / "examples/job_corps.py"))
    ours, real, rng = (
        partial(example["bounds"], path, True),
        lasso.fit_lasso,
        np.random.default_rng(0),
    )
    sample, counts = [], []

    def record(
        x: Array, w: Array, targets: Array, logistic: bool, level: float, *rest: Any, **named: Any
    ) -> Array:
        counts.append(len(targets))
        sample.extend(
            (x, w / w.max(), y, logistic, level) for y in targets if rng.random() < SAMPLED
        )
        return real(x, w, targets, logistic, level, *rest, **named)

    with mock.patch.object(lasso, "fit_lasso", record):
        ours()
    began, busy = time.perf_counter(), time.process_time()
    ours()
    cores = (time.process_time() - busy) / (time.perf_counter() - began)
    solvers = {"scikit-learn": by_sklearn}
    solvers |= {"skglm": by_skglm} if importlib.util.find_spec("skglm") else {}
    peers = [lambda s=s: [iterate(s, *fit) for fit in sample] for s in solvers.values()]
    first, *others = best_seconds(2, ours, *peers)
    print(f"{sum(counts):,} fits, of which {len(sample)} were timed; {cores:.1f} cores busy")
    print_row("lee_bounds", f"{first:.1f}", "1×")
    for name, seconds in zip(solvers, others, strict=True):
        whole = seconds * sum(counts) / len(sample)
        print_row(name, f"{whole:.0f}", f"{whole / first:.0f}×")
    frames = [pq.datasets.lee_liu(n // shrink).frame for n in (10**5, 10**6)]
    print_scaling("no covariates", lambda frame: frame.qps.lee_bounds("y ~ d"), *frames)


if __name__ == "__main__":
    parser = timing_parser(__doc__)
    parser.add_argument("path")
    args = parser.parse_args()
    main(args.path, args.shrink)
