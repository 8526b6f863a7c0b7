"""A model made of networks, matched to one table and bounded over its balls and at its draws."""

from __future__ import annotations

from contextlib import closing

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.threads import ahead
from polarsqps.simulation.draws.balls import Balls, Draws
from polarsqps.simulation.features import DOUBLE_ROUNDING, Feature, Preprocessing
from polarsqps.simulation.inputs.layout import Layout
from polarsqps.simulation.networks.layers import Network
from polarsqps.simulation.networks.planes import Inputs, Planes, planes
from polarsqps.simulation.screening.intervals import Value
from polarsqps.simulation.structure import Structure

# The most values in one of the arrays that hold a number for each ball and neuron.
CHUNK = 1 << 15
# The most balls, and values, for which the model's own steps make the fixed features at once.
TRANSFORM_ROWS, TRANSFORM_VALUES = 1 << 13, 1 << 21
# A feature that is no straight line is read at the ends of so many equal parts of a ball's axis.
PIECES = 16


class BoundedModel:
    """Bounds one model's prediction. It cannot give the prediction itself."""

    def __init__(self, structure: Structure, layout: Layout) -> None:
        self.structure = structure
        self._members = [_Member(*part, layout) for part in structure.parts]

    def bounds(self, balls: Balls) -> Value:
        """Bound the prediction over each ball."""
        low, high = np.concatenate([member.over_balls(balls) for member in self._members], axis=1)
        return self.structure.link.bounds(low, high)

    def pays_at(self, draws: int) -> bool:
        """Return whether bounds at so many draws of a ball cost far less than the model there."""
        return draws >= 2 * max(member.passes for member in self._members)

    def at_draws(self, points: Draws) -> tuple[Floats, Floats]:
        """Return the raw scores, (scores, points), and the most by which each may be wrong."""
        scores, errors = zip(*(member.at_draws(points) for member in self._members), strict=True)
        return np.vstack(scores), np.vstack(errors)


class _Member:
    """One network, and the way from the table's columns to its features."""

    def __init__(self, network: Network, source: Preprocessing, layout: Layout) -> None:
        every = range(len(source.features))
        if not source.can_follow(every, layout.scales):
            raise ValueError("A step before the network is not understood.")
        self._network, self._source = network, source
        self._features = [source.to_follow(position, layout.scales) for position in every]
        self._moving = np.flatnonzero([source.moves(k, layout.scales) for k in every])
        self._fixed = np.setdiff1d(every, self._moving).tolist()
        self._neurons = max(layer.width for layer in network.layers)
        # Roughly the passes through the network that tight bounds cost.
        self.passes = 4 + len(self._moving) * (len(network.layers) > 2) + 2 * network.width

    def over_balls(self, balls: Balls) -> tuple[Floats, Floats]:
        """Return the least and the greatest raw scores, each of shape (scores, balls)."""
        step = max(1, min(TRANSFORM_ROWS, TRANSFORM_VALUES // len(self._features)))

        def bound(start: int) -> Floats:
            inputs = self._inputs(balls, np.arange(start, min(start + step, len(balls))))
            return np.array(self._planes(inputs, tight=False).over_balls(inputs))

        with closing(ahead(bound, range(0, len(balls), step), 1)) as done:
            low, high = np.concatenate(list(done), axis=2)
        return low, high

    @np.errstate(all="ignore")
    def at_draws(self, points: Draws) -> tuple[Floats, Floats]:
        """Return the planes at the draws, and their errors there, each as (scores, points)."""
        rounding = np.empty((len(points.rows), len(self._moving)))
        inputs = self._inputs(points.balls, points.rows, rounding)
        centre, gradient, error = self._planes(inputs, tight=True)
        drawn = dict(zip(points.moving, points.values, strict=True))
        features = np.empty((len(self._moving), len(points.rows), points.count))
        for target, position in zip(features, self._moving, strict=True):
            feature = self._features[position]
            values = feature.values(drawn[feature.columns[0]]).reshape(target.shape)
            np.subtract(values, inputs.centre[:, position, None], out=target)
        scores = gradient @ features.swapaxes(0, 1) + centre[..., None]
        error = error + np.einsum("nkm,nm->nk", np.abs(gradient), rounding)
        return scores.swapaxes(0, 1).reshape(-1, len(points)), error.T.repeat(points.count, axis=1)

    def _planes(self, inputs: Inputs, *, tight: bool) -> Planes:
        """Return the planes, which are found for few enough balls at a time to stay in cache."""
        step = max(16, CHUNK // (self._neurons * self._network.width))
        chunks = (slice(at, at + step) for at in range(0, len(inputs.centre), step))
        centre, error, moving, slope = inputs
        found = [
            planes(self._network, Inputs(centre[own], error[own], moving, slope[own]), tight=tight)
            for own in chunks
        ]
        return Planes(*map(np.concatenate, zip(*found, strict=True)))

    @np.errstate(all="ignore")
    def _inputs(self, balls: Balls, rows: Indices, rounding: Floats | None = None) -> Inputs:
        """Describe the features over some of the balls.

        `rounding`, (rows, moving features), is set to the most by which the library's value of a
        feature may differ from ours.
        """
        balls = balls.take(rows)
        centre, error = np.zeros((2, len(self._features), len(rows)))
        centre[self._fixed] = self._source.fixed(balls, self._fixed)
        for position in self._fixed:
            if self._features[position].steps:
                low, high = self._features[position].enclose(centre[position])
                centre[position], error[position] = (low + high) / 2, high - low
        slope, axes = np.empty((len(self._moving), len(rows))), set()
        for place, position in enumerate(self._moving):
            feature = self._features[position]
            centre[position], slope[place], error[position], noise = _line(feature, balls)
            if rounding is not None:
                rounding[:, place] = noise
            if feature.columns in axes:  # the norm holds only if each feature has its own axis
                error[position] += np.abs(slope[place])
                slope[place] = 0
            axes.add(feature.columns)
        return Inputs(centre.T, error.T, self._moving, slope.T)


def _line(feature: Feature, balls: Balls) -> tuple[Floats, Floats, Floats, Floats]:
    """Return a feature's centre, slope and error along its axis of each ball, and its rounding.

    The feature never falls, so over each piece of the axis it lies between its values at the ends.
    """
    (name,) = feature.columns
    axis = balls.axes[name]
    straight = feature.is_straight and not balls.maps
    places = np.linspace(-1, 1, 2 if straight else PIECES + 1)[:, None]
    columns = balls.origins[axis] + places * (balls.radius(name) * balls.free[axis])
    if balls.maps:
        balls.maps[axis].map_back(columns.reshape(-1))
    low, high = feature.enclose(columns)
    rounding = 2 * (high - low).max(axis=0) + DOUBLE_ROUNDING * np.abs(high).max(axis=0)
    slope = (high[-1] - high[0]) / 2
    if straight:
        return (high[-1] + high[0]) / 2, slope, rounding, rounding
    under = (low[:-1] - slope * places[1:]).min(axis=0)
    over = (high[1:] - slope * places[:-1]).max(axis=0)
    return (over + under) / 2, slope, np.abs(over - under) / 2 + rounding, rounding
