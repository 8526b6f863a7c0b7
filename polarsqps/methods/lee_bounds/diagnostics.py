"""Signs that the bounds may mislead. Each check returns a warning's text, or None."""

from __future__ import annotations

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps.methods.lee_bounds.bounds.dose_sample import (
    BoundEstimates,
    DoseSample,
    kernel_weights,
)
from polarsqps.methods.lee_bounds.inputs.data import LeeInputs
from polarsqps.methods.lee_bounds.inputs.dose_grid import DoseGrid

MOST_TRIMMED = 0.1
FEW_CLUSTERS = 20
# A covariate is out of balance past so many standard deviations, and so many standard errors.
MOST_IMBALANCE, MOST_ERRORS = 0.25, 4


def diagnose(
    inputs: LeeInputs,
    sample: DoseSample,
    grid: DoseGrid,
    bounds: BoundEstimates,
    bandwidths: Floats,
    balance: pl.DataFrame,
) -> list[str]:
    """The warnings that this fit calls for."""
    messages = [
        *inputs.replay_warnings,
        _hidden_selection(inputs),
        _unknown_selection(inputs),
        _doses_in_gaps(grid),
        _poor_overlap(inputs, sample),
        _imbalance(balance),
        _few_clusters(sample, bandwidths, grid.labels),
    ]
    if inputs.covariates is None:
        messages.append(_insufficient_doses(bounds, grid.labels))
    return [message for message in messages if message is not None]


def _hidden_selection(inputs: LeeInputs) -> str | None:
    """Warn if the rows left out lack the outcome more often than others, by 3 standard errors."""
    lost, both = inputs.counts.missing, inputs.counts.missing_unselected
    rate = (both + int((~inputs.selected).sum())) / (lost + len(inputs.y))
    if both - lost * rate > 3 * np.sqrt(lost * rate * (1 - rate)) > 0:
        return (
            f"Of the {lost:,} rows left out for a missing value, {both:,} lack the "
            "outcome too, so some of the selection is hidden from the bounds. Fill in those "
            "values, or use only columns that were recorded for everyone."
        )
    return None


def _unknown_selection(inputs: LeeInputs) -> str | None:
    if count := inputs.counts.unknown_selection:
        return (
            f"{count:,} rows have no value of {inputs.named.selected!r} and were left out, which "
            "hides some of the selection if the treatment changes who they are. If their outcome "
            "was not seen, mark them as not selected."
        )
    return None


def _doses_in_gaps(grid: DoseGrid) -> str | None:
    if grid.in_gaps:
        return (
            f"Nobody had a dose at or near {checks.listed(grid.in_gaps, 5)}, so the bounds there "
            "are those of other doses. Leave it out of grid."
        )
    return None


def _imbalance(balance: pl.DataFrame) -> str | None:
    size = pl.col("after").abs()
    uneven = balance.filter(size > MOST_IMBALANCE, size > MOST_ERRORS * pl.col("std_error"))
    if uneven.height:
        worst = uneven.sort(size).row(-1, named=True)
        return (
            f"After weighting, {worst['covariate']!r} is still {abs(worst['after']):.2f} standard "
            f"deviations from its overall mean at the dose {checks.brief(worst['dose'])}, so the "
            "bounds lean on the model of the outcome. See balance(), and narrow the grid or pass "
            "a more flexible classifier."
        )
    return None


def _few_clusters(sample: DoseSample, bandwidths: Floats, doses: pl.Series) -> str | None:
    """Warn if the outcomes at some dose come from few clusters."""
    if sample.cluster is None:
        return None
    cluster, seen_doses = sample.cluster[sample.selected], sample.dose[sample.selected]
    counts = [
        np.count_nonzero(np.bincount(cluster, kernel_weights(seen_doses - dose, bandwidth)))
        for dose, bandwidth in zip(sample.grid, bandwidths, strict=True)
    ]
    if min(counts) < FEW_CLUSTERS:
        return (
            f"The outcomes at the dose {checks.brief(doses[int(np.argmin(counts))])} lie in only "
            f"{min(counts)} of the clusters. With so few, clustered standard errors tend to be too "
            "small. Cluster by a finer column, if the design allows it."
        )
    return None


def _poor_overlap(inputs: LeeInputs, sample: DoseSample) -> str | None:
    trimmed = 1 - len(sample.y) / len(inputs.y)
    if trimmed > MOST_TRIMMED:
        return (
            f"{trimmed:.0%} of the rows were trimmed for lack of overlap, and the bounds describe "
            "the rest. Narrow the grid to keep more."
        )
    return None


def _insufficient_doses(bounds: BoundEstimates, doses: pl.Series) -> str | None:
    """Warn if the share seen at some dose is under the always-takers', by 3 standard errors."""
    errors = np.sqrt(bounds.selection_variances + bounds.always_takers_variance)
    short = bounds.always_takers - bounds.selection > 3 * errors + 1e-9
    if short.any():
        return (
            f"Fewer outcomes are seen at {checks.listed(doses.filter(short), 3)} than at the doses "
            "given as sufficient, which cannot then be so. Add it to them, or drop sufficient."
        )
    return None
