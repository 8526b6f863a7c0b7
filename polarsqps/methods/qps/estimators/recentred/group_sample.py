"""A sample of one group's kept rows, from which the group's own windows are chosen."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Flags, Indices
from polarsqps.methods.qps.inputs.sample import SAMPLE_ROWS
from polarsqps.methods.qps.inputs.sharing import Sharing
from polarsqps.simulation.inputs.options import SimulationOptions
from polarsqps.simulation.simulator import row_keys_of
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows
from polarsqps.sources.scorers import ScoreSets

# The set of scores that is uniform on (0, 1), and the same however the rows are cut into batches.
LOT = "lot"


def lots(batch: pl.DataFrame, positions: Indices, options: SimulationOptions) -> ScoreSets:
    return {LOT: row_keys_of(batch, positions, options) / 2.0**64}


class GroupSample(NamedTuple):
    """The kept rows with the least lots, or all of them if they are few."""

    group: int
    rows: ScoredRows
    rows_per_sampled: float
    cluster: Sequence[str]

    @classmethod
    def of(cls, group: int, near: Passes[ScoredRows], cluster: Sequence[str]) -> GroupSample:
        count = near.total(len)
        rows = ScoredRows.concat(list(near.map(partial(_drawn, SAMPLE_ROWS / count))))
        return cls(group, rows, count / max(len(rows), 1), cluster)

    def sharing(self, values: Sequence[pl.Series], among: Flags | None = None) -> Sharing | None:
        """Look for clusters whose rows share these values, among all the rows or some of them."""
        if not self.cluster:
            return None
        among = np.ones(len(self.rows), bool) if among is None else among
        clusters = pl.DataFrame([self.rows.columns[name] for name in self.cluster]).filter(among)
        return Sharing.find(pl.DataFrame(values).filter(among), clusters, self.rows_per_sampled)


def _drawn(share: float, part: ScoredRows) -> ScoredRows:
    return part.where(part.scores[LOT] <= share)
