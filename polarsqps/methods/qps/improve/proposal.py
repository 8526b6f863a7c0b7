"""From the options that were learned to one new algorithm."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps._utils.labels import label_text
from polarsqps.methods.qps.contrast_table import ContrastTable
from polarsqps.methods.qps.estimators.margins.scorer import MarginScorer
from polarsqps.methods.qps.improve import rewrite
from polarsqps.methods.qps.improve.at_cutoffs import CutoffOptions
from polarsqps.methods.qps.improve.budget import Menu, choose
from polarsqps.methods.qps.improve.in_trial import TrialOptions
from polarsqps.methods.qps.improve.learning import Learning
from polarsqps.methods.qps.improve.rewrite import Lottery
from polarsqps.models.conditions.base import Condition
from polarsqps.models.conditions.segments import Move, Segments, shifted


class Curve(NamedTuple):
    """The options in one segment, as the half that was learned from values them."""

    segment: str
    menu: Menu
    chances: Floats  # with which each option was chosen
    condition: Condition | None = None  # None in a trial, where the options are the arms
    shifts: Floats | None = None


class Proposal(NamedTuple):
    model: Any
    recommended: float  # the share of rows, if no row is changed for two reasons
    rules: Sequence[tuple[str, str]]  # where, and what is done there
    curves: Sequence[Curve]
    is_unchanged: bool


@dataclass(frozen=True)
class Options:
    """All that the new algorithm might do. `old` is the current one, if it is known."""

    learning: Learning
    old: Any
    trial: TrialOptions | None
    cutoffs: Sequence[CutoffOptions]

    @property
    def _families(self) -> list[TrialOptions | CutoffOptions]:
        return [*([self.trial] if self.trial else []), *self.cutoffs]

    @property
    def may_overlap(self) -> bool:
        return len(self._families) > 1

    @property
    def _is_yes_or_no(self) -> bool:
        log = self.learning.log
        return isinstance(log.rows, ContrastTable) or (self.old is None and log.arms == (0, 1))

    def propose(self, budget: float) -> Proposal:
        """Choose the best options that recommend no more than this share of the rows."""
        menus = [menu for family in self._families for menu in family.menus]
        _, everyone, recommended = self.learning.totals
        chosen = choose(menus, budget - recommended / everyone)
        change = sum(menu.shares @ one for menu, one in zip(menus, chosen, strict=True))
        remaining, lotteries = iter(chosen), None
        rules, curves, moves = list[tuple[str, str]](), list[Curve](), dict[int, Move]()
        if self.trial is not None:
            picks = [next(remaining) for _ in self.trial.menus]
            lotteries = self.trial.segments.mapped(lambda k: tuple(picks[k].tolist()))
            rules += self._trial_rules(lotteries)
            described = self.trial.segments.described()
            curves += [Curve(where, self.trial.menus[k], picks[k]) for where, k in described]
        for cutoff in self.cutoffs:
            picks, condition = [next(remaining) for _ in cutoff.menus], cutoff.margin.condition
            shifts = cutoff.segments.mapped([float(cutoff.shifts @ p) for p in picks].__getitem__)
            rules += [(where, _moved(condition, shift)) for where, shift in shifts.described()]
            curves += [
                Curve(where, cutoff.menus[k], picks[k], condition, cutoff.shifts)
                for where, k in cutoff.segments.described()
            ]
            if shifts != Segments(0.0):
                moves |= self._scorer.moves(cutoff.margin, shifts)
        model, is_unchanged = self._model(lotteries, moves), lotteries is None and not moves
        return Proposal(model, recommended / everyone + change, rules, curves, is_unchanged)

    @property
    def _scorer(self) -> MarginScorer:
        table = self.learning.log.rows
        assert isinstance(table, ContrastTable)
        assert isinstance(table.estimator.scorer, MarginScorer)
        return table.estimator.scorer

    def _model(self, lotteries: Segments[Lottery] | None, moves: dict[int, Move]) -> Any:
        log = self.learning.log
        schema, column = log.rows.schema, log.inputs[0]
        moved = self._scorer.conditions.moved(self.old, moves, schema) if moves else self.old
        if lotteries is None or self.trial is None:
            return moved
        if self._is_yes_or_no:
            if self.trial.is_complete:
                return rewrite.yes_or_no_tree(lotteries, column)
            return rewrite.with_tree(self.old, moved, lotteries, schema)
        if self.trial.is_complete:
            return rewrite.arms_tree(lotteries, log.arms, column)
        return rewrite.arms_with_tree(self.old, lotteries, log.arms)

    def _trial_rules(self, lotteries: Segments[Lottery]) -> Iterator[tuple[str, str]]:
        assert self.trial is not None
        names = [f"give {label_text(arm)}" for arm in self.learning.log.arms]
        names = ["do not recommend", "recommend"] if self._is_yes_or_no else names
        for where, chances in lotteries.described():
            parts = [
                names[arm] + ("" if chances[arm] == 1 else f" with probability {chances[arm]:g}")
                for arm in np.argsort(chances)[::-1]
                if chances[arm] and not (self._is_yes_or_no and arm == 0 and chances[1])
            ]
            action = ", or ".join(parts)
            yield where, action + ("" if self.trial.is_complete else ", where that was tried")


def _moved(condition: Condition, shift: float) -> str:
    if not shift:
        return f"keep {condition.label}"
    if condition.cutoff is None:
        return f"move the cutoff of {condition.label} by {shift:+g} {condition.unit}".strip()
    new = shifted(condition.cutoff, shift)
    return f"change {condition.label} to {new:.{4 if condition.unit else 10}g}"
