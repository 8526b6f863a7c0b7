"""One fit by passes over its rows, which are never all in memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import numpy as np
import polars as pl

from polarsqps.arrays import Floats
from polarsqps.columns import floats
from polarsqps.errors import EngineError
from polarsqps.estimators.iv.clusters import ClusterSums, by_cluster
from polarsqps.estimators.iv.design import Design
from polarsqps.estimators.iv.fit import Estimates
from polarsqps.estimators.iv.moments import Moments
from polarsqps.estimators.iv.prepare import prepare, require_clusters
from polarsqps.estimators.iv.settings import Settings
from polarsqps.estimators.iv.streaming import Solution, solve
from polarsqps.formula import learn
from polarsqps.formula.design import Designer
from polarsqps.jobs.rows import Losses, Selection
from polarsqps.sources.sieve import Parts, Sifted

# Values in the design matrices that are worked on at once: few enough to stay in cache, or many
# where formulaic must be called for each slice.
PLAIN_VALUES, SLICE_VALUES = 1 << 17, 1 << 21


def require_streamable(designer: Designer, settings: Settings) -> None:
    """Refuse what can be refused before any row is read."""
    for name, asked in (("absorb", settings.absorb), ("saturate", settings.saturate)):
        if asked:
            raise EngineError(
                f"The streaming engine cannot {name}. Write fixed effects with few levels as "
                'C(...) in the formula, or pass engine="linearmodels".'
            )
    learn.require_learnable(designer)


@dataclass(frozen=True)
class _Reader:
    """Turns a part into designs. It is all that a worker needs to be sent."""

    designer: Designer
    selection: Selection

    def rows(self, piece: pl.DataFrame, losses: Losses) -> pl.DataFrame:
        usable = self.selection.usable(piece, losses)
        rows = learn.defined(self.designer, usable)
        if rows.height < usable.height:
            losses.gaps.update(map(self.designer.spec.vocabulary.label, self.designer.expressions))
        return rows

    def apply(self, work: Callable[[pl.DataFrame], Any], piece: pl.DataFrame) -> Any:
        return work(self.rows(piece, Losses()))

    def designs(self, piece: pl.DataFrame, losses: Losses) -> Iterator[tuple[Design, pl.DataFrame]]:
        weights = self.selection.sieve.weights
        values = PLAIN_VALUES if self.designer.plain else SLICE_VALUES
        for rows in self.rows(piece, losses).iter_slices(max(1024, values // self.designer.width)):
            design = self.designer.build(rows)
            yield replace(design, weights=None if weights is None else floats(rows[weights])), rows

    def moments(self, piece: pl.DataFrame) -> tuple[list[Moments], Losses]:
        losses = Losses()
        some = [Moments.of(design) for design, _ in self.designs(piece, losses)]
        return [reduce(Moments.merge, some)] if some else [], losses

    def robust(self, solution: Solution, piece: pl.DataFrame) -> Any:
        return sum(solution.robust(design) for design, _ in self.designs(piece, Losses()))

    def cells(
        self, solution: Solution, names: tuple[str, ...], piece: pl.DataFrame
    ) -> list[pl.DataFrame]:
        """Sums for each cluster, or each pair of clusters."""
        keys = [f"key {place}" for place in range(len(names))]
        return [
            by_cluster(
                solution.scores(design).hstack(
                    list(map(pl.Series.alias, map(rows.get_column, names), keys))
                ),
                keys,
            )
            for design, rows in self.designs(piece, Losses())
        ]


def fit_streaming(
    designer: Designer, selection: Selection, sifted: Sifted, settings: Settings, losses: Losses
) -> tuple[Design, Estimates, list[str]]:
    parts, reader = sifted.parts, _Reader(designer, selection)
    reader = replace(
        reader, designer=learn.learn(designer, lambda work: parts.map(partial(reader.apply, work)))
    )
    safe = not designer.expressions  # otherwise a term may call the user's own function
    moments = None
    for some, lost in parts.map(reader.moments, safe):
        losses.add(lost)
        for more in some:
            moments = more if moments is None else moments.merge(more)
    if moments is None:
        raise losses.nothing_left(int(sifted.tallies.kept[selection.place]), settings.weights)
    outline, notes = prepare(moments.outline, [], saturate=False)
    solution = solve(moments, outline)
    counts: tuple[int, ...] = ()
    if settings.cov == "unadjusted":
        meats = solution.plain
    elif settings.cov == "robust":
        meats = np.asarray(sum(parts.map(partial(reader.robust, solution), safe)))
    else:
        meats, counts = _clustered(reader, solution, parts, settings.cluster, outline.rows)
        require_clusters(counts)
    return outline, solution.estimates(meats, counts), notes


def _clustered(
    reader: _Reader, solution: Solution, parts: Parts, names: tuple[str, ...], rows: int
) -> tuple[Floats, tuple[int, ...]]:
    """Two ways: each way's sum, less that of the pairs (Cameron, Gelbach and Miller, 2011)."""
    groupings = [["key 0"], ["key 1"], ["key 0", "key 1"]][: 2 * len(names) - 1]
    with ExitStack() as stack:
        sums = [stack.enter_context(ClusterSums(keys, rows)) for keys in groupings]
        for some in parts.map(
            partial(reader.cells, solution, names), not reader.designer.expressions
        ):
            for cells in some:
                for one in sums:
                    one.add(cells if one is sums[-1] else by_cluster(cells, one.keys))
        meats, counts = zip(*(one.meat(len(solution.terms)) for one in sums), strict=True)
    return (meats[0] if len(names) == 1 else meats[0] + meats[1] - meats[2]), counts[: len(names)]
