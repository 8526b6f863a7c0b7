"""`draws="exact"`: the QPS of one linear inequality, in closed form."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.columns import floats
from polarsqps.models.predictions import Predictions
from polarsqps.models.rules.columns import RuleColumns
from polarsqps.models.rules.polars.rule import PolarsRule
from polarsqps.models.rules.polars.syntax import POLARS_ERRORS, Syntax
from polarsqps.models.rules.polars.translate import PolarsTranslation
from polarsqps.simulation.draws.balls import Balls
from polarsqps.simulation.loop import settle
from polarsqps.simulation.protocol import Evaluator, not_linear_error
from polarsqps.simulation.screening import halfspace
from polarsqps.simulation.screening.halfspace import Form, NotLinear, Odds, Side
from polarsqps.simulation.screening.linear import Plane
from polarsqps.simulation.screening.nodes import Node


def write_exact_qps(
    evaluator: Evaluator, root: Node, *, leaves: Callable[[Any], Form], balls: Balls, qps: Floats
) -> None:
    """Fill `qps`, of shape (balls,), with the share of each ball that satisfies the rule.

    `root` is the rule's screening tree, which must reduce to one linear inequality. `leaves` gives
    the linear form of each leaf other than the moving inputs. Where the share is not defined, the
    QPS is the evaluator's answer at the centre.
    """

    @cache
    def leaf(key: Any) -> Form:
        if key in balls.axes:
            return Plane(balls.centres[balls.axes[key]], {key: 1.0})
        return leaves(key)

    with np.errstate(all="ignore"):
        try:
            side = halfspace.form(root, leaf)
        except NotLinear:
            raise not_linear_error() from None
        if not isinstance(side, Side):
            raise not_linear_error()
        qps[:] = halfspace.share_above(side.plane, balls)
    settle(evaluator, balls, np.flatnonzero(np.isnan(qps)), qps)


class ExactRule(PolarsRule):
    """A polars rule that is one linear inequality, so that no row needs draws."""

    def __init__(
        self,
        expr: pl.Expr,
        syntax: Syntax,
        names: tuple[str, ...],
        *,
        columns: RuleColumns,
        predictions: Predictions,
        written: pl.Expr | None = None,
    ) -> None:
        super().__init__(
            expr, syntax, names, columns=columns, predictions=predictions, written=written
        )
        self.path = "closed form"
        self._translation = PolarsTranslation(syntax, self.schema, self.moving)

    def screen(self, balls: Balls, qps: Floats, draws: int) -> list[tuple[Evaluator, Indices]]:
        try:
            write_exact_qps(
                self,
                self._translation.root,
                leaves=partial(self._leaf, balls),
                balls=balls,
                qps=qps,
            )
        except POLARS_ERRORS:
            raise not_linear_error() from None
        return []

    def _leaf(self, balls: Balls, key: Any) -> Form:
        """Return the linear form of a fixed part (by its index) or a prediction (by its name)."""
        if isinstance(key, int):
            expr = self._translation.fixed[key]
            rows = pl.DataFrame() if expr.meta.is_literal() else self._columns.at_centres(balls)
            return Plane(floats(rows.select(expr).to_series()), {})
        if key not in self._predictions.linear:
            raise NotLinear
        linear = self._predictions.linear[key]
        plane, _ = linear.plane(balls, self._predictions.sources[key].inputs)
        if linear.output == "prediction":
            return plane
        return Odds(plane) if linear.output == "probability" else Side(plane)
