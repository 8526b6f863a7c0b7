"""Find each fitted model's shortcut, and keep it only if it passes a spot check."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from polarsqps._utils.errors import QPSError, warn
from polarsqps.models.bounded_prediction import Estimate
from polarsqps.models.fitted import FittedPrediction
from polarsqps.simulation.draws.balls import Balls, Draws
from polarsqps.simulation.links import Link
from polarsqps.simulation.networks.bounded import BoundedModel
from polarsqps.simulation.networks.layers import Network
from polarsqps.simulation.screening.linear import Linear
from polarsqps.simulation.structure import Structure

if TYPE_CHECKING:
    from polarsqps.simulation.trees.forest import Forest

_IN_DOUBT = "then the model's own predict on the draws in doubt"


@dataclass
class Shortcuts:
    """The shortcuts by the names of their predictions, and how the summary describes each."""

    linear: dict[str, Linear] = field(default_factory=dict)
    networks: dict[str, BoundedModel] = field(default_factory=dict)
    forest: Forest | None = None
    paths: dict[str, str] = field(default_factory=dict)


def find_shortcuts(
    sources: Mapping[str, FittedPrediction],
    spots: Balls,
    draws: int,
    answers: Mapping[str, NDArray[Any]],
) -> Shortcuts:
    """Return the shortcuts that give each model's `answers` at the first `draws` of `spots`."""
    check = _SpotCheck(sources, spots, draws, answers, Shortcuts())
    ensembles = {}
    for name, source in sources.items():
        structure = _read_structure(source)
        if isinstance(structure, Linear):
            check.adopt_linear(name, structure)
        elif structure is not None and isinstance(structure.parts[0].body, Network):
            with _or_plain_path():
                check.adopt_network(name, structure)
        elif structure is not None:
            ensembles[name] = structure
    if ensembles:
        with _or_plain_path():
            check.adopt_trees(ensembles)
    for name in check.failed:
        check.found.paths[name] = "the model's own predict, after a failed spot check"
        warn(
            "A shortcut disagreed with the model's own answers in a spot check, so every draw goes "
            "through the model. The scores are right, only slower to get."
        )
    return check.found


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


@dataclass
class _SpotCheck:
    sources: Mapping[str, FittedPrediction]
    spots: Balls
    draws: int
    answers: Mapping[str, NDArray[Any]]
    found: Shortcuts
    failed: list[str] = field(default_factory=list)

    def adopt_linear(self, name: str, linear: Linear) -> None:
        if linear.explains(self._points(name), self.sources[name].inputs, self.answers[name]):
            self.found.linear[name] = linear
            self.found.paths[name] = "linear screening, then the model's own predict"
        else:
            self.failed.append(name)

    def adopt_network(self, name: str, structure: Structure) -> None:
        model = BoundedModel(structure, self.spots.layout)
        scores, error = model.at_draws(self._points(name))
        if self._passes(name, structure.link, lambda link: Estimate.near(link, scores, error, 0)):
            self.found.networks[name] = model
            self.found.paths[name] = f"affine bounds, {_IN_DOUBT}"

    def adopt_trees(self, structures: Mapping[str, Structure]) -> None:
        from polarsqps.simulation.trees.compiled_model import CompiledModel
        from polarsqps.simulation.trees.forest import Forest  # which imports numba

        layout, models = self.spots.layout, {}
        for name, structure in structures.items():
            with _or_plain_path():
                models[name] = CompiledModel.of(structure, layout)
        if not models:
            return
        forest = Forest(models, layout)
        _, sums = forest.sums(
            self.spots, (), np.arange(len(self.spots)), 0, self.draws, precise=True
        )
        verified = {
            name: model
            for name, model in models.items()
            if self._passes(
                name, model.structure.link, partial(Estimate.of_trees, model, sums[name], 0)
            )
        }
        if verified:
            self.found.forest = forest if len(verified) == len(models) else Forest(verified, layout)
        for name, model in verified.items():
            self.found.paths[name] = "compiled trees" + ("" if model.is_exact else f", {_IN_DOUBT}")

    def _points(self, name: str) -> Draws:
        return self.spots.draw(self.sources[name].inputs, np.arange(len(self.spots)), 0, self.draws)

    def _passes(self, name: str, link: Link, estimate: Callable[[Link], Estimate]) -> bool:
        """Return whether the estimates through a link hold the model's answers, and note if not."""
        agrees = estimate(link).holds(self.answers[name])
        # Decisions can agree by chance, so the probabilities behind them are compared too.
        if agrees and link.probability is not None:
            probabilities = self.sources[name].probabilities(self._points(name))
            agrees = estimate(link.probability).holds(probabilities[:, 1])
        if not agrees:
            self.failed.append(name)
        return agrees
