"""Some of a fit's rows, which its result keeps for the plots."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import polars as pl

from polarsqps._utils.columns import floats
from polarsqps.methods.qps.fit.regression import Regression
from polarsqps.methods.qps.fit.study import Instrument, StudyRows

# The most rows for the plots against the score, and for the plot of the inputs.
MOST_PLOTTED, MOST_SCATTERED = 50_000, 5_000


@dataclass(frozen=True)
class PlotRows:
    """Some of a fit's rows, with the recommendation of each."""

    columns: pl.DataFrame
    z: pl.Series

    def on_side(self, side: int) -> pl.DataFrame:
        return self.columns.filter(self.z == side)


def plot_rows(
    fit: Regression, has_treatment: bool, inputs: Sequence[str] | None
) -> tuple[PlotRows | None, PlotRows | None]:
    """Take the columns "outcome", "qps" and perhaps "treatment", and then the model's inputs."""
    if not fit.instrument.has_qps:
        return None, None
    thin = partial(_thinned, fit.instrument, has_treatment, inputs or (), fit.rows)
    used, used_z, shown, shown_z = map(pl.concat, zip(*fit.reading.rows.map(thin), strict=True))
    return PlotRows(used, used_z), None if inputs is None else PlotRows(shown, shown_z)


def _thinned(
    instrument: Instrument, has_treatment: bool, inputs: Sequence[str], total: int, rows: StudyRows
) -> tuple[pl.DataFrame, pl.Series, pl.DataFrame, pl.Series]:
    many, few = (slice(None, None, 1 + total // most) for most in (MOST_PLOTTED, MOST_SCATTERED))
    scores = {name: values[many] for name, values in rows.source.scores.items()}
    used = {"outcome": rows.design.outcome.values[many, 0], "qps": instrument.qps(scores)}
    if has_treatment:
        used["treatment"] = rows.design.endogenous.values[many, 0]
    shown = {name: floats(rows.source.columns[name])[few] for name in inputs}
    # Copies let go of the rows in between.
    return (
        pl.DataFrame({name: values.copy() for name, values in used.items()}),
        pl.Series(rows.z[many].copy()),
        pl.DataFrame({name: values.copy() for name, values in shown.items()}),
        pl.Series(rows.z[few].copy()),
    )
