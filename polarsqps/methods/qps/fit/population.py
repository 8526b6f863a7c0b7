"""The table of `population()`, which describes the people to whom an estimate applies."""

from __future__ import annotations

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps.simulation.inputs.layout import Layout

POPULATION_SCHEMA = pl.Schema(
    {
        "input": pl.String(),
        "weighted_mean": pl.Float64(),
        "table_mean": pl.Float64(),
        "std_error": pl.Float64(),
        "too_noisy": pl.Boolean(),
    }
)
# A mean is too noisy to read if its standard error is above this share of the input's standard
# deviation in the table. Its 95% interval then spans about as much as most of the rows do.
MOST_NOISE = 0.5


def population_table(shifts: Floats, variances: Floats, layout: Layout) -> pl.DataFrame:
    """`shifts` has each numeric input's weighted mean less its mean in the table, or NaN."""
    means, spreads = (np.array(list(one.values())) for one in (layout.means, layout.spreads))
    errors = np.sqrt(np.where(np.isnan(shifts) | (variances < 0), np.nan, variances))
    noisy = ~(errors <= MOST_NOISE * spreads + 1e-12 * np.abs(means))
    columns = [list(layout.means), means + shifts, means, errors, noisy]
    return pl.DataFrame(columns, POPULATION_SCHEMA, orient="col").fill_nan(None)
