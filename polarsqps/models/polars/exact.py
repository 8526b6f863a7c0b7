"""`draws="exact"`: one linear inequality, scored in closed form."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.columns import floats
from polarsqps.models.polars.rule import Rule
from polarsqps.models.polars.syntax import POLARS_ERRORS, Syntax
from polarsqps.models.polars.translate import Translation
from polarsqps.models.predictions import Scorer
from polarsqps.simulation import halfspace
from polarsqps.simulation.balls import Balls
from polarsqps.simulation.halfspace import Form, NotLinear, Odds, Side
from polarsqps.simulation.layout import Layout
from polarsqps.simulation.linear import Plane
from polarsqps.simulation.loop import settle
from polarsqps.simulation.protocol import Evaluator, not_linear
from polarsqps.simulation.screening import Node


def score_exactly(
    evaluator: Evaluator, root: Node, leaves: Callable[[Any], Form], balls: Balls, scores: Floats
) -> None:
    """`leaves` gives every leaf but the moving inputs."""

    @cache
    def leaf(key: Any) -> Form:
        return (
            Plane(balls.centres[balls.axes[key]], {key: 1.0}) if key in balls.axes else leaves(key)
        )

    with np.errstate(all="ignore"):
        try:
            side = halfspace.form(root, leaf)
        except NotLinear:
            raise not_linear() from None
        if not isinstance(side, Side):
            raise not_linear()
        scores[:] = halfspace.share_above(side.plane, balls)
    settle(evaluator, balls, np.flatnonzero(np.isnan(scores)), scores)


class ExactRule(Rule):
    def __init__(
        self, expr: pl.Expr, syntax: Syntax, names: tuple[str, ...], layout: Layout, scorer: Scorer
    ) -> None:
        super().__init__(expr, syntax, names, layout, scorer)
        self.path = "closed form"
        self._tree = Translation(syntax, self.schema, self.moving)

    def screen(self, balls: Balls, scores: Floats, draws: int) -> list[tuple[Evaluator, Indices]]:
        try:
            score_exactly(self, self._tree.root, partial(self._leaf, balls), balls, scores)
        except POLARS_ERRORS:
            raise not_linear() from None
        return []

    def _leaf(self, balls: Balls, key: Any) -> Form:
        if isinstance(key, int):
            expr = self._tree.fixed[key]
            rows = pl.DataFrame() if expr.meta.is_literal() else balls.to_polars()
            return Plane(floats(rows.select(expr).to_series()), {})
        if key not in self._scorer.linear:
            raise NotLinear
        linear = self._scorer.linear[key]
        plane, _ = linear.plane(balls, self._scorer.scores[key].inputs)
        if linear.output == "prediction":
            return plane
        return Odds(plane) if linear.output == "probability" else Side(plane)
