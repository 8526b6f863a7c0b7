"""The nonseparable model: the monotone sieve (equation 4.6) and its efficient step (6.11)."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from polarsqps._utils.arrays import Floats
from polarsqps.methods.matching_points.influence import whitener
from polarsqps.methods.matching_points.system import Estimate, System

NODES = np.arange(1, 20) / 20
# λ, on steps in interquartile ranges, beside equations in standard errors.
PENALTY = 0.1
# The efficient step stays within so many standard errors of the sieve's estimate.
REACH = 2.0


def nonseparable(system: System, quantiles: Floats, robust: bool) -> list[Estimate]:
    """`quantiles` is sorted."""
    nodes = np.unique(np.append(NODES, quantiles).astype(np.float64).round(12))
    own = [system.sites[key] for key in system.sites if key[0] == 0]
    y, d = (np.concatenate([getattr(site, name) for site in own]) for name in "yd")
    samples = [y[d == level] for level in range(own[0].levels)]
    start = np.array([np.quantile(sample, nodes) for sample in samples]).T
    units = np.array([np.ptp(np.quantile(s, [0.25, 0.75])) or s.std() or 1.0 for s in samples])
    ends = np.array([[sample.min(), sample.max()] for sample in samples]).T
    path = np.clip(_sieve(system, nodes, start, units), *ends)
    found = [
        _efficient(system, path[np.abs(nodes - u).argmin()], u, units, ends, robust)
        for u in quantiles.tolist()
    ]
    # Sorting undoes any crossing, and brings a curve no further from a monotone truth.
    ordered = np.sort([estimate.values for estimate in found], axis=0)
    return [replace(one, values=values) for one, values in zip(found, ordered, strict=True)]


def _slopes(system: System, values: Floats, units: Floats) -> Floats:
    """Each level enters its own terms alone, so one difference gives the whole Jacobian."""
    return (system.terms(values + 0.005 * units) - system.terms(values - 0.005 * units)) / 0.01


def _sieve(system: System, nodes: Floats, start: Floats, units: Floats) -> Floats:
    """(nodes, levels). The unknowns are each level's first value and its steps, none negative."""
    count, levels = start.shape
    sizes = np.array([system.sites[key].size for key in system.equations])
    weights, rises = 2 * np.sqrt(sizes), np.tril(np.ones((count, count)))
    penalty = np.sqrt(PENALTY) * np.eye(count * levels)[levels:]

    def path(steps: Floats) -> Floats:
        return start[0] + units * steps.reshape(count, levels).cumsum(axis=0)

    def misfit(steps: Floats) -> Floats:
        gaps = (system.terms(path(steps)).sum(axis=-1) - nodes[:, None]) * weights
        return np.concatenate([gaps.ravel(), penalty @ steps])

    def jacobian(steps: Floats) -> Floats:
        slopes = _slopes(system, path(steps), units) * weights[:, None]
        return np.vstack(
            [np.einsum("jel,jk->jekl", slopes, rises).reshape(-1, len(steps)), penalty]
        )

    first = np.diff(start, axis=0, prepend=start[:1]).ravel() / np.tile(units, count) + 1e-3
    lower = np.where(np.arange(len(first)) < levels, -np.inf, 0)
    return path(least_squares(misfit, first, jacobian, (lower, np.inf), ftol=1e-6, max_nfev=200).x)


def _efficient(
    system: System, start: Floats, quantile: float, units: Floats, ends: Floats, robust: bool
) -> Estimate:
    jacobian, errors = system.linearise(start)
    root = whitener(errors.apart())
    reach = REACH * np.linalg.norm(np.linalg.pinv(root.T @ jacobian * units), axis=1)
    box = np.clip((ends - start) / units, -reach, reach) + np.array([[-1e-9], [1e-9]])
    shift = least_squares(
        lambda shift: (system.terms(start + shift * units).sum(axis=-1) - quantile) @ root,
        0 * start,
        lambda shift: root.T @ _slopes(system, start + shift * units, units),
        box,
    ).x
    return system.infer(start + shift * units, quantile, root, robust)
