"""How far a window widens the outcome's distribution, which biases the nonseparable model.

Where the outcome is steep in the covariates, a window mixes distributions with different centres.
Its quantiles then lie too far out, by a share of about half the ratio r of the variance that the
covariates explain to the variance that is left. Their standard errors fall as 1 / √n, so the
bias counts by r √n, which is called the blur here.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps.methods.matching_points.windows.kernel_windows import CodedRows, LocalWindow

# At this blur the bias at the 0.1 quantile is under half a standard error, in Feng's design.
MOST_BLUR = 2.5
# A bandwidth keeps at least this share of its rule of thumb.
LEAST_SHARE = 0.3


def blur(windows: Sequence[LocalWindow]) -> float:
    """The greatest blur of any level, in the windows of one point."""
    windows = [window for window in windows if window.n_rows]
    if not windows:
        return 0.0
    explained, left = np.sum([_rank_variances(window) for window in windows], axis=0)
    size = np.mean([window.effective_size for window in windows])
    return float((explained / np.maximum(left, 1e-12)).max() * np.sqrt(size))


def sharp_share(rows: CodedRows, at: Floats, bandwidths: Floats) -> float:
    """The share of `bandwidths` at which none of the points `at` has more than `MOST_BLUR`."""
    worst = max(blur([rows.window(x, z, bandwidths) for z in rows.z_codes]) for x in at)
    # r grows with the bandwidth's square, and n with its power of the number of covariates.
    share = (MOST_BLUR / max(worst, MOST_BLUR)) ** (1 / (2 + len(bandwidths) / 2))
    return max(share, LEAST_SHARE)


def _rank_variances(window: LocalWindow) -> Floats:
    """(2, levels): the sums of squares of the outcome's ranks that lines explain, and leave.

    The first is net of what lines would explain by chance.
    """
    rows = pl.DataFrame({"y": window.y, "d": window.d})
    ranks = rows.select((pl.col("y").rank() / pl.len()).over("d")).to_series().to_numpy()
    lines, counts = window.level_lines, window.level_counts

    def sums(values: Floats) -> Floats:
        return np.bincount(window.d, lines.weights * values, window.n_levels).astype(np.float64)

    left = sums(lines.residuals(ranks) ** 2)
    explained = sums(ranks**2) - sums(ranks) ** 2 - left
    by_chance = 3 * len(window.offsets) * sums(lines.weights) * (explained + left)
    return np.array([(explained - by_chance) * counts, left * counts])
