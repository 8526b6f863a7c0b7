"""The quasi propensity score of one linear inequality, in closed form.

`form` reduces a rule to "a linear function is above zero", and `share_above` gives the share of
each ball's volume where that holds.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.simulation.draws.balls import Balls
from polarsqps.simulation.screening.linear import Plane
from polarsqps.simulation.screening.nodes import Node


class Odds(NamedTuple):
    """A probability whose log odds are linear."""

    plane: Plane


class Side(NamedTuple):
    """A decision that is true where the plane is above zero."""

    plane: Plane


Form = Plane | Odds | Side


class NotLinear(Exception):
    """The rule is not one linear inequality."""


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
            return Side(_scaled(plane, -1))
        case ">" | ">=", [larger, smaller]:
            return _difference(larger, smaller)
        case "<" | "<=", [smaller, larger]:
            return _difference(larger, smaller)
    planes = [arg for arg in args if isinstance(arg, Plane)]
    if len(planes) < len(args):
        raise NotLinear
    return _arithmetic(node.op, planes)


def _arithmetic(op: str, planes: list[Plane]) -> Plane:
    """Apply an operation to planes, provided that the result is a plane too."""
    match op, planes:
        case "+", _:
            return _sum(planes)
        case "sum", _:
            return _sum([_zero_if_missing(plane) for plane in planes])
        case "mean", _:
            present = sum(~np.isnan(plane.centre) for plane in planes)
            return _scaled(_arithmetic("sum", planes), np.divide(1.0, present))
        case "-", [a, b]:
            return _sum([a, _scaled(b, -1)])
        case "negate", [a]:
            return _scaled(a, -1)
        case "*", [a, b] if not (a.slopes and b.slopes):
            return _scaled(a, b.centre) if a.slopes else _scaled(b, a.centre)
        case "/", [a, b] if not b.slopes:
            return _scaled(a, np.divide(1.0, b.centre))
        case "when", [condition, a, b] if not condition.slopes:
            chosen = condition.centre > 0
            slopes = {
                name: np.where(chosen, a.slopes.get(name, 0.0), b.slopes.get(name, 0.0))
                for name in {**a.slopes, **b.slopes}
            }
            return Plane(np.where(chosen, a.centre, b.centre), slopes)
    raise NotLinear


def _difference(larger: Form, smaller: Form) -> Side:
    """Return the decision `larger > smaller`. Probabilities are compared by their log odds."""
    if isinstance(larger, Odds) or isinstance(smaller, Odds):
        larger, smaller = _log_odds(larger), _log_odds(smaller)
    if not isinstance(larger, Plane) or not isinstance(smaller, Plane):
        raise NotLinear
    return Side(_sum([larger, _scaled(smaller, -1)]))


def _log_odds(value: Form) -> Plane:
    """Return the log odds of a logistic probability, or of a cutoff that no draw changes."""
    from scipy.special import logit

    if isinstance(value, Odds):
        return value.plane
    if isinstance(value, Side) or value.slopes:
        raise NotLinear
    return Plane(logit(np.clip(value.centre, 0, 1)), {})


def _scaled(plane: Plane, factor: Any) -> Plane:
    return Plane(plane.centre * factor, {name: s * factor for name, s in plane.slopes.items()})


def _sum(planes: list[Plane]) -> Plane:
    slopes: dict[str, Any] = {}
    for plane in planes:
        for name, slope in plane.slopes.items():
            slopes[name] = slopes.get(name, 0.0) + slope
    return Plane(sum(plane.centre for plane in planes), slopes)


def _zero_if_missing(plane: Plane) -> Plane:
    missing = np.isnan(plane.centre)
    slopes = {name: np.where(missing, 0.0, slope) for name, slope in plane.slopes.items()}
    return Plane(np.where(missing, 0.0, plane.centre), slopes)


def share_above(plane: Plane, balls: Balls) -> Floats:
    """Return the share of each ball where the plane is above zero.

    The share is NaN where the plane is flat or undefined. Otherwise it is a Beta probability,
    because one coordinate of a uniform point in the unit ball of p dimensions is Beta((p + 1)/2, (p
    + 1)/2) on [-1, 1].
    """
    from scipy.special import betainc

    reach = plane.reach(balls)
    distance = np.where(reach > 0, plane.centre / reach, np.nan)
    shares = np.where(np.isnan(distance), np.nan, distance > 0)
    near = np.abs(distance) < 1
    shape = (balls.free[:, near].sum(axis=0) + 1) / 2
    # With many inputs a sliver rounds to 0 or 1, though its row is one that the estimator keeps.
    inner = betainc(shape, shape, (1 + distance[near]) / 2)
    shares[near] = np.clip(inner, np.finfo(float).tiny, np.nextafter(1, 0))
    return shares
