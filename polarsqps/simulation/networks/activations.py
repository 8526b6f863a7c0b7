"""Activation functions, and a band around a straight line that holds each on an interval."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from polarsqps._utils.arrays import Floats
from polarsqps.simulation.links import expit


class Band(NamedTuple):
    """Within `reach` of `centre`, f(x) is `middle + slope * (x - centre)`, give or take `width`."""

    slope: Floats
    middle: Floats
    width: Floats


class Activation(NamedTuple):
    """A continuous function that is smooth but for its `kinks`, and no steeper than about one.

    `curvature` holds bounds on its second derivative, below and above zero. `rising` says that it
    never falls. `error` is the most by which a library departs from it, rounding aside.
    """

    function: Callable[[Floats], Floats]
    kinks: tuple[float, ...] = ()
    curvature: tuple[float, float] = (0.0, 0.0)
    rising: bool = True
    error: float = 0.0

    def band(self, centre: Floats, reach: Floats) -> Band:
        """Return the band around the chord between the two ends of each interval."""
        low, high = centre - reach, centre + reach
        start, stop = self.function(low), self.function(high)
        rise = stop - start
        slope = rise / np.maximum(high - low, 1e-300)
        # The least and the greatest gap between the function and its chord.
        under: Any = 0.0
        over: Any = 0.0
        for kink in self.kinks:
            place = np.minimum(np.maximum(low, kink), high)
            gap = self.function(place) - start - slope * (place - low)
            under, over = np.minimum(under, gap), np.maximum(over, gap)
        if any(self.curvature):
            sag = reach * reach / 2
            under, over = under - self.curvature[1] * sag, over - self.curvature[0] * sag
            if self.rising:
                under, over = np.maximum(under, -rise), np.minimum(over, rise)
        return Band(slope, (start + stop + over + under) / 2, (over - under) / 2 + self.error)


def clamp(least: float, most: float) -> Activation:
    return Activation(lambda x: np.clip(x, least, most), kinks=(least, most))


def leaky_relu(slope: float) -> Activation:
    if abs(slope) > 1:
        raise ValueError("The activation is too steep for the margin that is left for rounding.")
    return Activation(lambda x: np.maximum(x, slope * x), kinks=(0.0,), rising=slope >= 0)


def elu(alpha: float, scale: float = 1.0) -> Activation:
    if not 0 <= alpha <= 2:
        raise ValueError("The activation is too steep for the margin that is left for rounding.")

    def function(x: Floats) -> Floats:
        return scale * (np.maximum(x, 0) + alpha * np.expm1(np.minimum(x, 0)))

    return Activation(function, kinks=(0.0,), curvature=(0.0, scale * alpha))


def _gelu(x: Floats) -> Floats:
    return np.asarray(x * ndtr(x))


def _gelu_by_tanh(x: Floats) -> Floats:
    return np.asarray(x * (1 + np.tanh(np.sqrt(2 / np.pi) * x * (1 + 0.044715 * x * x))) / 2)


RELU = Activation(lambda x: np.maximum(x, 0), kinks=(0.0,))
TANH = Activation(np.tanh, curvature=(-0.77, 0.77))
SIGMOID = Activation(expit, curvature=(-0.0963, 0.0963))
# PyTorch takes it to be the identity above 20.
SOFTPLUS = Activation(lambda x: np.logaddexp(x, 0), curvature=(0.0, 0.25), error=3e-9)
SELU = elu(1.6732632423543772, 1.0507009873554805)
SILU = Activation(lambda x: x * expit(x), curvature=(-0.037, 0.5), rising=False)
GELU = Activation(_gelu, curvature=(-0.11, 0.8), rising=False)
GELU_BY_TANH = Activation(_gelu_by_tanh, curvature=(-0.11, 0.8), rising=False)
