"""Scores that a written rule gets with no draws: from its bounds, or in closed form."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.checks import holds_numbers
from polarsqps._utils.columns import floats
from polarsqps.simulation import loop
from polarsqps.simulation.draws.balls import Balls
from polarsqps.simulation.protocol import Evaluator, not_linear_error
from polarsqps.simulation.screening import halfspace
from polarsqps.simulation.screening.intervals import Truth, Value
from polarsqps.simulation.screening.linear_forms import LinearForm, NotLinear
from polarsqps.simulation.screening.nodes import RuleTree


def settle_by_bounds(evaluator: Evaluator, bounds: Value, balls: Balls, qps: Floats) -> Indices:
    """Write into `qps` the scores of the balls in which `bounds` is steady. Return the others."""
    steady = ask_at_centre = np.broadcast_to(bounds.steady, len(balls))
    # For a model of arms, even True and False are labels.
    if isinstance(bounds, Truth) and evaluator.condition() is not None and qps.ndim == 1:
        qps[:] = bounds.yes
        ask_at_centre = steady & ~(bounds.yes | bounds.no)
    loop.settle(evaluator, balls, np.flatnonzero(ask_at_centre), qps)
    return np.flatnonzero(~steady)


def settle_exactly(
    evaluator: Evaluator,
    tree: RuleTree,
    balls: Balls,
    qps: Floats,
    predictions: Callable[[str], halfspace.Form] | None = None,
) -> None:
    """Write into `qps` the share of each ball that satisfies a rule of one linear inequality.

    `predictions` gives the linear form of a prediction from its name. Where the share is not
    defined, the QPS is the evaluator's answer at the centre.
    """
    fixed_values = tree.fixed_values(balls)

    @cache
    def leaf(key: Any) -> halfspace.Form:
        if key in balls.axes:
            return LinearForm(balls.centres[balls.axes[key]], {key: 1.0})
        if isinstance(key, str) and predictions is not None:
            return predictions(key)
        if (values := fixed_values(key)) is None or not holds_numbers(values.dtype):
            raise NotLinear
        return LinearForm(floats(values), {})

    with np.errstate(all="ignore"):
        try:
            side = halfspace.form(tree.root, leaf)
        except NotLinear:
            raise not_linear_error() from None
        if not isinstance(side, halfspace.Side):
            raise not_linear_error()
        qps[:] = halfspace.share_above(side.plane, balls)
    loop.settle(evaluator, balls, np.flatnonzero(np.isnan(qps)), qps)
