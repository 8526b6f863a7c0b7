"""How the effect of a recommendation varies near a boundary.

At a cutoff it is a polynomial in the margin (Dong and Lewbel, 2015) plus a line in the other
inputs. In balls it is a line in the directions that run along the boundary.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps._utils.errors import EstimationError
from polarsqps.methods.qps.checks.score_jump import checked_rows
from polarsqps.methods.qps.checks.strength import few_rows_warnings
from polarsqps.methods.qps.estimators.cutoffs.windows import CutoffWindow
from polarsqps.methods.qps.estimators.recentred.instrument import RecentredInstrument
from polarsqps.methods.qps.fit.columns import ColumnStudy, PartValues, column_rows
from polarsqps.methods.qps.fit.regression import Regression, regress
from polarsqps.methods.qps.fit.study import Instrument, Reading, StudyRows
from polarsqps.methods.qps.inputs.controls import InputControls
from polarsqps.methods.qps.protocol import Region, Sample
from polarsqps.methods.qps.settings import Settings
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows
from polarsqps.sources.scorers import GIVEN, OWN_ANSWER
from polarsqps.stats.regression.design import Block

# The effect varies with no more inputs than this, or than one for so many rows.
MOST_LINES, ROWS_PER_LINE = 24, 200
# An input is used if, on each side, the earlier terms leave this share of its variance.
NOVELTY = 0.05
# A window that is less than this share of the widest was narrowed because the outcome bends. A
# cubic is then fitted in one so many times as wide, which is still inside the one that was tested.
NARROWED, WIDENING = 0.65, 1.68


@dataclass(frozen=True)
class Basis:
    """The terms of which the effect in one region is a weighted sum."""

    region: Region
    degree: int  # of the polynomial in the margin
    inputs: InputControls
    to_lines: Floats  # (lines, 1 + the inputs' columns)

    @classmethod
    def of(
        cls, region: Region, degree: int, inputs: InputControls, near: Passes[ScoredRows]
    ) -> Basis:
        """Choose the inputs that vary enough on both sides, from some of the region's rows."""
        kept = near.kept_by(region.instrument)
        count = kept.total(len)
        if not (rows := checked_rows(kept, count, list(inputs.numeric))):
            raise EstimationError("No row lies near the boundary.")
        columns = inputs.lines(rows.columns)
        answers = rows.scores.get(OWN_ANSWER, rows.scores.get(GIVEN))
        assert answers is not None
        to_lines = np.eye(len(columns))
        if region.position is None:  # the direction across the boundary is taken out of each input
            slopes = np.linalg.lstsq(columns.T, answers)[0]
            given, sides = np.array([columns[0], slopes @ columns]), answers > answers.mean()
            to_lines -= np.linalg.lstsq(given.T, columns.T)[0].T @ np.array([to_lines[0], slopes])
        else:
            position = region.position(rows.scores)
            given, sides = np.array([columns[0], position, position**2]), position > 0
            to_lines[1:, 0] = -columns[1:].mean(axis=1)
        most = min(MOST_LINES, count // ROWS_PER_LINE)
        return cls(region, degree, inputs, to_lines[_novel(columns, given, sides, most)])

    def terms(self, part: ScoredRows) -> tuple[Floats, Floats]:
        """Return the effect's (terms, rows), and the further terms that the outcome may have."""
        lines = self.to_lines @ self.inputs.lines(part.columns)
        ones, score_set = np.ones((1, len(part))), self.region.instrument.score_set
        if self.region.position is None:
            slopes = lines[:0] if score_set is None else lines * (part.scores[score_set] - 0.5)
            return np.vstack([ones, lines]), slopes
        position = self.region.position(part.scores).clip(-1, 1)
        powers = np.array([position**power for power in range(1, max(self.degree, 2) + 1)])
        # Without each input's own slope in the margin, a difference in slopes would pass for one in
        # effects.
        further = np.vstack([powers[self.degree :], lines * position])
        return np.vstack([ones, powers[: self.degree], lines]), further


def _cutoff_window(region: Region) -> CutoffWindow | None:
    window = (
        region.instrument.window if isinstance(region.instrument, RecentredInstrument) else None
    )
    return window if isinstance(window, CutoffWindow) and region.position is not None else None


def _allowing_for_bends(region: Region, degree: int) -> tuple[Region, int]:
    """Swap a quadratic for a cubic where the data show one, since its bias grows with distance."""
    instrument, window = region.instrument, _cutoff_window(region)
    if degree != 2 or window is None or window.bandwidth >= NARROWED * region.reach:
        return region, degree
    assert isinstance(instrument, RecentredInstrument)
    wider = replace(window, bandwidth=min(region.reach, WIDENING * window.bandwidth))
    return replace(region, instrument=replace(instrument, window=wider)), 3


def _novel(columns: Floats, given: Floats, sides: Flags, most: int) -> list[int]:
    """Choose, in order, the columns that add something on both sides. The first is a constant."""
    chosen: list[int] = []
    for position, column in enumerate(columns[1:], start=1):
        earlier = np.vstack([given, columns[chosen]]).T
        left = [
            column[side] - earlier[side] @ np.linalg.lstsq(earlier[side], column[side])[0]
            for side in (sides, ~sides)
            if side.any()
        ]
        if all(np.sum(one**2) > max(NOVELTY * len(one), 10) * column.var() > 0 for one in left):
            chosen.append(position)
        if len(chosen) > most:
            break
    return chosen[:most]


@dataclass(frozen=True)
class _BasisStudy:
    """The `Study` of an outcome on the recommendation times each term of a basis."""

    parts: Passes[PartValues]
    basis: Basis
    settings: Settings

    def read(self, instrument: Instrument) -> Reading:
        found = self.parts.then(lambda piece: [_rows(self.basis, self.settings, piece)[0]])
        return Reading(found.then(lambda rows: [rows] if len(rows.z) else []))


def _rows(basis: Basis, settings: Settings, piece: PartValues) -> tuple[StudyRows, Flags]:
    rows, usable = column_rows(piece, 0, basis.region.instrument, settings)
    terms, further = basis.terms(rows.source)
    controls = np.vstack([terms, further])
    effects = Block(tuple(f"effect {k}" for k in range(len(terms))), (terms * rows.z).T)
    exogenous = Block(tuple(f"control {k}" for k in range(len(controls))), controls.T)
    design = replace(rows.design, exogenous=exogenous, endogenous=effects, instruments=effects)
    if (window := _cutoff_window(basis.region)) is not None:
        # The effect is wanted across the window and not only at the cutoff, so the instrument's
        # triangular weights, 1 - u, are flattened to Epanechnikov's, (1 - u) (1 + u).
        scores, given = rows.source.scores, 1.0 if design.weights is None else design.weights
        flattening = 2 - window.weights(scores) / np.abs(window.jumps(scores))
        design = replace(design, weights=given * flattening)
    return replace(rows, design=design, instruments_by_z=(0 * terms.T, terms.T)), usable


@dataclass(frozen=True)
class RegionEffect:
    """The fitted effect in one region."""

    basis: Basis
    fit: Regression

    @property
    def coefficients(self) -> Floats:
        return self.fit.solution.main.coefficients[self.fit.first_treatment :]

    def influence(self, piece: PartValues) -> Floats:
        """(terms, rows): each row's share of each coefficient's error."""
        rows, usable = _rows(self.basis, self.fit.settings, piece)
        shares = np.zeros((len(self.coefficients), len(usable)))
        if usable.any():
            shares[:, usable] = self.fit.influences(rows)[self.fit.first_treatment :]
        return shares


@dataclass(frozen=True)
class BoundaryEffects:
    """The effect in each region of a boundary, and the reasons why any has none."""

    regions: Sequence[RegionEffect]
    warnings: Sequence[str]

    @classmethod
    def fit(
        cls, sample: Sample, parts: Passes[PartValues], inputs: InputControls, degree: int
    ) -> BoundaryEffects:
        """Fit the outcome that `parts` holds for the sample's rows."""
        try:
            regions = sample.regions(ColumnStudy(parts, 0, sample.settings), inputs)
        except EstimationError as error:
            return cls((), [f"The effect at the boundary cannot be estimated. {error}"])
        found, warnings = [], []
        for region in regions:
            try:
                basis = Basis.of(*_allowing_for_bends(region, degree), inputs, sample.near)
                fit = regress(_BasisStudy(parts, basis, sample.settings), basis.region.instrument)
            except EstimationError as error:
                warnings.append(f"The effect at {region.label} cannot be estimated. {error}")
                continue
            found.append(RegionEffect(basis, fit))
            warnings += region.warnings
            warnings += few_rows_warnings(fit) if region.instrument.recentres else []
        return cls(found, warnings)

    def nearest(self, part: ScoredRows) -> Indices:
        """Find the region whose cutoff is nearest to each row, or -1 if none reaches the row."""
        distances: list[Floats] = [np.ones(len(part))]
        for region in (one.basis.region for one in self.regions):
            if region.position is None:
                distances.append(np.where(region.instrument.keeps(part.scores, len(part)), 0.0, 1))
            else:
                distances.append(np.nan_to_num(np.abs(region.position(part.scores)), nan=1.0))
        return np.asarray(np.argmin(distances, axis=0) - 1)
