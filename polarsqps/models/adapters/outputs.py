"""The links from a classifier's raw scores to whichever of its outputs is wanted."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps.simulation import links
from polarsqps.simulation.links import Link

# A "margin" is a binary classifier's `decision_function`, which only its wrappers ask for.
Output = Literal["prediction", "probability", "decision", "margin"]

RAW = links.monotone(np.asarray)


class Wanted(NamedTuple):
    """One output of a model. `treated` is the treated class's position among the `classes`."""

    output: Output
    treated: int = 1
    classes: Sequence[Any] = ()

    def of_two(
        self, probability: Link | None, second_wins: Link, margin: Link = RAW
    ) -> Link | None:
        """Return the link of a binary classifier.

        Args:
            probability: The link to the second class's probability, if the model gives one.
            second_wins: The link to whether the model predicts the second class.
            margin: The link to its `decision_function`.
        """
        if self.output == "margin":
            return margin
        if self.output == "probability":
            if probability is None or self.treated:
                return probability
            return links.then(probability, lambda second: 1 - second)
        if self.output == "prediction":
            return None
        return (second_wins if self.treated else links.negated(second_wins)).checked_by(probability)

    def of_many(
        self,
        probability: Callable[[int], Link] | None,
        *,
        squash: Callable[[Floats], Floats] = np.asarray,
        error: float = 0.0,
    ) -> Link | None:
        """Return the link of a classifier that predicts the class with the largest raw score.

        `probability` gives the link to one class's probability. `squash` and `error` are as in
        `links.largest`.
        """
        if self.output == "margin":
            return None
        if self.output == "probability":
            return probability and probability(self.treated)
        treated = self.treated if self.output == "decision" else None
        link = links.largest(self.classes, treated, squash=squash, error=error)
        return replace(link, probability=probability and probability(1))

    def of_logits(self, error: float, *, ties: bool) -> Link | None:
        """Return the link from a logit for each class.

        `ties` says that the model compares the probabilities, which rounding may make equal.
        """
        return self.of_many(lambda k: links.softmax(k, error), error=error if ties else 0.0)

    def of_log_odds(self, error: float, *, ties: bool) -> Link | None:
        """Return the link from the second class's log odds. `ties` is as in `of_logits`."""
        probability = links.monotone(links.expit, error=error)
        # Near a half, log odds change four times as fast as the probability.
        return self.of_two(probability, links.exceeds(0.0, 8 * error if ties else 0.0))
