"""The functions that turn a model's raw scores into its prediction, and bounds on them.

A raw score is a sum of leaves, or an output of a network's last layer. Arrays of them have the
shape (scores, points).
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from polarsqps._utils.arrays import Floats
from polarsqps.simulation.screening import intervals
from polarsqps.simulation.screening.intervals import Range, Truth, Value

# The most by which a library's logistic or softmax function is taken to differ from ours, for
# each unit of 1 + |value|.
DOUBLE_ERROR = 1e-12
SINGLE_ERROR = 1e-5


@dataclass(frozen=True)
class Link:
    """The last stage of a model.

    Attributes:
        apply: Maps raw scores to predictions.
        enclose: Maps the least and the greatest raw scores to bounds on the library's prediction.
            It calls the prediction steady only where that is certain to be `apply`'s.
        exact: Whether `apply` gives the library's own bits.
        labels: The labels, if `apply` gives positions among them.
        probability: For a decision or a label, the link to the second class's probability, which
            makes a far sharper spot check.
        cutoff: For a decision that only compares one raw score with a number, that number.
    """

    apply: Callable[[Floats], NDArray[Any]]
    enclose: Callable[[Floats, Floats], Value]
    exact: bool
    labels: Sequence[Any] | None = None
    probability: Link | None = None
    cutoff: float | None = None

    def bounds(self, low: Floats, high: Floats) -> Value:
        """Bound the prediction. Nothing is known where a raw score's bound is not finite."""
        known = np.isfinite(high - low).all(axis=0)
        with np.errstate(all="ignore"):
            if known.all():
                return self.enclose(low, high)
            value = self.enclose(np.where(known, low, 0.0), np.where(known, high, 0.0))
        if isinstance(value, Truth):
            return Truth(*(field & known for field in value))
        least, most = (np.where(known, end, np.nan) for end in value[:2])
        return Range(least, most, value.steady & known)

    def checked_by(self, probability: Link | None) -> Link:
        return replace(self, probability=probability)


def monotone(
    function: Callable[..., NDArray[Any]], *, against: Collection[int] = (), error: float = 0.0
) -> Link:
    """Return the link that passes each raw score to `function`, as an argument of its own.

    The function moves one way with the scores whose positions are in
    `against`, and the opposite way with the others. The library's number differs from the
    function's by at most `error` times 1 + |value|.
    """

    def enclose(low: Floats, high: Floats) -> Value:
        ends = [(high[k], low[k]) if k in against else (low[k], high[k]) for k in range(len(low))]
        corners = [function(*corner) for corner in zip(*ends, strict=True)]
        least, most = np.minimum(*corners), np.maximum(*corners)
        # A function is monotone only up to its rounding.
        rounding = intervals.SINGLE if least.dtype == np.float32 else intervals.DOUBLE
        return _widened(least.astype(np.float64), most.astype(np.float64), error + rounding)

    return Link(lambda scores: function(*scores), enclose, exact=not error)


def exceeds(cutoff: float, error: float = 0.0) -> Link:
    """Return the decision that the only raw score is above a cutoff.

    Within `error` of the cutoff, the library may decide either way.
    """

    def enclose(low: Floats, high: Floats) -> Value:
        yes, no = low[0] > cutoff + error, high[0] <= cutoff - error
        return Truth(yes, no, np.True_, yes | no)

    return Link(lambda scores: scores[0] > cutoff, enclose, exact=not error, cutoff=cutoff)


def _widened(low: Floats, high: Floats, error: float) -> Range:
    # The slack is NaN, as both ends must then be, unless they are finite.
    slack = error * (1 + np.maximum(np.abs(low), np.abs(high))) + (high - low) * 0.0
    return Range(low - slack, high + slack, np.False_)


def then(link: Link, function: Callable[[Any], NDArray[Any]], *, error: float = 0.0) -> Link:
    """Return the link that applies a monotone function to another link's number."""
    outer = monotone(function, error=error)

    def enclose(low: Floats, high: Floats) -> Value:
        inner = intervals.as_range(link.enclose(low, high))
        return outer.bounds(inner.low[None], inner.high[None])

    return Link(lambda scores: function(link.apply(scores)), enclose, link.exact and outer.exact)


def shifted(link: Link, shifts: Sequence[float]) -> Link:
    """Return the link that first adds a constant to each raw score."""
    if not any(shifts):
        return link
    column = np.array(shifts)[:, None]
    return replace(
        link,
        apply=lambda scores: link.apply(scores + column),
        enclose=lambda low, high: link.enclose(low + column, high + column),
        probability=link.probability and shifted(link.probability, shifts),
        cutoff=-shifts[0] if link.cutoff == 0 else None,
    )


def mean(links: Sequence[Link], widths: Sequence[int]) -> Link:
    """Return the mean of several links' numbers. Each takes the next `widths` raw scores."""
    stops = np.cumsum(widths)
    shares = [slice(stop - width, stop) for stop, width in zip(stops, widths, strict=True)]
    members = list(zip(links, shares, strict=True))

    def apply(scores: Floats) -> Floats:
        return np.asarray(np.mean([link.apply(scores[own]) for link, own in members], axis=0))

    def enclose(low: Floats, high: Floats) -> Value:
        ranges = [link.enclose(low[own], high[own])[:2] for link, own in members]
        least, most = np.mean(ranges, axis=0)
        return _widened(least, most, DOUBLE_ERROR)

    return Link(apply, enclose, exact=False)


def above(link: Link, cutoff: float, *, or_equal: bool = False) -> Link:
    """Return the decision that a link's number is above a cutoff."""
    point = Range(np.float64(cutoff), np.float64(cutoff), np.True_)
    compare = np.greater_equal if or_equal else np.greater

    def enclose(low: Floats, high: Floats) -> Value:
        number = intervals.as_range(link.enclose(low, high))
        if or_equal:
            return intervals.negation(intervals.less(number, point))
        return intervals.less(point, number)

    return Link(lambda scores: compare(link.apply(scores), cutoff), enclose, link.exact)


def negated(link: Link) -> Link:
    """Return the opposite of a decision."""

    def enclose(low: Floats, high: Floats) -> Value:
        return intervals.negation(intervals.as_truth(link.enclose(low, high)))

    return replace(link, apply=lambda scores: ~link.apply(scores), enclose=enclose)


def largest(
    classes: Sequence[Any],
    treated: int | None,
    *,
    squash: Callable[[Floats], Floats] = np.asarray,
    error: float = 0.0,
) -> Link:
    """Return the link to the class whose raw score is largest, or to whether that is `treated`.

    The library compares the scores after `squash`, which never falls, and a tie goes to the first
    class. Scores that lie within `error` times 1 + |score| of each other may count as a tie.
    """

    def apply(scores: Floats) -> NDArray[Any]:
        scores = squash(scores)
        best, winner = scores[0], np.zeros(scores.shape[1], np.int32)
        for position, rival in enumerate(scores[1:], 1):  # argmax is slow along a short axis
            np.maximum(winner, (rival > best) * np.int32(position), out=winner)
            best = np.maximum(best, rival)
        return winner if treated is None else np.asarray(winner == treated)

    def enclose(low: Floats, high: Floats) -> Value:
        best = squash(low).max(axis=0)
        rivals = squash(high) >= best - (error + DOUBLE_ERROR) * (1 + np.abs(best))
        alone = rivals.sum(axis=0) == 1
        if treated is None:
            return intervals.UNKNOWN._replace(steady=alone)
        yes, no = alone & rivals[treated], ~rivals[treated]
        return Truth(yes, no, np.True_, yes | no)

    return Link(apply, enclose, exact=not error, labels=classes if treated is None else None)


def softmax(position: int, error: float) -> Link:
    """Return the link from each class's logit to the probability of one class."""

    def probability(*logits: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.asarray(1 / sum(np.exp(logit - logits[position]) for logit in logits))

    return monotone(probability, against=(position,), error=error)


def expit(log_odds: Floats) -> Floats:
    """Apply the logistic function. SciPy's is not vectorised, and takes over twice as long."""
    with np.errstate(over="ignore"):
        return 1 / (1 + np.exp(-log_odds))
