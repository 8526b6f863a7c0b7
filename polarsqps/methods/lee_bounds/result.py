"""The result of `lee_bounds`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import ArgumentError
from polarsqps.methods.lee_bounds import summary as report
from polarsqps.report.page import Page
from polarsqps.report.result import Result


def bound_inference(
    values: Floats, variances: Floats, allowances: Floats, level: float
) -> pl.DataFrame:
    """From (rows, 2) arrays. The interval covers the whole identified set."""
    from scipy.special import ndtri

    errors = np.sqrt(variances)
    margins = ndtri((1 + level) / 2) * errors + allowances
    columns = {
        "lower": values[:, 0],
        "upper": values[:, 1],
        "conf_low": values[:, 0] - margins[:, 0],
        "conf_high": values[:, 1] + margins[:, 1],
        "lower_std_error": errors[:, 0],
        "upper_std_error": errors[:, 1],
    }
    return pl.DataFrame(columns)


def place_of(dose: Any, doses: pl.Series, argument: str) -> int:
    """Where a dose lies in the grid, up to rounding."""
    values = doses.to_list()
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


@dataclass(frozen=True, eq=False, repr=False)
class LeeBoundsResult(Result):
    """Bounds on the always-takers' mean outcome at each dose. Its constructor is not public."""

    _terms: pl.DataFrame
    _facts: pl.DataFrame
    _influence: Callable[[int], Floats]
    _allowances: Floats  # (doses, 2), for doubt about the sufficient dose
    _level: float
    _names: tuple[str, str]  # the outcome and the dose
    _details: tuple[tuple[str, str], ...]

    @property
    def nobs(self) -> int:
        """The rows used, whether or not their outcome is seen."""
        return int(self._facts["nobs"][0])

    def tidy(self) -> pl.DataFrame:
        """One row for each dose: its bounds and their interval, and the selection curve."""
        return self._terms.clone()

    def glance(self) -> pl.DataFrame:
        """One row: the share of always-takers, and what became of every row of the table."""
        return self._facts.clone()

    def effect(self, low_dose: Any, high_dose: Any) -> pl.DataFrame:
        """One row: bounds and an interval for the effect of a move between two doses."""
        doses = self._terms["dose"]
        low, high = place_of(low_dose, doses, "low_dose"), place_of(high_dose, doses, "high_dose")
        if low == high:
            raise ArgumentError("low_dose and high_dose are the same. Choose two doses.")
        bounds = self._terms["lower", "upper"].to_numpy()
        errors = self._influence(high) - self._influence(low)[::-1]
        values, variances = bounds[high] - bounds[low, ::-1], np.square(errors).sum(axis=1)
        ends = pl.DataFrame({"low_dose": doses[[low]], "high_dose": doses[[high]]})
        extra = self._allowances[high] + self._allowances[low, ::-1]
        return ends.hstack(bound_inference(values[None], variances[None], extra[None], self._level))

    def plot(self, kind: Literal["bounds", "selection"] = "bounds", *, ax: Any = None) -> Any:
        """Draw the bounds or the selection curve against the dose, and return the axes."""
        return report.plot(self, checks.choice(kind, "kind", ("bounds", "selection")), ax)

    def _page(self) -> Page:
        return report.summary(self)
