"""What moving a cutoff would gain in each segment, within the window of its fit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from polarsqps._utils import checks
from polarsqps._utils.arrays import Flags, Floats
from polarsqps.methods.qps.contrast_table import ContrastTable
from polarsqps.methods.qps.estimators.margins.margin import Margin
from polarsqps.methods.qps.estimators.margins.scorer import MarginScorer
from polarsqps.methods.qps.improve.budget import Menu
from polarsqps.methods.qps.improve.learning import Learning, sums_by
from polarsqps.methods.qps.improve.trees import grow
from polarsqps.methods.qps.valuation.boundary import BoundaryEffects, RegionEffect
from polarsqps.methods.qps.valuation.log import Rows
from polarsqps.models.conditions.segments import Segments
from polarsqps.stats.local.smoothing import even_step

# The effect is a line in the margin. A curve would seldom pay for the variance that it adds.
DEGREE = 1
# A cutoff moves through no more than this share of its window, in at least so many steps.
MOST_SHIFT, LEAST_STEPS = 0.9, 30
# A split must explain this share of the variance of the fitted effects.
LEAST_SHARE = 0.005
ROUNDING = 1e-5


@dataclass(frozen=True)
class CutoffOptions:
    """The segments at one cutoff, each with a menu of `shifts` in the margin's units."""

    margin: Margin
    segments: Segments[int]
    shifts: Floats
    menus: Sequence[Menu]


def cutoff_options(learning: Learning, depth: int) -> tuple[list[CutoffOptions], list[str]]:
    """Return the options at each cutoff that can be studied, and what had to be left out."""
    table = learning.log.rows
    if not (isinstance(table, ContrastTable) and isinstance(table.estimator.scorer, MarginScorer)):
        return [], []
    if not any(learning.passes.map(lambda rows: (~rows.decisions.randomised).any())):
        return [], []
    (sample,), controls = table.samples, learning.log.controls
    parts = sample.near.then(lambda part: [learning.read(part).piece], False)
    effects = BoundaryEffects.fit(sample, parts, controls, DEGREE)
    margins = {one.members: one for one in table.estimator.scorer.survey.margins}
    found = [
        _options(learning, margins[effect.basis.region.members], effect, depth)
        for effect in effects.regions
    ]
    omitted = [text for text in effects.warnings if "cannot be estimated" in text]
    if found and (unused := [name for name in learning.features if name not in controls.columns]):
        omitted.append(
            f"The cutoffs do not depend on {checks.listed(unused)}: a feature needs from 2 to 12 "
            "labels, or else numbers. Group its rare labels."
        )
    return found, omitted


def _options(learning: Learning, margin: Margin, effect: RegionEffect, depth: int) -> CutoffOptions:
    def in_window(rows: Rows) -> Flags:
        return effect.fit.instrument.keeps(rows.part.scores, len(rows.y)) & (rows.weights > 0)

    def margins_and_levels(rows: Rows, at: Flags) -> Floats:
        """Each row's margin and jump, and the effect that it would have at the cutoff."""
        part, kept = rows.part.where(at), np.arange(len(effect.coefficients)) > DEGREE
        levels = effect.coefficients[kept] @ effect.basis.terms(part)[0][kept]
        return np.column_stack(
            [part.scores[margin.value_set], part.scores[margin.jump_set], levels]
        )

    features, found, weights = learning.sample(in_window, margins_and_levels)
    features = features.drop(name for name in features.columns if name == margin.running)
    segments = grow(features, found[:, 2:], weights, depth, LEAST_SHARE)
    count, shifts = len(list(segments.described())), _shifts(found[:, 0])
    direction = 1.0 if np.sign(found[:, 0]) @ np.sign(found[:, 1]) > 0 else -1.0
    by_bin = partial(_bin_sums, learning, margin, effect, segments, count, shifts, direction)
    sums, centre = learning.passes.total(by_bin) / learning.totals[1], np.searchsorted(shifts, 0)
    # Moving the cutoff to a shift turns the rows of every bin between the two.
    below, above = sums[:, :centre][:, ::-1].cumsum(axis=1), sums[:, centre:].cumsum(axis=1)
    totals = np.concatenate([below[:, ::-1], np.zeros_like(sums[:, :1]), above], axis=1)
    first = effect.fit.first_treatment
    covariance, menus = effect.fit.estimates.covariance[first:, first:], []
    for loadings in totals:
        shares = loadings[:, 0]  # the first term is a constant
        gains = loadings @ effect.coefficients - np.diff(learning.costs)[0] * shares
        variances = np.einsum("ij,jk,ik->i", loadings, covariance, loadings).clip(min=0)
        # Of the shifts that turn the same rows, only the shortest is offered.
        inner = np.arange(len(shifts)) - np.sign(shifts).astype(np.int64)
        is_idle = (loadings == loadings[inner]).all(axis=1) & (shifts != 0)
        menus.append(Menu(np.where(is_idle, -np.inf, gains), np.sqrt(variances), shares, False))
    return CutoffOptions(margin, segments, shifts, menus)


def _shifts(values: Floats) -> Floats:
    """List round shifts in order, with 0. Where the margin takes steps, they fall between two."""
    low, high = MOST_SHIFT * values.min(), MOST_SHIFT * values.max()
    wanted = max(-low, high) / LEAST_STEPS
    power = 10.0 ** math.floor(math.log10(wanted))
    step, offset = power * max(size for size in (1, 2, 5) if size * power <= wanted * 1.001), 0.0
    if gap := float(f"{even_step(values):.4g}"):
        step = gap * max(1, round(step / gap))
        offset = round((values[np.abs(values).argmin()] / gap + 0.5) % 1, 2) * gap
    grid = offset + step * np.arange(math.floor(low / step) - 1, math.ceil(high / step) + 1)
    return np.unique([0.0, *(float(f"{one:.10g}") for one in grid if low <= one <= high)])


def _bin_sums(
    learning: Learning,
    margin: Margin,
    effect: RegionEffect,
    segments: Segments[int],
    count: int,
    shifts: Floats,
    direction: float,
    rows: Rows,
) -> Floats:
    """(segments, bins, terms): the effect's terms, times the change if a row crossed the cutoff."""
    values, jumps = rows.part.scores[margin.value_set], rows.part.scores[margin.jump_set]
    at = (jumps != 0) & (values >= shifts[0]) & (values <= shifts[-1]) & ~rows.decisions.randomised
    # A row at the very cutoff, to within rounding, is on the side whose answer it got.
    values = np.where(np.abs(values) < ROUNDING * np.ptp(shifts), 0.0, values)
    is_below = (values[at] == 0) & (np.sign(jumps[at]) != direction)
    bins, width = np.searchsorted(shifts, values[at], "right") - 1 - is_below, len(shifts) - 1
    inside = (bins >= 0) & (bins < width)
    at[at] = inside
    part = rows.part.where(at)
    terms = effect.basis.terms(part)[0] * -jumps[at] * learning.weights(part)
    cells = segments.numbers(part.columns) * width + bins[inside]
    return sums_by(cells, terms, count * width).reshape(count, width, len(terms))
