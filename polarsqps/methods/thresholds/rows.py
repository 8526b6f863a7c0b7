"""The rows of a study, in order of group and running variable."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps.stats.local.smoothing import Kernel


@dataclass(frozen=True)
class SortedRows:
    """The rows in order of group and running variable, and the range around each cutoff."""

    running: Floats  # (rows,)
    responses: Floats  # (responses, rows)
    covariates: Floats  # (covariates, rows), of which there may be none
    weights: Floats | None  # (rows,), all positive
    clusters: Indices | None  # (rows,), numbered from 0
    cutoffs: Floats  # (cutoffs,)
    spans: Indices  # (cutoffs, 3): first row past the previous cutoff, this one, and the next

    @property
    def plain(self) -> bool:
        """Whether there are no covariates, weights or clusters."""
        return not len(self.covariates) and self.weights is None and self.clusters is None

    def kernel_weights(self, part: slice, cutoff: float, width: float, kernel: Kernel) -> Floats:
        """Return the kernel's weights for a range of rows, times the rows' own."""
        weights = kernel(np.abs(self.running[part] - cutoff) / width)
        return weights if self.weights is None else weights * self.weights[part]
