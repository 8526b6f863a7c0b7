"""Inputs that all the rows of a cluster share, as a hospital's patients share its size.

Such rows stand at one point, so the clusters are what a window and its controls must count.
"""

from __future__ import annotations

from dataclasses import dataclass

import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats, normalise
from polarsqps.stats.local.smoothing import even_step

# Inputs are shared if a cluster has no more than so many values of them, and so many rows for each.
MOST_VALUES, LEAST_ROWS = 1.5, 1.5


@dataclass(frozen=True)
class Sharing:
    """The clusters within which the inputs do not vary."""

    labels: pl.Series  # named for their column
    sizes: pl.Series  # about how many rows of the table each has

    @classmethod
    def find(
        cls, values: pl.DataFrame, clusters: pl.DataFrame, rows_per_sampled: float
    ) -> Sharing | None:
        """Look for shared values in a sample of rows, by each way of clustering."""
        for column in map(normalise, clusters):
            points = pl.DataFrame([column.alias("\0cluster"), *values]).n_unique()
            count = column.n_unique()
            if points > MOST_VALUES * count or LEAST_ROWS * points > len(column):
                continue
            # Clusters that are just the steps of a whole-number score share nothing else.
            are_its_values = values.width == 1 and values.n_unique() == count
            if are_its_values and even_step(floats(values.to_series())):
                continue
            counts = column.alias("label").drop_nulls().value_counts()
            return cls(counts["label"].alias(column.name), counts["count"] * rows_per_sampled)
        return None

    @property
    def rows_per_cluster(self) -> float:
        return float(floats(self.sizes).mean())

    def copies(self, rows: pl.DataFrame) -> Floats:
        """Return, for each row, how many rows of the table stand at its point."""
        labels = normalise(rows[self.labels.name])
        return floats(labels.replace_strict(self.labels, self.sizes, default=1.0))


def rows_per_point(sharing: Sharing | None) -> float:
    return 1.0 if sharing is None else sharing.rows_per_cluster
