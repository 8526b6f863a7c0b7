"""The Anderson-Rubin set by the wild cluster bootstrap, with the null imposed.

To test an effect b, y - b × d is regressed on the controls alone. Each draw multiplies every
cluster's residuals by a random weight, regresses them on the controls and instruments, and finds
the instruments' clustered Wald statistic (Cameron, Gelbach and Miller, 2008). b is in the set
unless the sample's own statistic is among the largest. Every step is linear in a few sums for each
cluster, so no draw goes back to the rows (Roodman, MacKinnon, Nielsen and Webb, 2019).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps.stats.regression.design import Design
from polarsqps.stats.regression.least_squares import EachDesign, TwoStageFit

RADEMACHER = np.array([-1.0, 1.0])
# Random signs have too few patterns for so few clusters, which get Webb's six weights instead.
MOST_FOR_WEBB = 12
WEBB = np.outer(RADEMACHER, np.sqrt([0.5, 1.0, 1.5])).ravel()
# A fit keeps the sums for no more clusters, and no more values. With more, it needs its rows.
MOST_KEPT_CLUSTERS, MOST_KEPT_VALUES = 200, 1 << 22
# Scores that are worked on at once.
CHUNK_VALUES = 1 << 20
# The effects that are tried, and the halvings of each step in which the test's answer changes.
GRID_POINTS, HALVINGS = 201, 40
# A draw that gives all clusters one weight has the sample's own statistic, but for rounding.
TIE = 1e-9


@dataclass(frozen=True)
class ClusterScores:
    """All that the bootstrap needs of the rows. The clusters are in the order of their labels."""

    estimate: float
    tested: Floats  # as in `TwoStageFit`
    # (clusters, instruments and controls, 2 + instruments): the sums of each orthonormal instrument
    # and control times each column of `TwoStageFit.under_the_null`.
    sums: Floats

    @classmethod
    def of(cls, fit: TwoStageFit, each: EachDesign) -> ClusterScores:
        """Sum the scores in one pass, for a fit with one treatment and one way of clustering."""
        total = reduce(_LabelledSums.merge, each(partial(_LabelledSums.of, fit)))
        return cls(fit.main.coefficients[-1], fit.tested, total.sums)


class ScoreKeeper:
    """Gathers the scores during a pass that is made for other work, while the clusters are few."""

    def __init__(self, fit: TwoStageFit, each: EachDesign, ways: int) -> None:
        self._fit, self._each = fit, each
        self._total: _LabelledSums | None = None
        self._most = 0
        if fit.under_the_null is not None and ways == 1:
            values = len(fit.instruments) * len(fit.under_the_null)
            self._most = min(MOST_KEPT_CLUSTERS, MOST_KEPT_VALUES // values)

    def each(self, work: Callable[[Design, Sequence[pl.Series]], Any]) -> Iterator[Any]:
        """Make the pass, once."""
        fits = self._most > 0
        for result, sums in self._each(partial(_with_sums, self._fit, self._most, work)):
            fits = fits and sums is not None
            if fits:
                self._total = sums if self._total is None else self._total.merge(sums)
                fits = len(self._total.labels) <= self._most
            yield result
        if not fits:
            self._total = None

    def scores(self) -> ClusterScores | None:
        """None if the bootstrap does not suit the fit, or if the clusters were too many."""
        if self._total is None:
            return None
        return ClusterScores(self._fit.main.coefficients[-1], self._fit.tested, self._total.sums)


def _with_sums(
    fit: TwoStageFit,
    most: int,
    work: Callable[[Design, Sequence[pl.Series]], Any],
    design: Design,
    clusters: Sequence[pl.Series],
) -> tuple[Any, _LabelledSums | None]:
    # Where the clusters are many, the first rows mostly show it, and spare counting the rest.
    few = most > 0 and all(some.n_unique() <= most for some in (clusters[0][:1024], clusters[0]))
    return work(design, clusters), _LabelledSums.of(fit, design, clusters) if few else None


class _LabelledSums(NamedTuple):
    labels: pl.Series  # distinct, and in order
    sums: Floats

    @classmethod
    def of(cls, fit: TwoStageFit, design: Design, clusters: Sequence[pl.Series]) -> _LabelledSums:
        assert fit.under_the_null is not None
        rows = pl.LazyFrame({"label": clusters[0]}).with_row_index("rows")
        members = rows.group_by("label").agg("rows", size=pl.len()).sort("label").collect()
        order = members["rows"].explode().to_numpy()
        columns = fit.shifted(design).take(order, axis=1)
        left, right = fit.instruments @ columns, fit.under_the_null @ columns
        if design.weights is not None:
            right *= design.weights[order]
        ends = members["size"].to_numpy().cumsum().tolist()
        runs = map(slice, [0, *ends[:-1]], ends)
        return cls(members["label"], np.array([left[:, run] @ right[:, run].T for run in runs]))

    def merge(self, other: _LabelledSums) -> _LabelledSums:
        if self.labels.equals(other.labels):
            return _LabelledSums(self.labels, self.sums + other.sums)
        both = pl.concat([self.labels, other.labels])
        labels = both.unique().sort()
        places = both.rank("dense").to_numpy() - 1
        sums = np.zeros((len(labels), *self.sums.shape[1:]))
        sums[places[: len(self.labels)]] = self.sums
        sums[places[len(self.labels) :]] += other.sums
        return _LabelledSums(labels, sums)


class _Draws(NamedTuple):
    """The instruments' coefficients for the main residual and for the treatment, in each draw."""

    coefficients: Floats  # (2, draws, instruments)
    covariances: Floats  # (2, 2, draws, instruments, instruments)

    @classmethod
    def of(cls, scores: ClusterScores, weights: Floats) -> _Draws:
        """`weights` is (draws, clusters)."""
        restricted = scores.sums[:, :, :2].transpose(2, 0, 1)
        refitted = weights @ restricted
        explained = np.tensordot(refitted, scores.sums[:, :, 2:], axes=(2, 1))
        residual = weights[:, :, None] * (restricted @ scores.tested)[:, None] - explained
        return cls(refitted @ scores.tested, residual.swapaxes(2, 3)[:, None] @ residual)

    def statistics(self, mix: Floats) -> Floats:
        """Each draw's Wald statistic for mix[0] × the main residual + mix[1] × the treatment."""
        values = np.tensordot(mix, self.coefficients, axes=1)
        covariances = np.tensordot(np.outer(mix, mix), self.covariances, axes=2)
        # This much makes a singular covariance give a huge statistic, and no error.
        floor = 1e-15 * np.abs(covariances).max(axis=(1, 2), keepdims=True) + 1e-200
        covariances += floor * np.eye(values.shape[1])
        if values.shape[1] == 1:
            return np.asarray(values[:, 0] ** 2 / covariances[:, 0, 0])
        solved = np.linalg.solve(covariances, values[:, :, None])[:, :, 0]
        return np.asarray((values * solved).sum(axis=1))


def cluster_weights(stream: np.random.PCG64, draws: int, clusters: int) -> Floats:
    """(draws, clusters). They come from the raw stream, which NumPy never changes."""
    points = WEBB if clusters <= MOST_FOR_WEBB else RADEMACHER
    return np.asarray(points[stream.random_raw((draws, clusters)) % np.uint64(len(points))])


def bootstrap_set(
    scores: ClusterScores, level: float, draws: int, seed: int
) -> tuple[tuple[float, float], ...]:
    """The set's intervals in order. Every effect is tested with the same draws.

    The effect `estimate + unit × tan(angle)` is tried on an even grid of angles. That is densest
    within a few standard errors of the estimate, and its ends are the infinite effects.
    """
    sample = _Draws.of(scores, np.ones((1, len(scores.sums))))
    drawn = _draw(scores, draws, seed)
    noise, stage_noise = (
        np.trace(sample.covariances[0, 0, 0]),
        np.trace(sample.covariances[1, 1, 0]),
    )
    unit = math.sqrt(noise / (np.square(sample.coefficients[1]).sum() + stage_noise))

    def accepts(angle: float) -> bool:
        mix = np.array([math.cos(angle), -unit * math.sin(angle)])
        as_large = np.count_nonzero(drawn.statistics(mix) >= (1 - TIE) * sample.statistics(mix))
        return bool((1 + as_large) / (1 + draws) > 1 - level + 1e-12)

    angles = np.linspace(-math.pi / 2, math.pi / 2, GRID_POINTS)
    accepted = np.array([accepts(angle) for angle in angles])
    ends = [-math.inf] if accepted[0] else []
    for step in np.flatnonzero(accepted[:-1] != accepted[1:]):
        inside, outside = (step, step + 1) if accepted[step] else (step + 1, step)
        edge = _edge(accepts, angles[inside], angles[outside])
        ends.append(float(scores.estimate + unit * math.tan(edge)))
    if accepted[-1]:
        ends.append(math.inf)
    return tuple(zip(ends[::2], ends[1::2], strict=True))


def _draw(scores: ClusterScores, draws: int, seed: int) -> _Draws:
    clusters, stream = len(scores.sums), np.random.PCG64(seed)
    size = max(1, CHUNK_VALUES // (clusters * scores.tested.shape[1]))
    chunks = [
        _Draws.of(scores, cluster_weights(stream, min(size, draws - start), clusters))
        for start in range(0, draws, size)
    ]
    coefficients, covariances = zip(*chunks, strict=True)
    return _Draws(np.concatenate(coefficients, axis=1), np.concatenate(covariances, axis=2))


def _edge(accepts: Callable[[float], bool], inside: float, outside: float) -> float:
    for _ in range(HALVINGS):
        middle = (inside + outside) / 2
        inside, outside = (middle, outside) if accepts(middle) else (inside, middle)
    return inside
