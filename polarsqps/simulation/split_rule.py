"""A yes/no rule as "and" and "or" over its conditions, which is how a large table is scored.

Most conditions compare a weighted sum with zero. For those, two passes over a column show which
balls lie on one side, and a compiled loop counts the draws of the others without making them into a
frame. Both leave a margin for error, and whatever falls within it goes to the rule's own engine. So
the scores are exactly those that the engine would give.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import replace
from functools import cache, reduce
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps._utils.columns import floats, stretches
from polarsqps.simulation import loop
from polarsqps.simulation.answers import tally
from polarsqps.simulation.draws.balls import Balls
from polarsqps.simulation.draws.quantiles import QuantileMap
from polarsqps.simulation.inputs.layout import Layout
from polarsqps.simulation.protocol import Evaluator
from polarsqps.simulation.screening import counting, intervals, nodes
from polarsqps.simulation.screening.counting import AND, OR, NearDraws, Planes
from polarsqps.simulation.screening.intervals import Range, Value
from polarsqps.simulation.screening.linear_forms import NotLinear, RoundedSum, rounded_sum
from polarsqps.simulation.screening.nodes import Leaves, Node, RuleTree
from polarsqps.simulation.screening.rank_tables import Line, Lines, Reach

# Rows that are settled at once: few enough to stay in cache, enough to hide the cost of a call.
SETTLED_ROWS = 1 << 17
# One bound on rounding serves all of those rows, unless it is above this share of a ball's reach.
SHARED_ERROR = 1 / 64
# The draws that need the engine are gathered until there are so many.
GATHERED_DRAWS = 1 << 16
# The types whose own arithmetic is within a linear form's bound on its error.
_INTEGERS = (pl.Int64, pl.Int32, pl.Int16, pl.Int8, pl.UInt32, pl.UInt16, pl.UInt8)
_PLAIN_TYPES = (pl.Float64, pl.Float32, *_INTEGERS)


class Verdicts(NamedTuple):
    """The rows whose answer is certain, at the row itself and at every draw."""

    yes: Flags
    no: Flags

    def in_doubt(self) -> Indices:
        """Return the rows that have no verdict."""
        return np.flatnonzero(self.yes == self.no)


class SplitRule:
    """A rule's conditions, and a program that joins them.

    The program is in postfix order. A step is the position of a condition, `AND` or `OR`. A
    condition that is a `RoundedSum` holds where the form is above zero, and nothing is claimed of
    it near zero. Any other is left to interval arithmetic.
    """

    def __init__(self, evaluator: Evaluator, tree: RuleTree, layout: Layout) -> None:
        self._evaluator, self._tree, self._layout = evaluator, tree, layout
        self._conditions: list[RoundedSum | Node] = []
        self._program = np.array(self._steps(tree.root, negated=False))
        self._lines, self._reach = cache(Lines), cache(Reach)

    @classmethod
    def of(cls, evaluator: Evaluator, layout: Layout) -> SplitRule | None:
        """Return the evaluator's rule split into conditions, unless it needs the usual path."""
        if layout.response.kind != "probability" or not layout.scales:
            return None
        if (tree := evaluator.condition()) is None:
            return None
        rule = cls(evaluator, tree, layout)
        return rule if all(map(rule._is_usable, rule._conditions)) else None

    def _steps(self, node: Node, negated: bool) -> list[int]:
        """Add a part's conditions, and return its program. Negations move in to the conditions."""
        if node.op == "not":
            return self._steps(node.args[0], not negated)
        if node.op in ("and", "or") and node.args:
            join = AND if (node.op == "and") != negated else OR
            first, *others = (self._steps(arg, negated) for arg in node.args)
            return first + [step for steps in others for step in (*steps, join)]
        self._conditions.append(self._condition(node, negated))
        return [len(self._conditions) - 1]

    def _condition(self, node: Node, negated: bool) -> RoundedSum | Node:
        """Return a comparison of sums as their difference, and any other condition as a node."""
        if node.op in (">", ">=", "<", "<="):
            rising = node.op.startswith(">") != negated
            difference = Node("-", node.args if rising else node.args[::-1])
            with suppress(NotLinear):
                if (total := rounded_sum(difference, self._tree, self._layout)).form.weights:
                    return total
        return Node("not", (node,)) if negated else node

    def _is_usable(self, condition: RoundedSum | Node) -> bool:
        """Return whether a condition has bounds that hold in the table's own types as well."""
        layout = self._layout
        keys = _keys(condition) if isinstance(condition, Node) else condition.form.weights
        names = {key for key in keys if isinstance(key, str)}
        if not names <= layout.scales.keys():  # it reads a prediction
            return False
        if isinstance(condition, RoundedSum):
            return all(layout.stored[name] in _PLAIN_TYPES for name in names)
        return all(layout.stored[name] == layout.schema[name] for name in names)

    def settle(
        self, rows: pl.DataFrame, delta: float, maps: Sequence[QuantileMap] = ()
    ) -> Verdicts:
        """Find rows whose balls, up to this radius, lie on one side of the rule.

        Args:
            maps: For each axis, if the balls lie among normal scores.
        """
        names = list(self._layout.scales)
        reaches = {name: self._reach(one, delta) for name, one in zip(names, maps, strict=False)}
        verdicts = Verdicts(*np.empty((2, rows.height), bool))
        for start, stop in stretches(rows[names[0]], SETTLED_ROWS):
            block = rows.slice(start, stop - start)
            verdicts.yes[start:stop], verdicts.no[start:stop] = self._settle(block, delta, reaches)
        return verdicts

    @np.errstate(all="ignore")
    def _settle(self, block: pl.DataFrame, delta: float, reaches: Mapping[str, Reach]) -> Verdicts:
        others = self._leaves(lambda: Balls.at_rows(block, self._layout), delta)

        @cache
        def leaves(key: Any) -> Value:
            if key in reaches:
                return Range(*reaches[key].of(floats(block[key])), np.False_)
            return others(key)

        @cache
        def values(key: Any) -> Any:
            return floats(block[key]) if isinstance(key, str) else _point(others(key))

        stack: list[Verdicts] = []
        for step in self._program:
            if step == AND:
                a, b = stack.pop(), stack.pop()
                stack.append(Verdicts(a.yes & b.yes, a.no | b.no))
            elif step == OR:
                a, b = stack.pop(), stack.pop()
                stack.append(Verdicts(a.yes | b.yes, a.no & b.no))
            elif isinstance(condition := self._conditions[step], Node):
                stack.append(_bounded(condition, leaves))
            elif reaches:
                stack.append(self._sides_of_boxes(condition, leaves, reaches))
            else:
                stack.append(self._sides_of_balls(condition, values, delta))
        return stack.pop()

    def _sides_of_balls(
        self, total: RoundedSum, values: Callable[[Any], Any], delta: float
    ) -> Verdicts:
        form = total.form
        radii = {key: self._layout.scales.get(key, 0.0) * delta for key in form.weights}
        reach = counting.REACH * math.hypot(*(w * radii[key] for key, w in form.weights.items()))
        single = bool(self._layout.single_precision(form.weights))
        margin = total.error({key: _greatest(values(key)) + r for key, r in radii.items()}, single)
        if not margin <= SHARED_ERROR * reach:
            margin = total.error({key: np.abs(values(key)) + r for key, r in radii.items()}, single)
        terms, width = form.terms(values), reach + margin
        return Verdicts(terms > width - form.constant, terms < -width - form.constant)

    def _sides_of_boxes(
        self, total: RoundedSum, leaves: Leaves, reaches: Mapping[str, Reach]
    ) -> Verdicts:
        form = total.form
        boxes = {key: intervals.as_range(leaves(key)) for key in form.weights}
        sizes = {k: reaches[k].magnitude if k in reaches else np.abs(boxes[k].low) for k in boxes}
        margin = total.error(sizes, single=bool(self._layout.single_precision(form.weights)))
        least = form.terms(lambda key: boxes[key].low if form.weights[key] > 0 else boxes[key].high)
        most = form.terms(lambda key: boxes[key].high if form.weights[key] > 0 else boxes[key].low)
        return Verdicts(least > margin - form.constant, most < -margin - form.constant)

    def _leaves(self, balls: Callable[[], Balls], delta: float) -> Leaves:
        """Return the bounds of the leaves. The balls are made only if some leaf is asked for."""
        made = cache(lambda: self._tree.leaves(balls().scaled(delta)))
        return lambda key: made()(key)

    def scores(
        self, balls: Balls, deltas: Sequence[float], draws: int, advance: Callable[[float], None]
    ) -> Floats:
        """Score balls of radius one, (rows, deltas), exactly as `loop.score` would."""
        if any(isinstance(condition, RoundedSum) for condition in self._conditions):
            scores = self._counts(balls, deltas, draws, advance) / draws
        else:
            scores = np.full((len(balls), len(deltas)), np.nan)
        rows, at = np.nonzero(np.isnan(scores))
        if len(rows):
            others, qps = replace(balls.take(rows), deltas=np.take(deltas, at)), np.empty(len(rows))
            loop.score(self._evaluator, [(others, qps)], draws, advance)
            scores[rows, at] = qps
        return scores

    def _counts(
        self, balls: Balls, deltas: Sequence[float], draws: int, advance: Callable[[float], None]
    ) -> Floats:
        """Count the draws that satisfy the rule, (rows, deltas), or give NaN if planes cannot."""
        counts, planes = np.zeros((len(balls), len(deltas))), self._planes(balls, max(deltas))
        waiting: list[NearDraws] = []
        with closing(counting.count(planes, balls, deltas, draws, counts)) as tasks:
            for made, near in tasks:
                advance(made)
                waiting.append(near)
                if sum(len(one.cells) for one in waiting) >= GATHERED_DRAWS:
                    self._ask_engine(waiting, balls, deltas, counts)
                    waiting = []
        self._ask_engine(waiting, balls, deltas, counts)
        return counts

    @np.errstate(all="ignore")
    def _planes(self, balls: Balls, delta: float) -> Planes:
        """Return the conditions as planes, for balls of any radius up to `delta`."""
        leaves = self._leaves(lambda: balls, delta)

        @cache
        def line(key: Any) -> Line:
            is_input = isinstance(key, str)
            return self._line(balls, key, delta) if is_input else Line(_point(leaves(key)), 0, 0)

        heights, margins = np.zeros((2, len(self._conditions), len(balls)))
        normals = np.zeros((len(self._conditions), *balls.centres.shape), np.float32)
        reads = np.zeros(normals.shape[:2], bool)
        for c, total in enumerate(self._conditions):
            if isinstance(total, Node):
                yes, no = _bounded(total, leaves)
                heights[c] = np.where(yes, np.inf, np.where(no, -np.inf, np.nan))
                continue
            form = total.form
            lines = {key: line(key) for key in form.weights}
            sizes = {
                k: np.abs(at) + slope * delta + error for k, (at, slope, error) in lines.items()
            }
            margin = total.error(sizes) + sum(
                abs(w) * lines[k].error for k, w in form.weights.items()
            )
            slopes = {k: w * lines[k].slope for k, w in form.weights.items() if k in balls.axes}
            unit = reduce(np.hypot, slopes.values(), margin / delta)
            heights[c] = (form.terms(lambda key: line(key).level) + form.constant) / unit
            margins[c] = margin / unit
            for name, slope in slopes.items():
                normals[c, balls.axes[name]], reads[c, balls.axes[name]] = slope / unit, True
        return Planes(heights, margins, normals, reads, self._program)

    def _line(self, balls: Balls, name: str, delta: float) -> Line:
        """An input's value as a function of the offset along its axis."""
        axis = balls.axes[name]
        if not balls.maps:
            return Line(balls.centres[axis], balls.radii[axis], 0.0)
        line = self._lines(balls.maps[axis], delta).at(balls.origins[axis])
        if len(still := np.flatnonzero(~balls.free[axis])):
            line.level[still] = balls.maps[axis].map_back(balls.origins[axis, still])
            line.slope[still] = line.error[still] = 0
        return line

    def _ask_engine(
        self, near: Sequence[NearDraws], balls: Balls, deltas: Sequence[float], counts: Floats
    ) -> None:
        """Add to the counts those of these draws that satisfy the rule."""
        if not any(len(one.cells) for one in near):
            return
        cells, offsets = (np.concatenate(parts, axis=-1) for parts in zip(*near, strict=True))
        rows, at = np.divmod(cells, len(deltas))
        points, _ = balls.blank(self._evaluator.inputs, rows, 1)
        for name, values in zip(points.moving, points.values, strict=True):
            axis = balls.axes[name]  # as `sampler.fill` makes them
            radii = balls.radii[axis] * np.take(deltas, at)
            values[:] = balls.origins[axis, rows] + radii * offsets[axis].astype(np.float64)
        answers = tally(self._evaluator.answer(balls.map_back(points)), len(rows), 1).total
        np.add.at(counts.reshape(-1), cells, answers.astype(np.float64))


def _keys(node: Node) -> Iterator[Any]:
    """The keys of the leaves below a node."""
    if node.op == "leaf":
        yield node.constants[0]
    for arg in node.args:
        yield from _keys(arg)


def _bounded(condition: Node, leaves: Leaves) -> Verdicts:
    truth = intervals.as_truth(nodes.bound(condition, leaves))
    return Verdicts(truth.yes, truth.no)


def _point(fixed: Value) -> Any:
    """The value at each row of a part that no draw changes, or NaN."""
    return intervals.as_range(fixed).low


def _greatest(values: Any) -> Any:
    """The greatest size of any value but NaN."""
    return max(np.fmax.reduce(values, axis=None), -np.fmin.reduce(values, axis=None))
