"""Signs that the bounds may mislead. Each check returns a warning's text, or None."""

from __future__ import annotations

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps.methods.lee_bounds.inputs import LeeInputs
from polarsqps.methods.lee_bounds.sample import BoundEstimates, DoseSample

MOST_TRIMMED = 0.1


def diagnose(
    inputs: LeeInputs, sample: DoseSample, bounds: BoundEstimates, doses: pl.Series
) -> list[str]:
    """The warnings that this fit calls for."""
    messages = [_hidden_selection(inputs), _poor_overlap(inputs, sample)]
    if inputs.covariates is None:
        messages.append(_insufficient_doses(bounds, doses))
    return [message for message in messages if message is not None]


def _hidden_selection(inputs: LeeInputs) -> str | None:
    """Do the rows left out lack the outcome more often than others, by three standard errors?"""
    lost, rate = inputs.n_total - len(inputs.y), inputs.n_unselected / inputs.n_total
    both = inputs.n_unselected - int((~inputs.selected).sum())
    if both - lost * rate > 3 * np.sqrt(lost * rate * (1 - rate)) > 0:
        return (
            f"Of the {lost:,} rows left out for a missing dose or covariate, {both:,} lack the "
            "outcome too, so some of the selection is hidden from the bounds. Fill in those "
            "values, or use only columns that were recorded for everyone."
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
    """Is the share seen at some dose under the share of always-takers, by three standard errors?"""
    errors = np.sqrt(bounds.selection_variances + bounds.always_takers_variance)
    short = bounds.always_takers - bounds.selection > 3 * errors + 1e-9
    if short.any():
        return (
            f"Fewer outcomes are seen at {checks.listed(doses.filter(short), 3)} than at the doses "
            "given as sufficient, which cannot then be so. Add it to them, or drop sufficient."
        )
    return None
