"""The recentred instrument, γ = (z - A) + λ γ_b, where A is the model's answer at the row.

The first part is a trial, and exists where the algorithm randomises. The second compares the two
sides of the boundary at which A jumps, within a `Window`. With weights w and instrument γ / w, the
moment is Σ γ e = 0, and the controls are partialled out with weights w. A term such as z:x becomes
(γ / w) x.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from polarsqps._utils.arrays import Flags, Floats
from polarsqps.methods.qps.estimators.recentred.partialling import Controlled, partial_out
from polarsqps.methods.qps.estimators.recentred.window import Window, count_by_answer, randomised
from polarsqps.methods.qps.fit.study import Designs, Instrument, StudyRows
from polarsqps.methods.qps.inputs.controls import InputControls
from polarsqps.methods.qps.inputs.sharing import rows_per_point
from polarsqps.methods.qps.settings import Settings
from polarsqps.sources.overlap import ScoreCounts
from polarsqps.sources.passes import Passes
from polarsqps.sources.scorers import OWN_ANSWER, ScoreSets


@dataclass(frozen=True, eq=False)
class RecentredInstrument(Instrument):
    """The trial's part, the boundary's, or both."""

    inputs: InputControls
    window: Window | None
    trial_rows: int = 0  # none if the trial is left out
    gamma_factor: float = 1.0  # λ
    weight_factor: float = 1.0  # puts the window's weights on the scale of λ γ_b
    recentres: ClassVar[bool] = True

    @property
    def rows(self) -> int:
        """A rough lower bound on the number of rows that are kept."""
        return max(self.trial_rows, 0 if self.window is None else self.window.rows)

    def keeps(self, scores: ScoreSets, rows: int) -> Flags:
        kept = randomised(scores) if self.trial_rows else np.zeros(rows, bool)
        return kept if self.window is None else kept | self.window.keeps(scores)

    def count(self, scores: ScoreSets, kept: Flags) -> ScoreCounts:
        return count_by_answer(scores, kept, scored=np.ones(len(kept), bool))

    def gamma(self, scores: ScoreSets, z: Floats) -> Floats:
        """Where the model is certain, z - A is an override and no trial, so it is left out."""
        gamma = np.zeros(len(z))
        if self.trial_rows:
            gamma += np.where(randomised(scores), z - scores[OWN_ANSWER], 0.0)
        if self.window is not None:
            gamma += self.gamma_factor * self.window.gamma(scores)
        return gamma

    def weights(self, scores: ScoreSets) -> Floats:
        answers = scores[OWN_ANSWER]
        weights = np.sqrt(answers * (1 - answers)) if self.trial_rows else np.zeros(len(answers))
        if self.window is not None:
            weights += self.weight_factor * self.window.weights(scores)
        return weights

    def qps(self, scores: ScoreSets) -> Floats:
        return scores[OWN_ANSWER] if self.window is None else self.window.qps(scores)

    def designs(self, rows: Passes[StudyRows], settings: Settings) -> Designs:
        where = "in the trial" if self.window is None else "near the boundary"
        return partial_out(rows, lambda some: [self.controlled(some)], where)

    def controlled(self, rows: StudyRows) -> Controlled:
        """Recentre the instruments, weight the rows, and build the estimator's own controls."""
        assert rows.instruments_by_z is not None
        scores, written, (if_no, if_yes) = rows.source.scores, rows.design, rows.instruments_by_z
        weights, window = self.weights(scores), self.window
        sharing = None if window is None or self.trial_rows else window.sharing
        recentred = self.gamma(scores, rows.z) / weights
        design = replace(
            written,
            instruments=replace(
                written.instruments, values=if_no + (if_yes - if_no) * recentred[:, None]
            ),
            written=written.instruments,
            weights=weights if written.weights is None else weights * written.weights,
            leverage=np.zeros(len(weights)),
            copies=None if sharing is None else sharing.copies(rows.source.columns),
        )
        controls = [] if window is None else window.controls(rows.source)
        without = None if window is None or self.trial_rows else window.running
        points = int(self.rows / rows_per_point(sharing))
        controls += self.inputs.build(rows.source.columns, fitted_rows=points, without=without)
        stacked = np.array(controls, np.float64).reshape(len(controls), len(weights))
        return Controlled(rows, design, stacked)
