"""The quasi propensity score of one linear inequality, in closed form.

`form` reduces a rule to "a linear function is above zero", and `share_above` gives the share of
each ball's volume where that holds. Each function here is a plane: a `LinearForm` whose variables
are the offsets from a ball's centre, so that its constant is the value there.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainc, logit

from polarsqps._utils.arrays import Floats
from polarsqps.simulation.draws.balls import Balls
from polarsqps.simulation.screening.linear_forms import LinearForm, NotLinear, combine
from polarsqps.simulation.screening.nodes import Node


class Odds(NamedTuple):
    """A probability whose log odds are linear."""

    plane: LinearForm


class Side(NamedTuple):
    """A decision that is true where the plane is above zero."""

    plane: LinearForm


Form = LinearForm | Odds | Side


def form(node: Node, leaves: Callable[[Any], Form]) -> Form:
    """Reduce a rule, or a part of it, to a linear form, or else raise `NotLinear`.

    `leaves` gives the form of each leaf from its key.
    """
    if node.op == "leaf":
        return leaves(node.constants[0])
    args = [form(arg, leaves) for arg in node.args]
    match node.op, args:
        case "integers" | "trunc" | "truth", [Side() as side]:
            return side
        case "single", [only]:
            return only
        case "not", [Side(plane)]:
            return Side(plane.times(-1))
        case ">" | ">=", [larger, smaller]:
            return _difference(larger, smaller)
        case "<" | "<=", [smaller, larger]:
            return _difference(larger, smaller)
    planes = [arg for arg in args if isinstance(arg, LinearForm)]
    if len(planes) < len(args):
        raise NotLinear
    return combine(node.op, planes)


def _difference(larger: Form, smaller: Form) -> Side:
    """Return the decision `larger > smaller`. Probabilities are compared by their log odds."""
    if isinstance(larger, Odds) or isinstance(smaller, Odds):
        larger, smaller = _log_odds(larger), _log_odds(smaller)
    if not isinstance(larger, LinearForm) or not isinstance(smaller, LinearForm):
        raise NotLinear
    return Side(combine("-", [larger, smaller]))


def _log_odds(value: Form) -> LinearForm:
    """Return the log odds of a logistic probability, or of a cutoff that no draw changes."""
    if isinstance(value, Odds):
        return value.plane
    if isinstance(value, Side) or value.weights:
        raise NotLinear
    return LinearForm(logit(np.clip(value.constant, 0, 1)), {})


def share_above(plane: LinearForm, balls: Balls) -> Floats:
    """Return the share of each ball where the plane is above zero.

    The share is NaN where the plane is flat or undefined. Otherwise it is a Beta probability,
    because one coordinate of a uniform point in the unit ball of p dimensions has the distribution
    Beta((p + 1)/2, (p + 1)/2) on [-1, 1].
    """
    reach = plane.reach(balls)
    distance = np.where(reach > 0, plane.constant / reach, np.nan)
    shares = np.where(np.isnan(distance), np.nan, distance > 0)
    near = np.abs(distance) < 1
    shape = (balls.free[:, near].sum(axis=0) + 1) / 2
    # With many inputs a sliver rounds to 0 or 1, though its row is one that the estimator keeps.
    inner = betainc(shape, shape, (1 + distance[near]) / 2)
    shares[near] = np.clip(inner, np.finfo(float).tiny, np.nextafter(1, 0))
    return shares
