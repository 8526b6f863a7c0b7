"""What a fit of `lee_bounds` leaves behind, as plain data, and the effects that follow from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from scipy.special import ndtri

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import ArgumentError
from polarsqps.formula.precision import as_level, typed_values


@dataclass(frozen=True, eq=False)
class LeeRecord:
    """All that the result, its summary and its plots read."""

    outcome: str
    treatment: str
    level: float
    terms: pl.DataFrame  # the rows of `tidy()`
    facts: pl.DataFrame  # the row of `glance()`
    balance: pl.DataFrame  # the rows of `balance()`
    # From a dose's index to the influence on its bounds, (2, rows or clusters).
    influence: Callable[[int], Floats]
    ci_adjustments: Floats  # (doses, 2), for a doubtful sufficient dose and for rare outcomes
    details: tuple[tuple[str, str], ...]  # the summary's last lines, each with its label

    @property
    def discrete(self) -> bool:
        return self.terms["bandwidth"].has_nulls()

    def effect(self, low_dose: Any, high_dose: Any) -> pl.DataFrame:
        """One row of bounds on the effect of a move between two doses.

        The least effect is the high dose's lower bound minus the low dose's upper bound, and the
        greatest is the other way round. That is why the low dose's pairs are reversed.
        """
        doses = self.terms["dose"]
        low = dose_index(low_dose, doses, "low_dose")
        high = dose_index(high_dose, doses, "high_dose")
        if low == high:
            raise ArgumentError("low_dose and high_dose are the same. Choose two doses.")
        bounds = self.terms["lower", "upper"].to_numpy()
        influence = self.influence(high) - self.influence(low)[::-1]
        inference = bound_inference(
            values=(bounds[high] - bounds[low, ::-1])[None],
            variances=np.square(influence).sum(axis=1)[None],
            adjustments=(self.ci_adjustments[high] + self.ci_adjustments[low, ::-1])[None],
            level=self.level,
        )
        return pl.DataFrame({"low_dose": doses[[low]], "high_dose": doses[[high]]}).hstack(
            inference
        )


def bound_inference(
    values: Floats, variances: Floats, adjustments: Floats, level: float
) -> pl.DataFrame:
    """Bounds and an interval that covers the whole identified set. Each array is (rows, 2)."""
    errors = np.sqrt(variances)
    margins = ndtri((1 + level) / 2) * errors + adjustments
    columns = {
        "lower": values[:, 0],
        "upper": values[:, 1],
        "conf_low": values[:, 0] - margins[:, 0],
        "conf_high": values[:, 1] + margins[:, 1],
        "lower_std_error": errors[:, 0],
        "upper_std_error": errors[:, 1],
    }
    return pl.DataFrame(columns)


def dose_index(dose: Any, doses: pl.Series, argument: str) -> int:
    """The index of a dose in the grid, up to rounding. An error names it as `argument`."""
    values, dose = typed_values(doses), as_level(dose, doses.dtype)
    if dose in values:
        return values.index(dose)
    advice = f"Choose from {checks.listed(values)}"
    if checks.is_number(dose) and doses.dtype.is_numeric():
        gaps = np.abs(np.array(values, dtype=np.float64) - float(dose))
        if gaps.min() <= 1e-7 * np.ptp(values):
            return int(gaps.argmin())
        advice = f"The nearest is {values[gaps.argmin()]!r}. Use that"
    raise ArgumentError(
        f"{argument} is {checks.brief(dose)}, which is not in the grid of doses. {advice}, or fit "
        "with a grid that holds it."
    )
