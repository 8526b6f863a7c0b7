"""Whom an estimate describes: the mean of each input under the estimator's weights.

By Theorem 1 of Narita and Yata (2021) a row's weight is p (1 - p) (D(1) - D(0)), for its QPS p.
That is the mean of z̃ (d - p), where z̃ is z less its regression on the QPS, so sums over the rows
are enough to find the weighted means.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from polarsqps._utils.arrays import Floats

# For each input: the sums of (1, p, z) times (1, p, z, d, (d - p) x), over the rows that have x.
SUMS_SHAPE = (3, 5)


def population_sums(p: Floats, z: Floats, d: Floats, inputs: Sequence[Floats]) -> Floats:
    """(inputs, 3, 5), which add up over batches. Each argument has a value for each row."""
    usable = (p > 0) & (p < 1) & ~np.isnan(z + d)
    columns = np.stack([np.ones(len(p)), p, z, d])
    if not usable.all():
        columns = np.where(usable, columns, 0.0)
    over_all_rows = np.einsum("in,jn->ij", columns[:3], columns)
    take_up = columns[3] - columns[1]
    sums = np.empty((len(inputs), *SUMS_SHAPE))
    for target, x in zip(sums, inputs, strict=True):
        missing = np.isnan(x)
        lost = columns[:, missing]
        filled = np.where(missing, 0.0, x) if lost.size else x
        target[:, :4] = over_all_rows - lost[:3] @ lost.T
        target[:, 4] = np.einsum("in,n->i", columns[:3], take_up * filled)
    return sums


def weighted_mean(sums: Floats, origin: float) -> float | None:
    """One input's mean, from its sums about `origin`. It is None if z does not move d."""
    z_on_qps = np.linalg.lstsq(sums[:2, :2], sums[:2, 2], rcond=1e-10)[0]
    total_weight, weighted_sum = sums[2, 3:] - z_on_qps @ sums[:2, 3:]
    return origin + weighted_sum / total_weight if abs(total_weight) > 1e-9 * sums[0, 0] else None
