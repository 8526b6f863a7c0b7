"""The paper's instrument: the recommendation as it is, among the rows with 0 < QPS < 1."""

from __future__ import annotations

from dataclasses import dataclass, replace

from polarsqps._utils.arrays import Flags, Floats
from polarsqps.methods.qps.fit.prepare import many_effects_notes, prepare
from polarsqps.methods.qps.fit.rows import group_codes
from polarsqps.methods.qps.fit.study import Designs, Instrument, InstrumentedRows, StudyRows
from polarsqps.methods.qps.settings import Settings
from polarsqps.sources.overlap import EveryRow, KeepRule, Overlap, ScoreCounts
from polarsqps.sources.passes import Passes
from polarsqps.sources.scorers import ScoreSets
from polarsqps.stats.covariance.small_sample import counted_effects
from polarsqps.stats.regression.design import Design


@dataclass(frozen=True)
class ScoreControl(Instrument):
    """Keeps the instruments as written, and controls for one set of scores."""

    score_set: str | None  # None for a fit on every row, with no control
    delta: float | None = None  # None unless the scores are simulated
    instrumented: bool = True  # False for the comparison fit that is OLS
    known_treatments: frozenset[str] = frozenset()  # as the brackets or the model's answers show

    @property
    def rule(self) -> KeepRule:
        return EveryRow() if self.score_set is None else Overlap(self.score_set)

    @property
    def has_qps(self) -> bool:
        return self.score_set is not None

    def keeps(self, scores: ScoreSets, rows: int) -> Flags:
        return self.rule.keeps(scores, rows)

    def count(self, scores: ScoreSets, kept: Flags) -> ScoreCounts:
        return self.rule.count(scores, kept)

    def qps(self, scores: ScoreSets) -> Floats:
        assert self.score_set is not None
        return scores[self.score_set]

    def treatments(self, design: Design) -> frozenset[str]:
        """Name the treatments' columns in OLS. If they are not known, take the first term's."""
        if design.endogenous.names:
            return frozenset()
        first = (one.computed or one.columns for one in design.exogenous.lineage if one.columns)
        return self.known_treatments or next(first, frozenset())

    def adapt(self, design: Design) -> Design:
        """Take the QPS out of a comparison fit, and the instruments out of the one that is OLS."""
        none = design.qps.take([])
        if self.score_set is None:
            design = replace(design, qps=none)
        if not self.instrumented:
            exogenous = design.exogenous + design.endogenous
            design = replace(design, exogenous=exogenous, endogenous=none, instruments=none)
        return design

    def designs(self, rows: Passes[StudyRows], settings: Settings) -> Designs:
        designs = Designs(rows.then(self._pieces), self._instrumented)
        if not (settings.absorb or settings.saturate):
            return designs
        for whole in rows.map(lambda whole: whole):  # effects are absorbed from one piece
            clusters = [group_codes(column) for column in whole.clusters]
            notes = [] if settings.small_sample else many_effects_notes(whole.groups, clusters)
            designs = replace(designs, effects=counted_effects(whole.groups, clusters), notes=notes)
        return designs

    def _pieces(self, rows: StudyRows) -> list[InstrumentedRows]:
        return [self._instrumented(rows)]

    def _instrumented(self, rows: StudyRows) -> InstrumentedRows:
        design = self.adapt(rows.design)
        if rows.groups:
            treatments = self.treatments(design)
            design = prepare(design, rows.groups, treatments=treatments, delta=self.delta)
        return InstrumentedRows(rows, design)
