"""A rule's predictions, each by the fastest route that gives the model's own answers."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Flags, Indices
from polarsqps.models import verify
from polarsqps.models.bounded_prediction import BoundedPrediction
from polarsqps.models.fitted import FittedPrediction, PredictionSource
from polarsqps.models.shortcuts import SPOT_DRAWS, Shortcuts
from polarsqps.simulation.answers import as_column
from polarsqps.simulation.draws.balls import Balls, Draws
from polarsqps.simulation.screening import intervals
from polarsqps.simulation.screening.halfspace import Form, Odds, Side
from polarsqps.simulation.screening.intervals import Value
from polarsqps.simulation.screening.linear_forms import NotLinear


class Predictions:
    """Computes the named predictions that a rule reads, at draws or as bounds over balls.

    A model may have one of three shortcuts. The trees of an ensemble are compiled, and are
    evaluated in place of the library's `predict`. The coefficients of a linear model give bounds
    for screening. The layers of a network give such bounds too, and closer ones at each draw. The
    model itself answers at any draw that a shortcut leaves in doubt.

    A shortcut is used only if it matches the model's own answers in a spot check on the rows of
    `sample`. Those answers must in turn be what the model gives when it is called plainly on the
    same rows.

    Attributes:
        sources: The model behind each prediction.
        dtypes: The type of each prediction.
        paths: How each prediction is computed, in words for the summary.
        compiled: The names of the predictions that come from compiled trees.
        exact: The compiled predictions for which the model itself is never called.
        estimated: The predictions whose shortcuts may leave some draws in doubt.
        has_costly_bounds: Whether there are trees or networks to bound.
        raw_scores: The number of raw scores that the shortcuts hold for each draw.
    """

    def __init__(
        self, sources: Mapping[str, PredictionSource], sample: Balls, shortcuts: bool
    ) -> None:
        self.sources = sources
        self.dtypes: dict[str, pl.DataType] = {}
        self.paths: dict[str, str] = {}
        self._answers: dict[str, Any] = {}  # each model's own, in the spot check
        spots = _spot_check_balls(sample)
        for name in sources:
            self._try_model(name, sample, spots)
        fitted = {name: one for name, one in sources.items() if isinstance(one, FittedPrediction)}
        found = Shortcuts(fitted if shortcuts else {}, spots, self._answers)
        self._linear, self._networks, self._forest = found.linear, found.networks, found.forest
        self.paths |= found.paths
        trees = {} if found.forest is None else found.forest.models
        self.compiled = list(trees)
        self.exact = {name for name, model in trees.items() if model.is_exact}
        self.estimated = {*trees, *found.networks} - self.exact
        self.has_costly_bounds = bool(trees or found.networks)
        self.raw_scores = sum(network.structure.width for network in found.networks.values())
        self.raw_scores += 0 if found.forest is None else found.forest.width

    def _try_model(self, name: str, sample: Balls, spots: Balls) -> None:
        """Record the model's own answers for the spot check, with their type and path."""
        source = self.sources[name]
        points = spots.draw(source.inputs, np.arange(len(spots)), 0, SPOT_DRAWS)
        if isinstance(source, FittedPrediction):
            self.paths[name] = "the model's own predict"
            source.inspect(sample, points)
            at_rows = slice(0, len(sample) * SPOT_DRAWS, SPOT_DRAWS)
            with source.predictor.recording(at_rows):
                with source.predictor.deterministic():
                    answers = self._answers[name] = np.ravel(source.answer(points))
                verify.require_model_answers(source, sample, answers[at_rows])
        else:
            self.paths[name] = "the function"
            answers = source.answer(points)
        self.dtypes[name] = as_column(answers, len(points)).dtype

    def columns(self, names: Sequence[str]) -> tuple[str, ...]:
        """Return the table's columns that must be drawn to give these columns and predictions."""
        uncompiled = [name for name in names if name in self.sources and name not in self.compiled]
        features = [column for name in uncompiled for column in self.sources[name].inputs]
        read_directly = [name for name in names if name not in self.sources]
        return tuple(dict.fromkeys([*features, *read_directly]))

    def draw(
        self, balls: Balls, names: Sequence[str], rows: Indices, *, first: int, count: int
    ) -> Draws:
        """Return the draws, with what the shortcuts say of them. Any thread may call this."""
        columns, estimates = self.columns(names), {}
        wanted = [name for name in self.compiled if name in names]
        if self._forest is None or not wanted:
            points = balls.draw(columns, rows, first, count)
        else:
            points, sums = self._forest.sums(balls, columns, rows, first=first, count=count)
            for name in wanted:
                model = self._forest.models[name]
                estimates[name] = BoundedPrediction.of_trees(model, sums[name], first)
        for name, network in self._networks.items():
            if name in names and network.pays_at(count):
                link = network.structure.link
                estimates[name] = BoundedPrediction.near(link, *network.at_draws(points), first)
        return replace(points, predictions=estimates) if estimates else points

    def value(self, name: str, points: Draws, shared: bool, needed: Flags | None = None) -> Any:
        """Return one prediction at the points.

        If the points are `shared` with another reader, the model gets a copy, which it may change.
        Where a value is not `needed`, any other within the shortcut's bounds may stand for it.
        """
        source, estimate = self.sources[name], points.predictions.get(name)
        if estimate is None:
            return source.answer(points.copy(source.inputs) if shared else points)
        places, answers = np.empty(0, np.int64), None
        if estimate.bounds is not None:
            doubt = estimate.in_doubt()
            places = np.flatnonzero(doubt if needed is None else doubt & needed)
        if len(places):
            answers = source.answer(estimate.points_at(points, places, source.inputs))
        return estimate.completed(places, answers, self._answers[name].dtype)

    def bounds(self, balls: Balls, costly: bool) -> dict[str, Value]:
        """Bound each prediction over each ball. Trees and networks count only if `costly`."""
        bounds: dict[str, Value] = dict.fromkeys(self.sources, intervals.UNKNOWN)
        for name, linear in self._linear.items():
            bounds[name] = linear.bounds(balls, self.sources[name].inputs)
        if costly:
            bounds.update({name: model.bounds(balls) for name, model in self._networks.items()})
            bounds.update({} if self._forest is None else self._forest.bounds(balls))
        return bounds

    def linear_form(self, balls: Balls, name: str) -> Form:
        """Return a prediction as a plane in each ball, or else raise `NotLinear`."""
        if (linear := self._linear.get(name)) is None:
            raise NotLinear
        plane, _ = linear.plane(balls, self.sources[name].inputs)
        if linear.output == "prediction":
            return plane
        return Odds(plane) if linear.output == "probability" else Side(plane)

    def bounds_at(self, points: Draws) -> dict[str, Value]:
        """Bound each prediction at each point. The arrays have the shape (draws, balls)."""
        bounds: dict[str, Value] = dict.fromkeys(self.sources, intervals.UNKNOWN)
        for name, estimate in points.predictions.items():
            value = estimate.as_bounds()
            bounds[name] = type(value)(*(by_draw(field, points) for field in value))
        return bounds


def by_draw(values: Any, points: Draws) -> Any:
    """Arrange a value for each point so that arrays with one for each ball broadcast against it."""
    return values.reshape(-1, points.count).T if np.ndim(values) else values


def _spot_check_balls(sample: Balls) -> Balls:
    """Return each row twice: held at its own values, which may lie on a split, and as a ball."""
    rows = np.arange(len(sample))
    twice = sample.take(np.concatenate([rows, rows]))
    twice.free[:, : len(sample)] = False
    return twice
