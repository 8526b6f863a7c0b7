"""The nuisance functions at each dose, fitted on some rows and predicted on others (appendix B)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtri

from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps._utils.compiled import kernel as compiled
from polarsqps._utils.errors import EstimationError
from polarsqps._utils.threads import ahead
from polarsqps.methods.lee_bounds.learners import Learners, Task
from polarsqps.methods.lee_bounds.moment import Nuisance, kept_share
from polarsqps.methods.lee_bounds.sample import PEAK, SIGNS, Sample, kernel, pseudo_outcome

# The outcome's distribution is fitted at these quantiles of the rows near a dose.
LEVELS = np.array([0.01, 0.025, 0.05, *np.arange(1, 10) / 10, 0.95, 0.975, 0.99])
# The outcome's models are refitted with this share of the penalty. That undoes the shrinkage, whose
# bias would outlast the moment's correction, and still bounds a separated logit. The models of
# selection and the dose are compared across doses, where a refit would add jumps.
RELAX = 0.05
LEAST_SELECTION = 0.05
# No row may carry more than this share of a fold's weight at a dose.
MOST_WEIGHT = 0.05


@dataclass(frozen=True)
class Fitter:
    sample: Sample
    x: Floats  # (rows, covariates), standardised
    learners: Learners
    advance: Callable[[float], None]  # told of each dose that is done

    @cached_property
    def floors(self) -> Floats:
        """trim_GPS at each dose, but at most a quarter of the dose's overall density. Otherwise a
        small table, or a thin end of the grid, would lose every row."""
        sample, fold = self.sample, len(self.x) / 10
        floor = (1 if sample.discrete else PEAK / sample.pilot) / (MOST_WEIGHT * fold)
        overall = [kernel(sample.dose - dose, sample.pilot).mean() for dose in sample.grid]
        return np.minimum(floor, np.array(overall) / 4)

    def input_stats(self) -> tuple[Flags, Indices | None]:
        """Step 0: which rows could have had every dose and been seen at it, and each one's
        sufficient dose.

        As in section 4, that dose comes from the whole sample. Where selection is nearly flat each
        fold would pick another, and the bounds would come out too narrow or crossed. A user's
        classifier may overfit, though, and so picks within each fold.
        """
        rows = np.arange(len(self.x))
        selection, density = self._each(partial(self._chances, rows, rows)).transpose(1, 0, 2)
        enough = (density >= self.floors[:, None]) & (selection >= LEAST_SELECTION)
        own = self.learners.classifier is not None
        return np.asarray(enough.all(axis=0)), None if own else selection.argmin(axis=0)

    def cross_fit(self, sufficient: Indices | None) -> Nuisance:
        sample, rows = self.sample, np.arange(len(self.x))
        tables, places = np.empty((7, len(sample.grid), len(rows))), np.empty_like(rows)
        for fold in np.unique(sample.fold):
            test = np.flatnonzero(sample.fold == fold)
            train = np.flatnonzero(sample.fold != fold) if sample.folds > 1 else test
            chances = self._each(partial(self._chances, train, rows))
            selection = np.maximum(chances[:, 0], LEAST_SELECTION)
            least = selection.argmin(axis=0) if sufficient is None else sufficient
            tables[0][:, test], places[test] = selection[:, test], least[test]
            tables[1][:, test] = np.maximum(chances[:, 1, test], self.floors[:, None])
            outcomes = partial(self._outcomes, train, test, selection, selection[least, rows])
            tables[2:, :, test] = self._each(outcomes).transpose(1, 0, 2)
        means = np.clip(tables[4:], *self._range, out=tables[4:])
        return Nuisance(tables[0], tables[1], places, tables[2:4], means[:2], means[2])

    def _each(self, work: Callable[[int], Floats]) -> Floats:
        """The doses share the cores. Users' learners may not be safe in threads, and take turns."""
        doses = range(len(self.sample.grid))

        def counted(results: Iterator[Floats]) -> Floats:
            found = []
            for result in results:
                found.append(result)
                self.advance(1)
            return np.array(found)

        if not self.learners.built_in:
            return counted(map(work, doses))
        with closing(ahead(work, doses, 2)) as results:
            return counted(results)

    @cached_property
    def _range(self) -> tuple[float, float]:
        seen = self.sample.y[self.sample.selected]
        return seen.min(), seen.max()

    @cached_property
    def _levels(self) -> tuple[float, float]:
        """Of the penalty, for the dose's distribution and for fits near a dose. The paper's n h₁
        is taken with the dose in standard deviations, so that its units do not matter."""
        (n, p), sample = self.x.shape, self.sample
        local = n / len(sample.grid) if sample.discrete else n * sample.pilot / sample.dose.std()
        local = max(local, 16)
        most = max(p, local)
        return 1.1 * ndtri(1 - 1 / np.log(n) / most), np.sqrt(np.log(np.log(local)) * np.log(most))

    def _near(self, j: int, rows: Indices) -> tuple[Indices, Floats]:
        weights = kernel(self.sample.dose[rows] - self.sample.grid[j], self.sample.pilot)
        if not weights.any():
            raise EstimationError(
                f"Dose number {j + 1} of the grid has no rows nearby with an outcome, once a fold "
                "and the rows without overlap are left out. Narrow the grid."
            )
        return rows[weights > 0], weights[weights > 0]

    def _chances(self, train: Indices, rows: Indices, j: int) -> Floats:
        """s(d, x) and μ_d(x): equations S.3 and S.1."""
        sample, (near, weights) = self.sample, self._near(j, train)
        seen = sample.selected[None, near].astype(np.float64)
        task = Task(("selection", j), near, weights, seen, True, self._levels[1])
        (selection,) = self.learners.predict(self.x, task, rows)
        doses, ends = sample.dose[train], sample.grid[j] + SIGNS[:, None] * sample.pilot
        targets = (doses == ends[:1] if sample.discrete else doses <= ends).astype(np.float64)
        task = Task(("dose", j), train, np.ones(len(train)), targets, True, self._levels[0])
        found = self.learners.predict(self.x, task, rows)
        density = found[0] if sample.discrete else (found[1] - found[0]) / (2 * sample.pilot)
        return np.array([selection, density])

    def _outcomes(
        self, train: Indices, test: Indices, selection: Floats, always: Floats, j: int
    ) -> Floats:
        """Both quantiles, both trimmed means and the mean: equations S.2 and S.4."""
        near, weights = self._near(j, train[self.sample.selected[train]])
        y, rows, level = self.sample.y[near], np.concatenate([near, test]), self._levels[1]
        if self.sample.whole:
            task = Task(("mean", j), near, weights, y[None], False, level, RELAX)
            return self.learners.predict(self.x, task, test).repeat(5, axis=0)
        kept, cuts = kept_share(always[rows], selection[j, rows], self.sample.nu), _cuts(y, weights)
        below = (y <= cuts[:, None]).astype(np.float64)
        task = Task(("distribution", j), near, weights, below, True, level, RELAX)
        quantiles = _invert(cuts, self.learners.predict(self.x, task, rows), kept)
        own = slice(len(near))
        targets = [
            pseudo_outcome(y, q[own], kept[own], s) for q, s in zip(quantiles, SIGNS, strict=True)
        ]
        task = Task(("mean", j), near, weights, np.array([*targets, y]), False, level, RELAX)
        return np.vstack([quantiles[:, len(near) :], self.learners.predict(self.x, task, test)])


def _cuts(y: Floats, weights: Floats) -> Floats:
    """From just under the least outcome to the greatest. A mass point has a cut on each side."""
    cuts = np.quantile(y, [0, *LEVELS, 1], weights=weights, method="inverted_cdf")
    values, counts = np.unique(cuts, return_counts=True)
    heavy = values[(counts > 1) | (values == values[0])]
    return np.union1d(values, np.nextafter(heavy, -np.inf))


@compiled
def _invert(cuts: Floats, shares: Floats, kept: Floats) -> Floats:
    """(2, rows): the quantiles `kept` and 1 - `kept`. Sorting repairs a distribution that dips."""
    out, line = np.empty((2, len(kept))), np.empty(len(cuts))
    for i in range(len(kept)):
        for c in range(len(cuts)):
            at = c
            while at and line[at - 1] > shares[c, i]:
                line[at], at = line[at - 1], at - 1
            line[at] = shares[c, i]
        for side in range(2):
            wanted, c = 1 - kept[i] if side else kept[i], 1
            while c < len(cuts) - 1 and line[c] < wanted:
                c += 1
            part = (wanted - line[c - 1]) / max(line[c] - line[c - 1], 1e-300)
            out[side, i] = cuts[c - 1] + min(max(part, 0.0), 1.0) * (cuts[c] - cuts[c - 1])
    return out
