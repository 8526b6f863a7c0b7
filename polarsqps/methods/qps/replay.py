"""The replay: does the model, run on the rows as they are, give the logged recommendation?"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.stats.wald import wald_test

BINS = 10
# A bin enters the calibration test once its count of ones has this variance.
LEAST_VARIANCE = 5.0
MOST_MISMATCH = 0.001
LEAST_P_VALUE = 0.001


@dataclass
class ColumnReplay:
    """Sums that compare one column with the model's own answers."""

    certain: int = 0  # rows for which the model answers 0 or 1
    mismatches: int = 0  # of those, the rows at which the column differs
    not_binary: int = 0  # values that are neither 0 nor 1
    squared_error: float = 0.0
    # For the other rows, in bins of the model's probability p: Σ (z - p), and Σ p (1 - p).
    excess: Floats = field(default_factory=lambda: np.zeros(BINS))
    variances: Floats = field(default_factory=lambda: np.zeros(BINS))

    def add(self, z: Floats, answers: Floats) -> None:
        self.not_binary += int(np.count_nonzero((z != 0) & (z != 1) & ~np.isnan(z)))
        if self.not_binary:
            return
        errors = z - answers
        if np.isnan(errors.sum()):
            known = ~np.isnan(errors)
            errors, answers = errors[known], answers[known]
        random = (answers > 0) & (answers < 1)
        chances = answers[random]
        bins = (chances * BINS).astype(np.intp)
        self.certain += len(answers) - len(chances)
        self.mismatches += int(np.count_nonzero((errors != 0) & ~random))
        self.squared_error += float(np.square(errors).sum())
        self.excess += np.bincount(bins, errors[random], BINS)
        self.variances += np.bincount(bins, chances * (1 - chances), BINS)

    def merge(self, later: ColumnReplay) -> None:
        for name, value in vars(later).items():
            setattr(self, name, getattr(self, name) + value)

    @property
    def mismatch_share(self) -> float | None:
        return self.mismatches / self.certain if self.certain else None

    @property
    def calibration_p_value(self) -> float | None:
        """Of a χ² test that z is 1 as often as the model says. Sparse bins are pooled."""
        full = self.variances >= LEAST_VARIANCE
        excess = np.append(self.excess[full], self.excess[~full].sum())
        variances = np.append(self.variances[full], self.variances[~full].sum())
        usable = variances >= LEAST_VARIANCE
        test = wald_test(excess[usable], np.diag(variances[usable]))
        return test.p_value if test.df else None


class Replay:
    """The replay of each column that may hold the recommendation."""

    def __init__(self, names: Iterable[str]) -> None:
        self.columns = {name: ColumnReplay() for name in names}

    @property
    def recommendation(self) -> str | None:
        """The column of zeros and ones that is most like the model's answers."""
        binary = {n: one.squared_error for n, one in self.columns.items() if not one.not_binary}
        return min(binary, key=binary.__getitem__, default=None)

    def warnings(self) -> list[str]:
        if (name := self.recommendation) is None:
            return []
        replay, messages = self.columns[name], []
        advice = "Check that it is the version that made the decisions, and the columns' units."
        if replay.mismatches > MOST_MISMATCH * replay.certain:
            messages.append(
                f"The model disagrees with {name!r} on {replay.mismatches:,} of the "
                f"{replay.certain:,} rows that it decides ({replay.mismatch_share:.1%}). {advice}"
            )
        if (p_value := replay.calibration_p_value) is not None and p_value < LEAST_P_VALUE:
            messages.append(
                f"{name!r} is not 1 as often as the model's probabilities say "
                f"(p = {p_value:.1g}). {advice}"
            )
        return messages
