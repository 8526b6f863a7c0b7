"""Whether the cutoffs lie where a policy needs them. Each check returns its warnings' text."""

from __future__ import annotations

import numpy as np

from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import EstimationError
from polarsqps.methods.thresholds.inputs.dates import ScoreScale
from polarsqps.methods.thresholds.inputs.policy import TargetPolicy

FAR_FROM_A_CUTOFF = 1 / 8  # of the cutoffs' range
MOST_MASS_IN_GAPS = 0.1


def extrapolation_notes(
    sites: Floats, policy: TargetPolicy, scale: ScoreScale, *, refuse: bool
) -> list[str]:
    """Describe how much of the policy lies well outside the range of `sites`, (cutoffs, 1 or 3).

    A wide bandwidth reaches anywhere, so that a solved second step does not rule out
    extrapolation. With `refuse`, a policy that is mostly or very far outside is an error.
    """
    points = policy.nodes()
    notes = []
    at = points.coordinates(general=sites.shape[1] == 3)
    for name, values, seen in zip(("scores", "doses", "new doses"), at.T, sites.T, strict=False):
        low, high = seen.min(), seen.max()
        distance, gaps = np.maximum(low - values, values - high), np.diff(np.unique(seen))
        slack = min(2 * gaps.mean(), (high - low) / 4) if len(gaps) else 0.0
        share = points.mass[distance > slack].sum()
        ends = " to ".join(
            scale.name(end) if name == "scores" else f"{end:g}" for end in (low, high)
        )
        where = f"{share:.0%} of its {name} lie well outside the schedule's, {ends}"
        if refuse and (share > 0.5 or points.mass[distance > high - low].sum() > 0.001):
            raise EstimationError(
                f"The policy lies outside the cutoffs' reach: {where}. Narrow `over`, or pass a "
                "bandwidth to extrapolate."
            )
        if share > 0.01:
            notes.append(f"The policy rests on extrapolation: {where}. Narrow `over`.")
    return notes


def gap_notes(cutoffs: Floats, policy: TargetPolicy, scale: ScoreScale) -> list[str]:
    """Describe how much of the policy lies between the cutoffs, but far from any.

    The interval counts the noise in the jumps, and not what the effect may do between them.
    """
    points, seen = policy.nodes(), np.unique(cutoffs)
    between = (points.running > seen[0]) & (points.running < seen[-1])
    at = points.running[between]
    above = np.searchsorted(seen, at)
    far = np.minimum(seen[above] - at, at - seen[above - 1]) > FAR_FROM_A_CUTOFF * np.ptp(seen)
    masses = np.bincount(above[far], points.mass[between][far])
    if masses.sum() <= MOST_MASS_IN_GAPS:
        return []
    low, high = seen[masses.argmax() - 1], seen[masses.argmax()]
    return [
        f"The policy rests on interpolation: {masses.sum():.0%} of its scores lie far from any "
        f"cutoff, as between {scale.name(low)} and {scale.name(high)}. The interval holds only if "
        "the effect follows the fitted polynomial there. Narrow `over`, or use average()."
    ]
