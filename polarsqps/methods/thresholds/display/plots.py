"""The plots of `thresholds`."""

from __future__ import annotations

from typing import Any

import numpy as np

from polarsqps._utils import checks
from polarsqps._utils.arrays import Indices
from polarsqps._utils.errors import ArgumentError
from polarsqps.methods.thresholds.display.binned_means import binned_sides
from polarsqps.methods.thresholds.record import AverageRecord, ThresholdsRecord
from polarsqps.report.axes import (
    BLUE,
    COLOURS,
    axes,
    band,
    colour,
    literal,
    short_dates,
    whiskers,
    zero_line,
)
from polarsqps.report.labels import Labels
from polarsqps.report.plot_layout import finish
from polarsqps.stats.local.discontinuities.jump_estimates import DOSE, OUTCOME

KINDS = ("means", "first_stage", "effects")
MOST_LABELS = 60  # groups beyond the colours are named beside their points, up to this many

Point = tuple[Any, Any]


def plot_fit(
    fit: ThresholdsRecord, kind: Any, group: Any, bins: Any, labels: Labels, ax: Any
) -> Any:
    """Check the arguments of `ThresholdsResult.plot`, and draw each group in its own colour."""
    bins = checks.whole(bins, "bins", 1, 1000)
    schedule, groups = fit.schedule, _groups(fit, group, labels)
    if kind is None:
        kind = "means" if fit.tidy.height == 1 else "effects"
    response, name = OUTCOME, fit.outcome
    if checks.choice(kind, "kind", KINDS) == "first_stage":
        if fit.basis is None:
            raise ArgumentError('Only a fuzzy fit has a first stage. Write "y ~ [d ~ x]".')
        response, name = DOSE, fit.basis.dose
    ax = axes(ax)
    if kind == "effects":
        zero_line(ax)
        cause = "" if fit.basis is None else f" of {labels(fit.basis.dose)}"
        quantity = f"effect{cause} on {labels(fit.outcome)}"
    else:
        net = ", net of covariates" if len(fit.rows.covariates) else ""
        quantity = f"mean of {labels(name)}{net}"
    ax.set(xlabel=literal(labels(fit.running)), ylabel=literal(quantity))

    artists = []
    for number, (label, places) in enumerate(groups):
        style = {"color": colour(number), "label": label}
        if kind == "effects":
            artist, named_points = _draw_effects(ax, fit, places, style)
        else:
            artist, named_points = _draw_means(ax, fit, places, response, bins, style)
        artists.append(artist)
        if len(COLOURS) < len(groups) <= MOST_LABELS:
            small = {"textcoords": "offset points", "fontsize": 7, "color": colour(number)}
            for point in named_points:
                ax.annotate(label, point, (3, 2), **small)
    if schedule.scale.dated:
        short_dates(ax.xaxis)
    if not schedule.by or len(groups) > len(COLOURS):
        return finish(ax)
    title = f"groups by {', '.join(map(labels, schedule.by))}:"
    return finish(ax, artists, legend_title=literal(title))


def _groups(fit: ThresholdsRecord, wanted: Any, labels: Labels) -> list[tuple[str, Indices]]:
    """List the label and the cutoffs' places of each group, or of the one that is wanted."""
    schedule = fit.schedule
    parts = np.split(np.arange(fit.tidy.height), np.flatnonzero(np.diff(schedule.groups)) + 1)
    keys = [tuple(schedule.frame[name][int(part[0])] for name in schedule.by) for part in parts]
    groups = [
        (literal(", ".join(map(labels, key))), part) for key, part in zip(keys, parts, strict=True)
    ]
    if wanted is None:
        return groups
    key = tuple(checks.several(wanted) or [wanted])
    if key not in keys:
        known = checks.listed(k if len(k) > 1 else k[0] for k in keys if k) or "none without by="
        raise ArgumentError(f"group {checks.brief(wanted)} has no cutoff. The groups are {known}.")
    return [groups[keys.index(key)]]


def _draw_effects(
    ax: Any, fit: ThresholdsRecord, places: Indices, style: dict[str, str]
) -> tuple[Any, list[Point]]:
    """Draw some cutoffs' effects with their intervals. Return the artist, and points to name."""
    rows = fit.tidy[places]
    cutoffs = rows["cutoff"].to_numpy()
    artist = whiskers(ax, cutoffs, rows, ms=4, elinewidth=0.8, **style)
    return artist, list(zip(cutoffs, rows["estimate"].to_numpy(), strict=True))


def _draw_means(
    ax: Any, fit: ThresholdsRecord, places: Indices, response: int, bins: int, style: dict[str, str]
) -> tuple[Any, list[Point]]:
    """Draw the binned means and fits around some cutoffs. Return the dots, and a point to name."""

    def along(scores: Any) -> Any:
        return fit.schedule.scale.column(scores, exact=True).to_numpy()

    sides = [side for place in places for side in binned_sides(fit, place, response, bins)]
    scores, means = np.hstack([side.means for side in sides])
    mass = np.concatenate([side.mass for side in sides])
    areas = np.clip(14 * mass / np.median(mass), 2, 42)
    dots = ax.scatter(along(scores), means, s=areas, alpha=0.6, linewidths=0, **style)
    for side in sides:
        ax.plot(along(side.curve[0]), side.curve[1], color=style["color"])
    for cutoff in along(fit.schedule.cutoffs[places]):
        ax.axvline(cutoff, color=style["color"], linewidth=0.7, linestyle="--", alpha=0.6)
    return dots, [(along(scores)[-1], means[-1])]


def plot_average(effect: AverageRecord, labels: Labels, ax: Any) -> Any:
    """Draw the bias-corrected effect along the policy, over the cutoffs' own effects."""
    ax = axes(ax)
    zero_line(ax)
    ax.set(
        xlabel=literal(labels(effect.running)),
        ylabel=literal(f"effect on {labels(effect.outcome)}"),
    )
    curve = effect.curve.filter(term="bias_corrected").sort("cutoff")
    at_cutoffs = []
    if (jumps := effect.jumps) is not None:
        style = {"color": "0.55", "ms": 3, "elinewidth": 0.6, "zorder": 1}
        label = "conventional estimate at a cutoff"
        at_cutoffs.append(whiskers(ax, jumps["cutoff"].to_numpy(), jumps, label=label, **style))
    x, is_average = curve["cutoff"].to_numpy(), effect.glance["form"][0] == "average"
    if is_average and x[0] != x[-1]:
        corrected = effect.tidy[[-1, -1]]
        policy = band(ax, x[[0, -1]], corrected, color=BLUE, label="bias-corrected average")
    elif is_average:
        policy = whiskers(ax, x[:1], effect.tidy[-1], color=BLUE, label="bias-corrected average")
    elif effect.smooth and curve.height > 1:
        policy = band(ax, x, curve, color=BLUE, label="bias-corrected curve")
    else:
        policy = whiskers(ax, x, curve, color=BLUE, label="bias-corrected effect of the policy")
    if curve["cutoff"].dtype.is_temporal():
        short_dates(ax.xaxis)
    return finish(ax, [policy, *at_cutoffs])
