"""How far a column with two values agrees with a model's answers, from sums that can be merged."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.special import bdtr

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
# A smaller probability is raised to this, so that its inverse can be squared.
LEAST_CHANCE = 1e-100
# Logged probabilities may be rounded or simulated, so a mean of their inverses may be this far off.
ROUNDING = 0.02
# How far a QPS may lie from its recommendations on average, in log odds: as a rule, and at most.
USUAL_SHIFT, GREATEST_SHIFT = 0.1, 0.75
# A count of arms with a greater standard error would be near some whole number by chance.
MOST_COUNT_ERROR = 0.1
# The share of the rows that must have one answer, for it to be a plateau. One plateau speaks for
# itself if its count of ones has this variance.
LEAST_PLATEAU, TELLING_VARIANCE = 0.01, 20.0


@dataclass
class LevelSums:
    """The answers at the rows where a column has one of its values."""

    certain: Floats = field(default_factory=lambda: np.zeros(2))  # rows with the answer 0, and 1
    # For the other rows, in bins of the answer p: their number, Σ p and Σ p (1 - p).
    bins: Floats = field(default_factory=lambda: np.zeros((3, BINS)))
    inverses: Floats = field(default_factory=lambda: np.zeros(2))  # their Σ 1/p and Σ 1/p²
    ends: Counter[float] = field(default_factory=Counter)  # their rows at the least and greatest p

    def add(self, answers: Floats) -> None:
        self.certain += np.count_nonzero(answers == 0), np.count_nonzero(answers == 1)
        if len(chances := answers[(answers > 0) & (answers < 1)]):
            bins = (chances * BINS).astype(np.intp)
            self.bins += [
                np.bincount(bins, w, BINS) for w in (None, chances, chances * (1 - chances))
            ]
            inverses = 1 / chances.clip(min=LEAST_CHANCE)
            self.inverses += inverses.sum(), inverses @ inverses
            rounded = chances.round(12)
            extremes = {rounded.min(), rounded.max()}
            self._add_ends({end: int(np.count_nonzero(rounded == end)) for end in extremes})

    def _add_ends(self, rows: Mapping[float, int]) -> None:
        self.ends.update(rows)
        kept = [min(self.ends), max(self.ends)] if self.ends else []
        self.ends = Counter({end: self.ends[end] for end in kept})

    def rows_at(self, answer: float) -> int:
        """Count the rows whose answer is this one, which must be 0, 1 or one of the `ends`."""
        return int(self.certain[int(answer)]) if answer in (0, 1) else self.ends[answer]

    def merge(self, other: LevelSums) -> None:
        self.certain += other.certain
        self.bins += other.bins
        self.inverses += other.inverses
        self._add_ends(other.ends)

    def mirrored(self) -> LevelSums:
        """The sums that 1 - p would have, but for its inverses and ends."""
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
    def is_miscalibrated(self) -> bool:
        p_value = self.calibration_p_value
        return p_value is not None and p_value < LEAST_P_VALUE

    def arms_counted(self, level: LevelSums) -> tuple[float, float]:
        """Estimate how many arms one value of z stands for, with a standard error.

        If p is the probability of whichever arm was chosen, each arm's rows add 1 to the mean of
        1/p (Horvitz and Thompson, 1952).
        """
        rows = max(self.randomised, 1)
        mean, square = level.inverses / rows
        return mean, math.sqrt(max(square - mean**2, 0) / rows)

    def counts_arms(self, level: LevelSums, arms: int) -> bool:
        """Say whether the rows with one value of z could be those of so many arms."""
        count, error = self.arms_counted(level)
        return abs(count - arms) <= MOST_ERRORS * error + ROUNDING * arms

    @property
    def is_one_of_two_chosen(self) -> bool:
        """Whether the answers fit z only as the probability of whichever value it took."""
        return self.is_miscalibrated and Agreement(self.yes, self.no.mirrored()).fits_on_average

    @property
    def is_of_chosen_arm(self) -> bool:
        """Whether the answers look like the probability of whichever arm was chosen.

        Such a probability counts one arm where z is 1, and a whole number of arms elsewhere. A true
        probability may do so by chance, but it is calibrated. A QPS is not, but it has a calibrated
        plateau away from its boundary or, if the model is smooth, stays near z on average.
        """
        if self.is_one_of_two_chosen:
            return True
        others, error = self.arms_counted(self.no)
        slope, slope_error = self.slope
        is_off = self.is_miscalibrated or abs(slope - 1) > MOST_ERRORS * slope_error
        if not is_off or others + MOST_ERRORS * error < 1 or self._has_true_plateaus:
            return False
        _, expected, variance = (self.yes.bins + self.no.bins).sum(axis=1)
        excess = abs(self.yes.bins[0].sum() - expected)
        shift = excess / variance if excess > MOST_ERRORS * math.sqrt(variance) else 0.0
        if self.counts_arms(self.yes, 1) and self.counts_arms(self.no, max(round(others), 1)):
            return bool(error < MOST_COUNT_ERROR or shift > USUAL_SHIFT)
        return bool(shift > GREATEST_SHIFT and slope > 0)

    @property
    def _has_true_plateaus(self) -> bool:
        """Whether many rows share the least or the greatest answer, and z fits it in those rows."""
        answers, fits = self.yes.ends.keys() | self.no.ends.keys(), []
        for answer in {0, 1, min(answers, default=0), max(answers, default=1)}:
            ones = self.yes.rows_at(answer)
            if (rows := ones + self.no.rows_at(answer)) >= LEAST_PLATEAU * self.moments[0]:
                tail = min(bdtr(ones, rows, answer), bdtr(rows - ones, rows, 1 - answer))
                fits.append(tail > LEAST_P_VALUE / 10)
                if fits[-1] and not 0 < rows * answer * (1 - answer) < TELLING_VARIANCE:
                    return True
        return bool(fits) and all(fits)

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
