"""The nuisance functions at each dose, fitted on some rows and predicted on others (appendix B)."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtri

from polarsqps._utils.arrays import Flags, Floats, Indices
from polarsqps._utils.compiled import kernel
from polarsqps._utils.errors import EstimationError
from polarsqps._utils.threads import ahead
from polarsqps.methods.lee_bounds.bounds.dose_sample import (
    PEAK,
    SIGNS,
    DoseSample,
    kernel_weights,
    pseudo_outcome,
)
from polarsqps.methods.lee_bounds.covariates.learners import Features, Learners, LearningTask
from polarsqps.methods.lee_bounds.covariates.orthogonal_moment import Nuisance, kept_share
from polarsqps.methods.lee_bounds.covariates.ridge_indices import CovariateIndices

# The outcome's distribution is fitted at these quantiles of the rows near a dose.
QUANTILE_LEVELS = np.array([0.01, 0.025, 0.05, *np.arange(1, 10) / 10, 0.95, 0.975, 0.99])
# The outcome's models are refitted with this share of the penalty. That undoes the shrinkage, whose
# bias would outlast the moment's correction, and still bounds a separated logit. The models of
# selection and the dose are compared across doses, where a refit would add jumps.
RELAX = 0.05
# A discrete dose's model is refitted with this share, if it has an index. Shrunken weights make the
# standard errors too small, but an index is fitted on the same rows and needs some shrinkage.
RELAX_DOSE = 0.4
LEAST_SELECTION = 0.05
# No row may carry more than this share of a fold's weight at a dose.
MOST_WEIGHT = 0.05


@dataclass(frozen=True)
class NuisanceFitter:
    """Fits the models of selection, the dose and the outcome. `j` is a dose's index in the grid."""

    sample: DoseSample
    x: Floats  # (rows, covariates), standardised
    learners: Learners
    advance: Callable[[float], None]  # told of each dose that is done

    @cached_property
    def density_floors(self) -> Floats:
        """(doses,): the least density of each dose that a row may have.

        It is the paper's trim_GPS, but at most a quarter of the dose's overall density. Otherwise
        a small table, or a thin end of the grid, would lose every row.
        """
        sample, fold_size = self.sample, len(self.x) / 10
        floor = (1 if sample.discrete else PEAK / sample.pilot) / (MOST_WEIGHT * fold_size)
        overall = [sample.mean(kernel_weights(sample.dose - d, sample.pilot)) for d in sample.grid]
        return np.minimum(floor, np.array(overall) / 4)

    @cached_property
    def indices(self) -> CovariateIndices:
        sample = self.sample
        if not self.learners.use_lasso:
            return CovariateIndices(self.x, self.x)
        # A fit near one dose has only some of the rows, so it needs a larger effect to see one.
        windows = [kernel_weights(sample.dose - dose, sample.pilot) for dose in sample.grid]
        share = np.median([one.mean() ** 2 / np.square(one).mean() for one in windows])
        local = float(self._local_penalty / np.sqrt(share))
        return CovariateIndices.learn(sample, self.x, self._dose_penalty, local)

    def _features(self, left_out: Indices) -> Features:
        return Features(self.x, self.indices.features(left_out))

    def whole_sample_fit(self) -> tuple[Flags, Indices | None]:
        """Find which rows have overlap, and each row's sufficient dose (the paper's step 0).

        A row has overlap if it could have had every dose and been seen at it.

        As in section 4, the sufficient dose comes from the whole sample. Where selection is nearly
        flat each fold would pick another, and the bounds would come out too narrow or crossed. A
        user's classifier may overfit, though, so it gets None here and picks within each fold.
        """
        rows = np.arange(len(self.x))
        x = self._features(left_out=rows[:0])
        selection, density = self._at_each_dose(partial(self._selection_and_density, x, rows, rows))
        enough = (density >= self.density_floors[:, None]) & (selection >= LEAST_SELECTION)
        sufficient = selection.argmin(axis=0) if self.learners.classifier is None else None
        return np.asarray(enough.all(axis=0)), sufficient

    def cross_fit(self, sufficient: Indices | None) -> Nuisance:
        """Predict each fold from the others. Without `sufficient`, each fold picks those doses."""
        sample, rows = self.sample, np.arange(len(self.x))
        shape = len(sample.grid), len(rows)
        nuisance = Nuisance(
            selection=np.empty(shape),
            density=np.empty(shape),
            sufficient=np.empty_like(rows),
            quantiles=np.empty((2, *shape)),
            trimmed=np.empty((2, *shape)),
            means=np.empty(shape),
        )
        for fold in np.unique(sample.fold):
            test = np.flatnonzero(sample.fold == fold)
            train = np.flatnonzero(sample.fold != fold) if sample.folds > 1 else test
            x = self._features(left_out=test if sample.folds > 1 else test[:0])
            selection, density = self._at_each_dose(
                partial(self._selection_and_density, x, train, rows)
            )
            selection = np.maximum(selection, LEAST_SELECTION)
            least = selection.argmin(axis=0) if sufficient is None else sufficient
            nuisance.selection[:, test] = selection[:, test]
            nuisance.density[:, test] = np.maximum(density[:, test], self.density_floors[:, None])
            nuisance.sufficient[test] = least[test]
            always = selection[least, rows]
            outcomes = self._at_each_dose(
                partial(self._outcomes, x, train, test, selection, always)
            )
            nuisance.quantiles[:, :, test] = outcomes[:2]
            nuisance.trimmed[:, :, test] = np.clip(outcomes[2:4], *self._outcome_range)
            nuisance.means[:, test] = np.clip(outcomes[4], *self._outcome_range)
        return nuisance

    def _at_each_dose(self, work: Callable[[int], Floats]) -> Floats:
        """(functions, doses, rows), from work that gives (functions, rows) for one dose.

        The doses share the cores. Users' learners may not be safe in threads, and take turns.
        """
        doses = range(len(self.sample.grid))

        def collect(results: Iterator[Floats]) -> Floats:
            found = []
            for result in results:
                found.append(result)
                self.advance(1)
            return np.array(found).transpose(1, 0, 2)

        if not self.learners.built_in:
            return collect(map(work, doses))
        with closing(ahead(work, doses, 2)) as results:
            return collect(results)

    @cached_property
    def _outcome_range(self) -> tuple[float, float]:
        seen = self.sample.y[self.sample.selected]
        return seen.min(), seen.max()

    @cached_property
    def _local_rows(self) -> float:
        """The paper's n h₁, with the dose in standard deviations so that it has no units."""
        n, sample = len(self.x), self.sample
        rows = n / len(sample.grid) if sample.discrete else n * sample.pilot / sample.dose.std()
        return max(rows, 16)

    @cached_property
    def _dose_penalty(self) -> float:
        """The level of the Lasso's penalty for the dose's distribution, which uses every row."""
        n, p = self.x.shape
        return float(1.1 * ndtri(1 - 1 / np.log(n) / max(p, self._local_rows)))

    @cached_property
    def _local_penalty(self) -> float:
        """The level of the Lasso's penalty for a fit to the rows near a dose."""
        most = max(self.x.shape[1], self._local_rows)
        return float(np.sqrt(np.log(np.log(self._local_rows)) * np.log(most)))

    def _window(self, j: int, rows: Indices) -> tuple[Indices, Floats]:
        """Pick the rows that are near a dose, and weight them at the pilot bandwidth."""
        weights = kernel_weights(self.sample.dose[rows] - self.sample.grid[j], self.sample.pilot)
        if not weights.any():
            raise EstimationError(
                f"Dose number {j + 1} of the grid has no rows nearby with an outcome, once a fold "
                "and the rows without overlap are left out. Narrow the grid."
            )
        near = rows[weights > 0]
        return near, self.sample.weighted(weights[weights > 0], near)

    def _selection_and_density(self, x: Features, train: Indices, rows: Indices, j: int) -> Floats:
        """(2, rows): both functions, fitted on `train` and predicted at `rows`."""
        return np.array([self._selection(x, train, rows, j), self._density(x, train, rows, j)])

    def _selection(self, x: Features, train: Indices, rows: Indices, j: int) -> Floats:
        """(rows,): s(d, x), the probability that the outcome is seen (equation S.3)."""
        near, weights = self._window(j, train)
        task = LearningTask(
            name=("selection", j),
            rows=near,
            weights=weights,
            targets=self.sample.selected[None, near].astype(np.float64),
            binary=True,
            penalty=self._local_penalty,
        )
        return self.learners.predict(x, task, rows)[0]

    def _density(self, x: Features, train: Indices, rows: Indices, j: int) -> Floats:
        """(rows,): μ_d(x), the probability of a discrete dose or the density of a continuous one.

        The density is the slope of the distribution function from d - h₁ to d + h₁ (equation S.1).
        """
        sample = self.sample
        doses, ends = sample.dose[train], sample.grid[j] + SIGNS[:, None] * sample.pilot
        task = LearningTask(
            name=("dose", j),
            rows=train,
            weights=sample.weighted(np.ones(len(train)), train),
            targets=(doses == ends[:1] if sample.discrete else doses <= ends).astype(np.float64),
            binary=True,
            penalty=self._dose_penalty,
            relax=RELAX_DOSE if sample.discrete and self.indices.ridges else 1.0,
        )
        found = self.learners.predict(x, task, rows)
        return found[0] if sample.discrete else (found[1] - found[0]) / (2 * sample.pilot)

    def _outcomes(
        self, x: Features, train: Indices, test: Indices, selection: Floats, always: Floats, j: int
    ) -> Floats:
        """(5, test rows): both quantiles, both trimmed means and the mean (equations S.2 and S.4).

        `selection` is s(d, x), (doses, rows), and `always` is π(x), (rows,).
        """
        near, weights = self._window(j, train[self.sample.selected[train]])
        y = self.sample.y[near]
        task = partial(
            LearningTask, rows=near, weights=weights, penalty=self._local_penalty, relax=RELAX
        )
        if self.sample.all_selected:  # nothing is trimmed, so the mean stands for all five
            mean = task(name=("mean", j), targets=y[None], binary=False)
            return self.learners.predict(x, mean, test).repeat(5, axis=0)

        # The training rows need quantiles too, for the pseudo-outcomes of the trimmed means.
        rows, trained, tested = np.concatenate([near, test]), slice(len(y)), slice(len(y), None)
        kept, cuts = (
            kept_share(always[rows], selection[j, rows], self.sample.nu),
            _cut_points(y, weights),
        )
        below = (y <= cuts[:, None]).astype(np.float64)
        distribution = task(name=("distribution", j), targets=below, binary=True)
        quantiles = _invert_distribution(cuts, self.learners.predict(x, distribution, rows), kept)
        pseudo_outcomes = [
            pseudo_outcome(y, quantile[trained], kept[trained], sign)
            for quantile, sign in zip(quantiles, SIGNS, strict=True)
        ]
        means = task(name=("mean", j), targets=np.array([*pseudo_outcomes, y]), binary=False)
        return np.vstack([quantiles[:, tested], self.learners.predict(x, means, test)])


def _cut_points(y: Floats, weights: Floats) -> Floats:
    """The outcomes at which the distribution function is fitted.

    They run from just under the least outcome to the greatest. A mass point has one on each side.
    """
    cuts = np.quantile(y, [0, *QUANTILE_LEVELS, 1], weights=weights, method="inverted_cdf")
    values, counts = np.unique(cuts, return_counts=True)
    heavy = values[(counts > 1) | (values == values[0])]
    return np.union1d(values, np.nextafter(heavy, -np.inf))


@kernel
def _invert_distribution(cuts: Floats, shares: Floats, kept: Floats) -> Floats:
    """(2, rows): each row's quantiles `kept` and 1 - `kept`, by linear interpolation.

    `shares` is the distribution function at each cut, (cuts, rows). Sorting repairs one that dips.
    """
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
