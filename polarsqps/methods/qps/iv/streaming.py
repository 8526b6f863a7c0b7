"""One fit by passes over its rows, which are never all in memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import chain
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils.columns import floats
from polarsqps._utils.errors import EngineError
from polarsqps.formula import learn
from polarsqps.formula.design import Designer
from polarsqps.methods.qps.iv.fit import Estimates
from polarsqps.methods.qps.iv.prepare import prepare, require_clusters
from polarsqps.methods.qps.iv.rows import Ledger, Selection
from polarsqps.methods.qps.settings import Settings
from polarsqps.sources.overlap import Sifted
from polarsqps.stats.cluster_sums import as_keys, by_cluster, clustered
from polarsqps.stats.design import Design
from polarsqps.stats.least_squares import Solution, solve
from polarsqps.stats.moments import Moments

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

    def rows(self, piece: pl.DataFrame, ledger: Ledger) -> pl.DataFrame:
        usable = self.selection.usable(piece, ledger)
        rows = learn.defined(self.designer, usable)
        if rows.height < usable.height:
            ledger.gaps.update(map(self.designer.spec.vocabulary.label, self.designer.expressions))
        return rows

    def apply(self, work: Callable[[pl.DataFrame], Any], piece: pl.DataFrame) -> Any:
        return work(self.rows(piece, Ledger()))

    def designs(self, piece: pl.DataFrame, ledger: Ledger) -> Iterator[tuple[Design, pl.DataFrame]]:
        weights = self.selection.sieve.weights
        values = PLAIN_VALUES if self.designer.plain else SLICE_VALUES
        for rows in self.rows(piece, ledger).iter_slices(max(1024, values // self.designer.width)):
            design = self.selection.adapt(self.designer.build(rows))
            yield replace(design, weights=None if weights is None else floats(rows[weights])), rows

    def moments(self, piece: pl.DataFrame) -> tuple[list[Moments], Ledger]:
        ledger = Ledger()
        some = []
        for design, rows in self.designs(piece, ledger):
            ledger.observe(design, rows, self.selection)
            some.append(Moments.of(design))
        return [reduce(Moments.merge, some)] if some else [], ledger

    def robust(self, solution: Solution, piece: pl.DataFrame) -> Any:
        return sum(solution.robust(design) for design, _ in self.designs(piece, Ledger()))

    def cells(
        self, solution: Solution, names: tuple[str, ...], piece: pl.DataFrame
    ) -> list[pl.DataFrame]:
        """Sums for each cluster, or each pair of clusters."""
        sums = []
        for design, rows in self.designs(piece, Ledger()):
            keys = as_keys(map(rows.get_column, names))
            sums.append(
                by_cluster(solution.scores(design).hstack(keys), [key.name for key in keys])
            )
        return sums


def fit_streaming(
    designer: Designer, selection: Selection, sifted: Sifted, settings: Settings, ledger: Ledger
) -> tuple[Design, Estimates, list[str]]:
    parts, reader = sifted.parts, _Reader(designer, selection)
    reader = replace(
        reader, designer=learn.learn(designer, lambda work: parts.map(partial(reader.apply, work)))
    )
    safe = not designer.expressions  # otherwise a term may call the user's own function
    moments = None
    for some, more_rows in parts.map(reader.moments, safe):
        ledger.add(more_rows)
        for more in some:
            moments = more if moments is None else moments.merge(more)
    if moments is None:
        raise ledger.nothing_left(int(sifted.tallies.kept[selection.place]), settings.weights)
    outline, notes = prepare(moments.outline, [], saturate=False)
    solution = solve(moments, outline)
    counts: tuple[int, ...] = ()
    if settings.cov == "unadjusted":
        meats = solution.plain
    elif settings.cov == "robust":
        meats = np.asarray(sum(parts.map(partial(reader.robust, solution), safe)))
    else:
        cells = chain.from_iterable(
            parts.map(partial(reader.cells, solution, settings.cluster), safe)
        )
        shape = len(solution.residuals), solution.pairs
        meats, counts = clustered(cells, len(settings.cluster), outline.rows, *shape)
        require_clusters(counts)
    return outline, solution.estimates(meats, counts), notes
