"""Several recentred fits pooled as one regression, with a layer of rows for each.

Each layer keeps its own weights and controls, and all share the formula's coefficients. With one
treatment and one instrument, the estimate is exactly a weighted mean of the layers' own. A row that
lies in two layers appears twice, and its two influences are added up before they are squared.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import ClassVar

import numpy as np

from polarsqps._utils.arrays import Flags, Floats
from polarsqps.methods.qps.estimators.recentred.instrument import RecentredInstrument
from polarsqps.methods.qps.estimators.recentred.partialling import Controlled, partial_out
from polarsqps.methods.qps.fit.regression import Regression
from polarsqps.methods.qps.fit.study import Designs, Instrument, InstrumentedRows, StudyRows
from polarsqps.methods.qps.settings import Settings
from polarsqps.sources.overlap import ScoreCounts
from polarsqps.sources.passes import Passes
from polarsqps.sources.scorers import OWN_ANSWER, ScoreSets
from polarsqps.stats.regression.partialling import Partialling, Scatter


@dataclass(frozen=True, eq=False)
class StackedInstrument(Instrument):
    """Recentred instruments side by side. Each layer's weights are multiplied by its factor."""

    layers: Sequence[RecentredInstrument]
    factors: Sequence[float]
    recentres: ClassVar[bool] = True

    @classmethod
    def of(cls, fits: Sequence[tuple[Regression, float]]) -> StackedInstrument:
        """Give each fit this much weight in a sharp design, whatever the width of its window."""
        layers = [
            fit.instrument for fit, _ in fits if isinstance(fit.instrument, RecentredInstrument)
        ]
        return cls(layers, [weight / abs(first_stages(fit)[0]) for fit, weight in fits])

    def keeps(self, scores: ScoreSets, rows: int) -> Flags:
        return reduce(np.logical_or, (layer.keeps(scores, rows) for layer in self.layers))

    def count(self, scores: ScoreSets, kept: Flags) -> ScoreCounts:
        return self.layers[0].count(scores, kept)

    def qps(self, scores: ScoreSets) -> Floats:
        """Take the score of the layer in which each row is nearest to the other side."""
        gaps = np.array([layer.qps(scores) for layer in self.layers]) - scores[OWN_ANSWER]
        nearest = np.take_along_axis(gaps, np.abs(gaps).argmax(axis=0)[None], axis=0)[0]
        return np.asarray(scores[OWN_ANSWER] + nearest)

    def designs(self, rows: Passes[StudyRows], settings: Settings) -> Designs:
        return partial_out(rows, self._controlled, "near the boundary", self.factors)

    def _controlled(self, rows: StudyRows) -> list[Controlled | None]:
        found: list[Controlled | None] = []
        for layer in self.layers:
            at = np.flatnonzero(layer.keeps(rows.source.scores, len(rows.z)))
            found.append(layer.controlled(rows.take(at))._replace(at=at) if len(at) else None)
        return found


def first_stages(fit: Regression) -> tuple[float, float]:
    """Find the first instrument's covariance with its written form, and with the treatment.

    Both are net of the formula's controls. At a boundary, the written form is taken as the model
    would have set it. Otherwise a cutoff that was not enforced would be divided by nearly zero.
    """
    is_trial = isinstance(fit.instrument, RecentredInstrument) and fit.instrument.window is None
    scatter = reduce(Scatter.merge, fit.passes.map(partial(_scatter, is_trial)))
    used = scatter.independent([], range(3, len(scatter.means)), 0)
    _, own, treatment = (
        Partialling.solve(scatter, used, range(3)).rest(scatter.first(3)).products[0]
    )
    return float(own), float(treatment)


def _scatter(is_trial: bool, found: InstrumentedRows) -> Scatter:
    rows, design = found
    assert design.weights is not None
    assert design.written is not None
    firsts = [one.values[:, 0] for one in (design.instruments, design.written, design.endogenous)]
    if not is_trial:
        assert rows.instruments_by_z is not None
        if_no, if_yes = (values[:, 0] for values in rows.instruments_by_z)
        firsts[1] = firsts[1] + (if_yes - if_no) * (rows.source.scores[OWN_ANSWER] - rows.z)
    return Scatter.of(np.vstack([*firsts, design.exogenous.values.T]), design.weights)
