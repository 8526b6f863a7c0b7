"""Whether balls are narrow enough for the model at hand, and what is done if they are not."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from polarsqps.methods.qps.checks.own_score import USE_MARGINS, OwnScores
from polarsqps.methods.qps.checks.score_jump import false_jump, jump_warning
from polarsqps.methods.qps.estimators.balls.index import SmoothIndex
from polarsqps.methods.qps.estimators.balls.windows import BallWindow
from polarsqps.methods.qps.estimators.recentred.instrument import RecentredInstrument
from polarsqps.methods.qps.inputs.controls import InputControls
from polarsqps.sources.request import ScoredRows

# The steepness of the curve in the index that is checked, of those that may then be controlled for,
# and of the one that is checked beside them.
CHECKED_CURVE, CONTROL_CURVES, RECHECKED_CURVE = 2.0, (1.5, 3.0), 4.0
INDEX = "a smooth index of the model's inputs"
GIVE_THE_SCORE = (
    "The inputs may be strongly correlated, or the rows thin at the boundary. If the model has a "
    "score with many values, give it and its cutoff in a pq.Policy."
)


@dataclass(frozen=True)
class SelfCheck:
    """Some of the `count` rows near the boundary, with columns that cannot jump there."""

    rows: ScoredRows
    count: int
    controls: InputControls
    index: SmoothIndex
    scores: OwnScores | None

    def vetted(
        self, windows: Sequence[BallWindow], adapts: bool
    ) -> tuple[Sequence[BallWindow], list[str]]:
        """Return the windows that may be used, from the widest, and any warnings.

        If the widest fails and the fit `adapts`, it takes the widest that passes once it controls
        for curves in the index.
        """
        if not (warnings := self._warnings(windows[0], adapts)) or not adapts:
            return windows, warnings
        windows = [replace(one, index=self.index, curves=CONTROL_CURVES) for one in windows]
        for first, window in enumerate(windows):
            if not (warnings := self._warnings(window, adapts)):
                return windows[first:], []
        return windows[-1:], warnings

    def _warnings(self, window: BallWindow, adapts: bool) -> list[str]:
        instrument = RecentredInstrument(self.controls, window)
        advice = "Treat the estimate with care." if adapts else USE_MARGINS
        if self.scores and (found := self.scores.warnings(instrument, self.count, advice)):
            return found
        steepness = RECHECKED_CURVE if window.curves else CHECKED_CURVE
        values = self.index.curve(self.rows.columns, steepness)
        share = false_jump(self.rows, values, instrument, self.count)
        return [jump_warning(INDEX, share, GIVE_THE_SCORE)] if share else []
