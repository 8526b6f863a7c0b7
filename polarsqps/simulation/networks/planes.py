"""For each ball, a plane from which a network's output cannot stray far.

Each activation is replaced by a band around a straight line, which holds over the values that its
neuron can take in the ball. The network is then linear, but for one bounded error at each neuron.
This is the zonotope method of Singh, Gehr, Mirman, Püschel and Vechev (2018), with the ball's exact
norm in place of a box. The library's rounding is one more bounded error at each neuron.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps.simulation.networks.layers import DOUBLE_EPSILON, Dense, Network

# A library's activation is taken to be within so many roundings of the true one, for each unit of
# 1 + |input|. That allows for ONNX Runtime's polynomial approximations.
ACTIVATION_ROUNDINGS = 64


class Inputs(NamedTuple):
    """A network's d features over n balls.

    The m features at the positions `moving` are `centre + slope * u`, give or take `error`. Each
    feature's u is its own coordinate of a point in the unit ball. The other features are `centre`,
    give or take `error`.
    """

    centre: Floats  # (n, d)
    error: Floats  # (n, d)
    moving: Indices  # (m,)
    slope: Floats  # (n, m)


class Planes(NamedTuple):
    """Each output is `centre + gradient @ (x - Inputs.centre)`, give or take `error`.

    x holds the features that move, at any point of the ball.
    """

    centre: Floats  # (n, outputs)
    gradient: Floats  # (n, outputs, m)
    error: Floats  # (n, outputs)

    def over_balls(self, inputs: Inputs) -> tuple[Floats, Floats]:
        """Return the least and the greatest of each output, as (outputs, n) arrays."""
        along = self.gradient * inputs.slope[:, None]
        astray = _weighted(self.gradient, inputs.error[:, inputs.moving])
        reach = np.sqrt(np.einsum("nkm,nkm->nk", along, along)) + astray + self.error
        return (self.centre - reach).T, (self.centre + reach).T


@np.errstate(all="ignore")
def planes(network: Network, inputs: Inputs, *, tight: bool) -> Planes:
    """Return the planes of a network's outputs, which are NaN where a feature is.

    If `tight`, the neurons' ranges come from following each axis of the ball through the layers,
    which costs a pass for each axis. Otherwise those after the first layer come from intervals.
    """
    # The factor covers the rounding of the arithmetic here too.
    epsilon = 2 * network.epsilon + 8 * DOUBLE_EPSILON
    first = network.layers[0]
    weights = first.weights[inputs.moving]
    sizes, still = np.abs(inputs.centre) + inputs.error, inputs.error.copy()
    sizes[:, inputs.moving] += np.abs(inputs.slope)
    still[:, inputs.moving] = 0
    centre = inputs.centre @ first.weights + first.bias
    # The errors that enter before and after each activation, which the way back adds up.
    before = [(epsilon * first.roundings * sizes + still) @ first.sizes]
    before[0] += epsilon * first.roundings * first.bias_sizes
    after, slopes = [], []

    astray = before[0] + inputs.error[:, inputs.moving] @ np.abs(weights)
    reach = np.sqrt(np.square(inputs.slope) @ np.square(weights)) + astray
    axes = None  # (n, m, neurons): each neuron's slope along each axis of the unit ball
    for activation, layer in zip(network.activations, network.layers[1:], strict=True):
        slope, middle, width = activation.band(centre, reach)
        # No activation is larger than twice this.
        size = 1 + (np.abs(centre) + reach + np.abs(middle)).max(axis=1, keepdims=True)
        width += epsilon * ACTIVATION_ROUNDINGS * size
        slopes.append(slope)
        after.append(width)
        before.append(_rounding(layer, 2 * size, epsilon))
        centre = middle @ layer.weights + layer.bias
        if layer is network.layers[-1]:
            break
        if tight:
            axes = inputs.slope[:, :, None] * weights if axes is None else axes
            axes = _times(axes * slope[:, None], layer.weights)
            astray = (np.abs(slope) * astray + width) @ layer.sizes + before[-1]
            reach = np.sqrt(np.einsum("nmh,nmh->nh", axes, axes)) + astray
        else:
            reach = (np.abs(slope) * reach + width) @ layer.sizes + before[-1]

    outputs = np.eye(network.width)
    gradient = np.broadcast_to(outputs, (len(centre), *outputs.shape))
    if network.relative:  # errors that the logits share then cancel
        leader = centre.argmax(axis=1)
        gradient = gradient - outputs[leader][:, None]
        centre = centre - centre[np.arange(len(centre)), leader][:, None]
    error = _weighted(gradient, before.pop())
    for layer in reversed(network.layers[1:]):
        gradient = _times(gradient, layer.weights.T)
        error += _weighted(gradient, after.pop())
        gradient *= slopes.pop()[:, None]
        error += _weighted(gradient, before.pop())
    return Planes(centre, _times(gradient, weights.T), error)


def _rounding(layer: Dense, size: Floats, epsilon: float) -> Floats:
    """Bound a layer's rounding, whatever the order of its sums, for inputs of at most `size`."""
    share = epsilon * layer.roundings
    return np.asarray(size * (share * layer.sizes.sum(axis=0)) + share * layer.bias_sizes)


def _times(stack: Floats, matrix: Floats) -> Floats:
    """Multiply a stack of matrices by one matrix, in a single product."""
    balls, rows, columns = stack.shape
    return (stack.reshape(balls * rows, columns) @ matrix).reshape(balls, rows, matrix.shape[1])


def _weighted(gradient: Floats, errors: Floats) -> Floats:
    """Return the most that errors of these sizes, (n, neurons), can move each output."""
    return np.asarray(np.einsum("nkh,nh->nk", np.abs(gradient), errors))
