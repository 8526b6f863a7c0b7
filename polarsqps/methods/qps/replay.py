"""Sums, taken as the rows are scored, that check the model and say whom a fit describes."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats
from polarsqps.simulation.column_stats import as_stored

if TYPE_CHECKING:
    from polarsqps.simulation.layout import Layout

BINS = 10
# A bin enters the calibration test once its count of ones has this variance.
LEAST_VARIANCE = 5.0
MOST_SAMPLED = 5_000


@dataclass(frozen=True)
class Roles:
    recommendations: tuple[str, ...] = ()  # the columns that may be z
    treatment: str | None = None
    instrumented: bool = False
    sampled: bool = False  # whether some rows are kept for the plots


@dataclass
class Replay:
    """One column against the model's own answers."""

    certain: int = 0  # rows for which the model answers 0 or 1
    mismatches: int = 0
    other: int = 0  # values that are neither 0 nor 1
    bins: Floats = field(default_factory=lambda: np.zeros((2, BINS)))  # residual sums, variances
    distance: float = 0.0
    # (deltas, inputs, 3, 5): the sums of (1, p, z) times (1, p, z, d, (d - p) x).
    sums: Any = 0.0

    def merge(self, later: Replay) -> None:
        for name, value in vars(later).items():
            setattr(self, name, getattr(self, name) + value)

    @property
    def calibration(self) -> float | None:
        """The p-value of a χ² test that z is 1 as often as the model says, bin by bin."""
        from scipy.special import chdtrc

        full = self.bins[1] >= LEAST_VARIANCE
        bins = np.column_stack([self.bins[:, full], self.bins[:, ~full].sum(axis=1)])
        residuals, variances = bins[:, bins[1] >= LEAST_VARIANCE]
        return (
            float(chdtrc(len(variances), (residuals**2 / variances).sum()))
            if len(variances)
            else None
        )

    def means(self, place: int, origins: Mapping[str, float]) -> list[float | None]:
        """Theorem 1's weights p(1 - p)(D(1) - D(0)) are the mean of z̃ (d - p), where z̃ is z less
        its regression on the score."""
        means: list[float | None] = []
        for at, origin in enumerate(origins.values()):
            sums = self.sums[place, at] if np.ndim(self.sums) else np.zeros((3, 5))
            line = np.linalg.lstsq(sums[:2, :2], sums[:2, 2], rcond=1e-10)[0]
            moved, shifted = sums[2, 3:] - line @ sums[:2, 3:]
            means.append(origin + shifted / moved if abs(moved) > 1e-9 * sums[0, 0] else None)
        return means


@dataclass
class Audit:
    replays: dict[str, Replay] = field(default_factory=dict)
    sample: pl.DataFrame | None = None  # kept rows: inputs, "z <column>" and "score <place>"
    _seen: int = 0
    _stride: int = 1

    def merge(self, later: Audit) -> None:
        for name, replay in later.replays.items():
            self.replays.setdefault(name, Replay()).merge(replay)

    def add_settled(self, name: str, rows: int, mismatches: int, other: int) -> None:
        self.replays.setdefault(name, Replay()).merge(
            Replay(rows, mismatches, other, distance=mismatches)
        )

    def best(self) -> str | None:
        """The column of zeros and ones that is most like the model's answers."""
        binary = {
            name: replay.distance for name, replay in self.replays.items() if not replay.other
        }
        return min(binary, key=binary.__getitem__, default=None)

    def add(
        self, batch: pl.DataFrame, own: Floats, scores: Floats, roles: Roles, layout: Layout
    ) -> None:
        between = (scores > 0) & (scores < 1)
        kept = np.flatnonzero(between.any(axis=0))
        rows = slice(None) if len(kept) == batch.height else kept
        inputs = [
            _about(batch[name], origin, layout)[rows] for name, origin in layout.means.items()
        ]
        for name in roles.recommendations:
            replay, z = self.replays.setdefault(name, Replay()), floats(batch[name])
            replay.other += int(np.count_nonzero((z != 0) & (z != 1) & ~np.isnan(z)))
            if replay.other:
                continue
            replay.merge(_replay(z, own))
            if roles.treatment is not None or not roles.instrumented:
                d = z if roles.treatment is None else floats(batch[roles.treatment])
                replay.sums += np.array([_sums(p[rows], z[rows], d[rows], inputs) for p in scores])
        if roles.sampled:
            self._sample(batch, scores, kept, roles, layout)

    def _sample(
        self, batch: pl.DataFrame, scores: Floats, kept: Any, roles: Roles, layout: Layout
    ) -> None:
        """Every so many kept rows; the stride doubles whenever they grow too many."""
        while self._seen + len(kept) > MOST_SAMPLED * self._stride:
            self._stride *= 2
            self.sample = None if self.sample is None else self.sample.gather_every(2)
        chosen, self._seen = (
            kept[-self._seen % self._stride :: self._stride],
            self._seen + len(kept),
        )
        columns = {f"x {name}": floats(batch[name])[chosen] for name in layout.means}
        columns |= {f"z {name}": floats(batch[name])[chosen] for name in roles.recommendations}
        more = pl.DataFrame(columns | {f"score {k}": row[chosen] for k, row in enumerate(scores)})
        self.sample = more if self.sample is None else pl.concat([self.sample, more], rechunk=True)


def _about(column: pl.Series, origin: float, layout: Layout) -> Floats:
    values = floats(column)
    if atoms := layout.atoms.get(column.name):
        values = np.where(np.isin(values, as_stored(atoms, column.dtype)), np.nan, values)
    return values - origin


def _replay(z: Floats, own: Floats) -> Replay:
    gaps = z - own
    if np.isnan(gaps.sum()):
        gaps, own = gaps[~np.isnan(gaps)], own[~np.isnan(gaps)]
    random = (own > 0) & (own < 1)
    chances, places = own[random], (own[random] * BINS).astype(np.intp)
    bins = [np.bincount(places, terms, BINS) for terms in (gaps[random], chances * (1 - chances))]
    mismatches = int(np.count_nonzero((gaps != 0) & ~random))
    return Replay(
        len(own) - len(chances), mismatches, 0, np.array(bins), float(np.square(gaps).sum())
    )


def _sums(p: Floats, z: Floats, d: Floats, inputs: list[Floats]) -> Floats:
    usable = (p > 0) & (p < 1) & ~np.isnan(z + d)
    base = np.stack([np.ones(len(p)), p, z, d])
    if not usable.all():
        base = np.where(usable, base, 0.0)
    shared, push = np.einsum("in,jn->ij", base[:3], base), base[3] - base[1]
    sums = np.empty((len(inputs), 3, 5))
    for target, x in zip(sums, inputs, strict=True):
        gaps = np.isnan(x)
        lost = base[:, gaps]
        target[:, :4] = shared - lost[:3] @ lost.T
        target[:, 4] = np.einsum(
            "in,n->i", base[:3], push * (np.where(gaps, 0.0, x) if lost.size else x)
        )
    return sums
