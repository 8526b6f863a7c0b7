"""Warnings for the paper's estimator, when a ball is not the neighbourhood that it seems to be."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.columns import floats
from polarsqps.methods.qps.checks.replay import Findings
from polarsqps.methods.qps.inputs import input_text
from polarsqps.methods.qps.inputs.marginals import Marginal
from polarsqps.methods.qps.inputs.probes import MOST_PAIRED, cutoff_columns, read_by_a_rule
from polarsqps.methods.qps.recommendation import Recommendation
from polarsqps.simulation.inputs.column_stats import as_stored
from polarsqps.simulation.inputs.input_stats import COMPARED_ROWS
from polarsqps.simulation.simulator import Simulator
from polarsqps.sources.passes import Passes
from polarsqps.sources.request import ScoredRows
from polarsqps.sources.scorers import SimulatedScorer, at_delta
from polarsqps.sources.table import Table

# A column of cutoffs has at most this share of the values that its running variable has.
CUTOFF_VALUES = 0.1
# Outliers set a scale if it is so many times what it would be without this share at each end.
OUTLIER_RATIO, TRIMMED = 5.0, 0.025
# On each side, the scores must vary at least so many times as much as simulation error makes them.
LEAST_VARIATION = 2.0
# With less of the scores' variance between the sides, controlling for them changes nothing.
LEAST_BETWEEN = 0.01


def window_warnings(table: Table, scorer: SimulatedScorer) -> list[str]:
    """Warn of columns of cutoffs that move, and of scales that a few outliers set."""
    return [*_cutoff_warnings(scorer), *_outlier_warnings(table, scorer)]


def _cutoff_warnings(scorer: SimulatedScorer) -> list[str]:
    simulator = scorer.simulator
    names = read_by_a_rule(scorer.plan, list(simulator.layout.scales))
    if not 2 <= len(names) <= MOST_PAIRED:
        return []
    rows = scorer.stats.compared_rows
    marginals = {
        name: Marginal.of(rows[name], simulator.layout.atoms.get(name, ())) for name in names
    }
    values = {name: one.values for name, one in marginals.items() if len(one.values)}
    suspects = [
        (cutoff, running)
        for cutoff, few in values.items()
        for running, many in values.items()
        if cutoff not in simulator.options.continuous
        and len(few) <= CUTOFF_VALUES * len(many)
        and many[0] <= np.median(few) <= many[-1]
    ]
    if not suspects:
        return []
    shuffled = rows[np.random.default_rng(0).permutation(rows.height)]
    paired = cutoff_columns(
        simulator, shuffled, {n: marginals[n] for pair in suspects for n in pair}
    )
    return [
        f"{cutoff!r} looks like a column of cutoffs for {running!r}, but it moves, with a scale of "
        f"{_scale(simulator, cutoff)}. That widens the window around each cutoff. "
        f"Hold it fixed with discrete=[{cutoff!r}], or name it in continuous if it should move."
        for cutoff, running in paired.items()
        if (cutoff, running) in suspects
    ]


def _outlier_warnings(table: Table, scorer: SimulatedScorer) -> list[str]:
    simulator = scorer.simulator
    names = [name for name in simulator.layout.scales if name not in simulator.options.scale]
    spreads = _inflated(scorer.stats.compared_rows, names, simulator)
    if spreads and simulator.rows > COMPARED_ROWS:  # the first rows may be unlike the rest
        every = partial(_every, 1 + simulator.rows // (8 * COMPARED_ROWS))
        rows = pl.concat(table.map_batches(list(spreads), every))
        spreads = _inflated(rows, list(spreads), simulator)
    if not spreads:
        return []
    name = max(spreads, key=lambda name: simulator.layout.scales[name] / spreads[name])
    spread, dtype = spreads[name], simulator.layout.stored[name]
    return [
        f"A few extreme values set the scale of {checks.listed(spreads)}, so the window is far "
        f"wider than delta suggests. The standard deviation of {name!r} is "
        f"{_scale(simulator, name)}, and {input_text.width(spread, dtype)} among the middle "
        f"{1 - 2 * TRIMMED:.0%} of rows. List codes such as 999999 in atoms={{...}}, or give a "
        f"unit with scale={{{name!r}: {input_text.as_scale(spread, dtype)}}}."
    ]


def _scale(simulator: Simulator, name: str) -> str:
    return input_text.width(simulator.layout.scales[name], simulator.layout.stored[name])


def _every(stride: int, batch: pl.DataFrame, positions: Indices) -> pl.DataFrame:
    return batch[np.flatnonzero(positions % stride == 0)]


def _inflated(rows: pl.DataFrame, names: list[str], simulator: Simulator) -> Mapping[str, float]:
    """The standard deviation without the extremes, of each input whose scale is far greater."""
    layout, spreads = simulator.layout, {}
    for name in names:
        values, atoms = floats(rows[name]), as_stored(layout.atoms.get(name, ()), rows[name].dtype)
        values = np.sort(values[~np.isnan(values) & ~np.isin(values, atoms)])
        cut = int(TRIMMED * len(values))
        if cut and 0 < OUTLIER_RATIO * (spread := values[cut:-cut].std()) < layout.scales[name]:
            spreads[name] = float(spread)
    return spreads


def noise_warnings(
    near: Passes[ScoredRows], delta: float, replay: Findings, simulator: Simulator
) -> list[str]:
    """Warn if, but for simulation error, the score would be collinear with the recommendation.

    That is so when a yes/no model's input has one value on each side of the cutoff. A score from S
    draws has an error of variance p (1 - p) / S, and then nothing else makes it vary on a side.
    """
    z, agreement, options = replay.recommendation, replay.agreement, simulator.options
    if z is None or agreement is None or agreement.randomised or options.exact:
        return []
    rows, totals, squares = sum(near.map(partial(_sums_by_side, delta, z)), np.zeros((2, 3))).T
    if rows.min() < 2:
        return []
    within = (squares - totals**2 / rows).sum()
    between = (totals**2 / rows).sum() - totals.sum() ** 2 / rows.sum()
    noise = (totals - squares).sum() / options.draws
    if within > LEAST_VARIATION * noise or between < LEAST_BETWEEN * within:
        return []
    return [
        f"At delta={delta:g}, the estimate rests on simulation noise, and changes with the "
        f"seed. On each side of {z.name!r} the scores differ by little more than their simulation "
        "error, as they do when the window holds only two values of an input. Raise delta until it "
        "holds several values on each side, or use more draws if the input is continuous."
    ]


def _sums_by_side(delta: float, z: Recommendation, part: ScoredRows) -> Floats:
    """(2, 3): on each side of the recommendation, the number of rows, Σ p and Σ p²."""
    p, recommended = part.scores[at_delta(delta)], z.indicator(part.columns)
    sides = (p[recommended == side] for side in (0, 1))
    return np.array([[len(one), one.sum(), one @ one] for one in sides])
