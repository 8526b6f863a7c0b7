"""Find each fitted model's shortcut, and keep it only if it passes a spot check."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np

from polarsqps._utils.errors import QPSError, warn
from polarsqps.models.bounded_prediction import BoundedPrediction
from polarsqps.models.fitted import FittedPrediction
from polarsqps.simulation.draws.balls import Balls, Draws
from polarsqps.simulation.links import Link
from polarsqps.simulation.networks.bounded import BoundedModel
from polarsqps.simulation.networks.layers import Network
from polarsqps.simulation.screening.linear import Linear
from polarsqps.simulation.structure import Structure
from polarsqps.simulation.trees.compiled_model import CompiledModel
from polarsqps.simulation.trees.forest import Forest

# Draws for each row of the sample on which a shortcut is compared with the model.
SPOT_DRAWS = 2
_FAILED = "the model's own predict, after a failed spot check"
_IN_DOUBT = "then the model's own predict on the draws in doubt"


class Shortcuts:
    """The shortcuts that give each model's `answers` at the first `SPOT_DRAWS` draws of `spots`.

    Attributes:
        linear, networks: The linear models and the networks, by the names of their predictions.
        forest: All the models of trees, if there are any.
        paths: How the summary describes each prediction that has a shortcut, or has lost it.
    """

    def __init__(
        self, sources: Mapping[str, FittedPrediction], spots: Balls, answers: Mapping[str, Any]
    ) -> None:
        self._sources, self._spots, self._answers = sources, spots, answers
        self.linear: dict[str, Linear] = {}
        self.networks: dict[str, BoundedModel] = {}
        self.forest: Forest | None = None
        self.paths: dict[str, str] = {}
        ensembles = {}
        for name, source in sources.items():
            structure = _read_structure(source)
            if isinstance(structure, Linear):
                self._adopt_linear(name, structure)
            elif structure is not None and isinstance(structure.parts[0].body, Network):
                with _or_plain_path():
                    self._adopt_network(name, structure)
            elif structure is not None:
                ensembles[name] = structure
        if ensembles:
            with _or_plain_path():
                self._adopt_trees(ensembles)
        if _FAILED in self.paths.values():
            warn(
                "A shortcut disagreed with the model's own answers in a spot check, so every draw "
                "goes through the model. The scores are right, only slower to get."
            )

    def _adopt_linear(self, name: str, linear: Linear) -> None:
        if linear.explains(self._points(name), self._sources[name].inputs, self._answers[name]):
            self.linear[name] = linear
            self.paths[name] = "linear screening, then the model's own predict"
        else:
            self.paths[name] = _FAILED

    def _adopt_network(self, name: str, structure: Structure) -> None:
        model = BoundedModel(structure, self._spots.layout)
        scores, error = model.at_draws(self._points(name))
        if self._passes(
            name, structure.link, lambda link: BoundedPrediction.near(link, scores, error, 0)
        ):
            self.networks[name] = model
            self.paths[name] = f"affine bounds, {_IN_DOUBT}"

    def _adopt_trees(self, structures: Mapping[str, Structure]) -> None:
        layout, models = self._spots.layout, {}
        for name, structure in structures.items():
            with _or_plain_path():
                models[name] = CompiledModel.of(structure, layout)
        if not models:
            return
        forest = Forest(models, layout)
        _, sums = forest.sums(
            self._spots, (), np.arange(len(self._spots)), 0, SPOT_DRAWS, precise=True
        )
        verified = {
            name: model
            for name, model in models.items()
            if self._passes(
                name,
                model.structure.link,
                partial(BoundedPrediction.of_trees, model, sums[name], 0),
            )
        }
        if verified:
            self.forest = forest if len(verified) == len(models) else Forest(verified, layout)
        for name, model in verified.items():
            self.paths[name] = "compiled trees" + ("" if model.is_exact else f", {_IN_DOUBT}")

    def _points(self, name: str) -> Draws:
        return self._spots.draw(
            self._sources[name].inputs, np.arange(len(self._spots)), 0, SPOT_DRAWS
        )

    def _passes(self, name: str, link: Link, estimate: Callable[[Link], BoundedPrediction]) -> bool:
        """Return whether the estimates through a link hold the model's answers, and note if not."""
        agrees = estimate(link).holds(self._answers[name])
        # Decisions can agree by chance, so the probabilities behind them are compared too.
        if agrees and link.probability is not None:
            probabilities = self._sources[name].probabilities(self._points(name))
            agrees = estimate(link.probability).holds(probabilities[:, 1])
        if not agrees:
            self.paths[name] = _FAILED
        return agrees


@contextmanager
def _or_plain_path() -> Iterator[None]:
    """Give up a shortcut that fails, since each rests on private parts of other libraries."""
    try:
        yield
    except QPSError:
        raise
    except Exception:
        return


def _read_structure(source: FittedPrediction) -> Structure | Linear | None:
    try:
        return source.predictor.structure(source.output, source.treat)
    except Exception:
        return None  # it reads private parts of the library, which another release may lack
