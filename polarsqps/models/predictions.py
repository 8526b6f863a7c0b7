"""A rule's scores, each by the fastest route that gives the model's own answers."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Indices
from polarsqps._utils.errors import warn
from polarsqps.models.fitted import FittedScore, Score
from polarsqps.simulation import intervals
from polarsqps.simulation.answers import as_column
from polarsqps.simulation.balls import Balls, Draws
from polarsqps.simulation.intervals import Value
from polarsqps.simulation.linear import Linear
from polarsqps.simulation.trees.forest import Forest, Member

# Draws for each row of the sample on which a shortcut is compared with the model.
SPOT_DRAWS = 2


class Scorer:
    def __init__(self, scores: Mapping[str, Score], sample: Balls, shortcuts: bool) -> None:
        self.scores = scores
        self.linear: dict[str, Linear] = {}
        self.dtypes: dict[str, pl.DataType] = {}
        self.paths: dict[str, str] = {}
        self._forest: Forest | None = None
        spots = _spots(sample)
        members: dict[str, Member] = {}
        expected: dict[str, Any] = {}
        for name, score in scores.items():
            points = _draw(spots, score.inputs)
            if isinstance(score, FittedScore):
                self.paths[name] = "the model's own predict"
                score.inspect(points)
                with score.predictor.in_order():
                    answers = score.answer(points)
            else:
                self.paths[name], answers = "the function", score.answer(points)
            self.dtypes[name] = as_column(answers, len(points)).dtype
            structure = _structure(score, sample) if shortcuts else None
            if isinstance(structure, Member):
                members[name], expected[name] = structure, answers.ravel()
            elif structure is not None:
                if structure.explains(_draw(spots, score.inputs), score.inputs, answers.ravel()):
                    self.linear[name] = structure
                    self.paths[name] = "linear screening, then the model's own predict"
                else:
                    self._reject(name)
        if members:
            self._compile(members, spots, expected)

    def _compile(self, members: dict[str, Member], spots: Balls, expected: dict[str, Any]) -> None:
        forest = Forest(members, spots.layout)
        _, sums = forest.sums(spots, (), np.arange(len(spots)), 0, SPOT_DRAWS)
        sound = {}
        for name, member in members.items():
            score, link = self.scores[name], member.link
            agrees = np.array_equal(link.apply(*sums[name]), expected[name])
            if agrees and link.witness is not None and isinstance(score, FittedScore):
                with score.predictor.in_order():
                    chances = score.predictor.probabilities(_draw(spots, score.inputs))
                agrees = np.array_equal(link.witness(*sums[name]), chances[:, 1])
            if agrees:
                sound[name], self.paths[name] = member, "compiled trees"
            else:
                self._reject(name)
        if sound:
            self._forest = forest if len(sound) == len(members) else Forest(sound, spots.layout)

    def _reject(self, name: str) -> None:
        self.paths[name] = "the model's own predict, after a failed spot check"
        warn(
            "A shortcut disagreed with the model's own answers in a spot check, so every draw goes "
            "through the model. The scores are right, only slower to get."
        )

    @property
    def compiled(self) -> Collection[str]:
        return () if self._forest is None else self._forest.members.keys()

    def columns(self, names: Sequence[str]) -> tuple[str, ...]:
        """The table's columns that must be drawn to give these columns and scores."""
        slow = [name for name in names if name in self.scores and name not in self.compiled]
        fed = [column for name in slow for column in self.scores[name].inputs]
        return tuple(dict.fromkeys([*fed, *(name for name in names if name not in self.scores)]))

    def draw(
        self, balls: Balls, names: Sequence[str], rows: Indices, first: int, count: int
    ) -> Draws:
        """The draws, with the scores that are safe to compute on any thread."""
        wanted = [name for name in self.compiled if name in names]
        if self._forest is None or not wanted:
            return balls.draw(self.columns(names), rows, first, count)
        points, sums = self._forest.sums(balls, self.columns(names), rows, first, count)
        members = self._forest.members
        return replace(points, scores={n: members[n].link.apply(*sums[n]) for n in wanted})

    def value(self, name: str, points: Draws, shared: bool) -> Any:
        """`shared` says that the draws are read again, so the model must not write on them."""
        if name in points.scores:
            return points.scores[name]
        score = self.scores[name]
        return score.answer(points.copy(score.inputs) if shared else points)

    def bounds(self, balls: Balls, trees: bool) -> dict[str, Value]:
        bounds: dict[str, Value] = dict.fromkeys(self.scores, intervals.UNKNOWN)
        for name, linear in self.linear.items():
            bounds[name] = linear.bounds(balls, self.scores[name].inputs)
        if trees and self._forest is not None:
            bounds.update(self._forest.bounds(balls))
        return bounds


def _spots(sample: Balls) -> Balls:
    """The sample's rows as they are, where values may lie right on a split, and then as balls."""
    rows = np.arange(len(sample))
    twice = sample.take(np.concatenate([rows, rows]))
    twice.free[:, : len(sample)] = False
    return twice


def _draw(spots: Balls, inputs: Sequence[str]) -> Draws:
    return spots.draw(inputs, np.arange(len(spots)), 0, SPOT_DRAWS)


def _structure(score: Score, sample: Balls) -> Member | Linear | None:
    if not isinstance(score, FittedScore):
        return None
    labels = score.predictor.labels
    try:
        structure = score.predictor.structure(score.output, score.treat)
    except (AttributeError, LookupError, TypeError, ValueError):
        return None  # it reads private parts of the library, which another release may lack
    if not isinstance(structure, tuple):
        return None if labels else structure
    ensemble, link = structure
    if not ensemble.trees or not labels.keys().isdisjoint(sample.axes):
        return None
    return Member(ensemble, link, score.inputs, {n: label.codes for n, label in labels.items()})
