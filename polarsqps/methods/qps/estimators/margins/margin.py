"""One condition's margin, and the sets of scores that hold it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Flags, Floats
from polarsqps._utils.columns import floats
from polarsqps.methods.qps.estimators.cutoffs.windows import AT_ATOM, CUTOFF, DISTANCE, JUMP, REACH
from polarsqps.models.conditions.base import Condition, Split
from polarsqps.sources.scorers import OWN_ANSWER, ScoreSets

# A smaller change in the answer, as a share of its size, is rounding.
ROUNDING = 1e-12


@dataclass(frozen=True)
class Margin:
    """A condition, with any others in the rule that draw the same boundary.

    Attributes:
        members: Their positions among the conditions. The first gives the margin.
        limits: Other cutoffs along the same margin, each with the way that it comes out beside
            this one. The rows beyond them are not used.
        atoms: Values at which rows are heaped, and say nothing of their neighbours.
        running: The one input that the margin follows, if it has only one.
        running_atoms: That input's own atoms.
        why_idle: A sentence that says how the condition never binds, if the sample shows that.
    """

    condition: Condition
    members: tuple[int, ...]
    limits: tuple[tuple[int, bool], ...] = ()
    atoms: tuple[float, ...] = ()
    running: str | None = None
    running_atoms: tuple[float, ...] = ()
    why_idle: str | None = None

    @property
    def has_atoms(self) -> bool:
        return bool(self.atoms or self.running_atoms)

    @property
    def value_set(self) -> str:
        return f"margin {self.members[0]}"

    @property
    def jump_set(self) -> str:
        return f"jump {self.members[0]}"

    @property
    def atom_set(self) -> str:
        return f"at atom {self.members[0]}"

    def left_out_warning(self, problem: str) -> str:
        """Name the condition. If it never binds, that is the cause of the problem in fitting it."""
        why = self.why_idle or problem
        return f"The estimate leaves out the condition {self.condition.label!r}. {why}"

    def values(self, split: Split) -> Floats:
        return np.asarray(split.margins[self.members[0]])

    def jumps(self, split: Split) -> Floats:
        """Return each row's answer less its answer across the cutoff, or 0 if it is not pivotal."""
        jumps = split.answers - split.flipped(self.members)
        jumps[~(np.abs(jumps) > ROUNDING * np.abs(split.answers))] = 0
        usable = np.isfinite(self.values(split))
        for other, holds in self.limits:
            usable &= split.holds[other] == holds
        jumps[~usable] = 0
        return jumps

    def at_atom(self, split: Split, rows: pl.DataFrame) -> Flags:
        found = np.isin(self.values(split), self.atoms)
        if self.running is None:
            return found
        return found | np.isin(floats(rows[self.running]), self.running_atoms)

    def view(self, scores: ScoreSets) -> ScoreSets:
        """Give the scores as they would be if the margin were the model's one moving input."""
        jumps = scores[self.jump_set]
        return {
            DISTANCE: np.where(jumps != 0, np.abs(scores[self.value_set]), np.inf),
            JUMP: jumps,
            REACH: np.broadcast_to(np.inf, jumps.shape),
            CUTOFF: np.broadcast_to(0.0, jumps.shape),
            AT_ATOM: scores[self.atom_set] if self.has_atoms else np.broadcast_to(0.0, jumps.shape),
            OWN_ANSWER: scores[OWN_ANSWER],
        }
