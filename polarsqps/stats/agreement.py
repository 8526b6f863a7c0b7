"""How far a column with two values agrees with a model's answers, from sums that can be merged."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.stats.covariance.wald import wald_test

BINS = 10
# A bin enters the calibration test once its count of ones has this variance.
LEAST_VARIANCE = 5.0
MOST_MISMATCH = 0.001
LEAST_P_VALUE = 0.001
# A gap of more than so many standard errors is taken to be real.
MOST_ERRORS = 3.1
# With a slope on the model's answers below this, a column may be just another control.
TELLING_SLOPE = 0.5


@dataclass
class LevelSums:
    """The answers at the rows where a column has one of its values."""

    certain: Floats = field(default_factory=lambda: np.zeros(2))  # rows with the answer 0, and 1
    # For the other rows, in bins of the answer p: their number, Σ p and Σ p (1 - p).
    bins: Floats = field(default_factory=lambda: np.zeros((3, BINS)))

    def add(self, answers: Floats) -> None:
        self.certain += np.count_nonzero(answers == 0), np.count_nonzero(answers == 1)
        if len(chances := answers[(answers > 0) & (answers < 1)]):
            bins = (chances * BINS).astype(np.intp)
            self.bins += [
                np.bincount(bins, w, BINS) for w in (None, chances, chances * (1 - chances))
            ]

    def merge(self, other: LevelSums) -> None:
        self.certain += other.certain
        self.bins += other.bins

    def mirrored(self) -> LevelSums:
        """The sums that 1 - p would have."""
        rows, total, variance = self.bins[:, ::-1]
        return LevelSums(self.certain[::-1], np.array([rows, rows - total, variance]))

    @property
    def moments(self) -> Floats:
        """The number of rows, Σ p and Σ p²."""
        rows, total, variance = self.bins.sum(axis=1)
        ones = self.certain[1]
        return np.array([rows + self.certain.sum(), total + ones, total - variance + ones])


@dataclass(frozen=True)
class Agreement:
    """How far a column follows the answers, given which of its values means "recommended"."""

    yes: LevelSums
    no: LevelSums

    @property
    def certain(self) -> int:
        """The rows whose answer is 0 or 1."""
        return int(self.yes.certain.sum() + self.no.certain.sum())

    @property
    def randomised(self) -> int:
        return int(self.yes.bins[0].sum() + self.no.bins[0].sum())

    @property
    def mismatches(self) -> int:
        """The number of certain rows at which the column differs."""
        return int(self.yes.certain[0] + self.no.certain[1])

    @property
    def mismatch_share(self) -> float | None:
        return self.mismatches / self.certain if self.certain else None

    @property
    def squared_error(self) -> float:
        """Σ (z - p)²."""
        return float(self.yes.mirrored().moments[2] + self.no.moments[2])

    @property
    def calibration_p_value(self) -> float | None:
        """Test by χ² that z is 1 as often as the answers say. Sparse bins are pooled."""
        _, expected, variances = self.yes.bins + self.no.bins
        excess, full = self.yes.bins[0] - expected, variances >= LEAST_VARIANCE
        excess = np.append(excess[full], excess[~full].sum())
        variances = np.append(variances[full], variances[~full].sum())
        usable = variances >= LEAST_VARIANCE
        test = wald_test(excess[usable], np.diag(variances[usable]))
        return test.p_value if test.df else None

    @property
    def fits_on_average(self) -> bool:
        """Whether Σ (z - p) and Σ (2p - 1) (z - p) are near zero, whichever bin each p fell in."""
        (ones, with_ones, _), (_, total, squares) = self.yes.moments, self.moments
        excess = ones - total
        tilt = 2 * (with_ones - squares) - excess
        variances = (self.yes.bins + self.no.bins)[2]
        widest = np.abs(np.linspace(-1, 1, 2 * BINS + 1)[1::2]) + 1 / BINS  # |2p - 1| in each bin
        errors = np.sqrt([variances.sum(), variances @ widest**2])
        return bool((np.abs([excess, tilt]) <= MOST_ERRORS * errors).all())

    @property
    def moments(self) -> Floats:
        return self.yes.moments + self.no.moments

    @property
    def slope(self) -> tuple[float, float]:
        """The slope of z on the answers, and a bound on its s.e. Constant answers give NaN."""
        ones, with_ones, _ = self.yes.moments
        rows, total, squares = self.moments
        spread = squares - total**2 / max(rows, 1)
        if spread <= 1e-9 * rows:
            return math.nan, math.nan
        return (with_ones - ones * total / rows) / spread, 0.5 / math.sqrt(spread)

    @property
    def is_telling(self) -> bool:
        """Whether the column follows the answers more closely than a control would by chance."""
        slope, error = self.slope
        return slope >= max(TELLING_SLOPE, 2 * error)


def model_warnings(name: str, yes: str, found: Agreement) -> list[str]:
    """Signs that the model did not make the column `name`, whose value `yes` recommends."""
    messages = []
    advice = "Check that it is the version that made the decisions, and the columns' units."
    if found.mismatches > MOST_MISMATCH * found.certain:
        messages.append(
            f"The model disagrees with {name!r} on {found.mismatches:,} of the "
            f"{found.certain:,} rows that it decides ({found.mismatch_share:.1%}). {advice}"
        )
    if (p_value := found.calibration_p_value) is not None and p_value < LEAST_P_VALUE:
        messages.append(
            f"{name!r} is not {yes} as often as the model's probabilities say "
            f"(p = {p_value:.1g}). {advice}"
        )
    return messages
