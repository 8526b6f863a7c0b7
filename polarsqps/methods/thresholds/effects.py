"""`average` and `ate`: from the cutoffs' effects to the effect of a policy."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import ArgumentError, DiagnosticWarning, EstimationError, warn
from polarsqps.methods.thresholds.jumps import Tridiagonal
from polarsqps.methods.thresholds.policy import Evaluation, Points, Spread
from polarsqps.methods.thresholds.result import TERMS, AverageEffect, ThresholdsResult
from polarsqps.methods.thresholds.run import MAX_ORDER
from polarsqps.methods.thresholds.schedule import filled
from polarsqps.methods.thresholds.second_step import SecondStep
from polarsqps.methods.thresholds.target_population import read_policy, shares
from polarsqps.stats.inference import normal_inference

FORMS = {"cutoff": "φ(c)", "linear": "φ(c)(d′ - d)", "general": "β(c, d, d′)"}


def run_average(fit: ThresholdsResult, weights: Any) -> AverageEffect:
    notes: list[str] = []
    mass, found = shares(_weights(fit, weights, notes), "weights"), []
    for effects, errors in (jumps.effects() for jumps in fit._fits):
        if len(undefined := np.flatnonzero(np.isnan(effects) & (mass > 0))):
            raise EstimationError(
                f"The dose does not change at {fit._schedule.name(undefined)}, so there is no "
                "effect to average. Give those cutoffs no weight, or use ate()."
            )
        known = Tridiagonal(np.nan_to_num(errors.own), np.nan_to_num(errors.shared))
        estimate = float(mass @ np.nan_to_num(effects))
        curve = np.array([effects, errors.own])
        found.append(Evaluation(estimate, known.variance(mass), mass, curve))
    title = f"Average effect at {np.count_nonzero(mass):,} cutoffs"
    details = [("Weights", "equal" if weights is None else "given"), *(("Note", n) for n in notes)]
    return _result(fit, found, fit._schedule.keys, "average", title, details, jumps=1.0)


def _weights(fit: ThresholdsResult, weights: Any, notes: list[str]) -> Floats:
    schedule, count = fit._schedule, len(fit._schedule.cutoffs)
    if weights is None:
        return np.ones(count)
    if isinstance(weights, str):
        frame = schedule.frame if weights in schedule.frame else fit._terms
        return filled(frame.with_columns(schedule.frame), weights, "The schedule or tidy()")
    values = checks.number_list(weights, "weights")
    if len(values) != count:
        raise ArgumentError(
            f"weights has {len(values):,} values for the {count:,} usable cutoffs. Give one for "
            "each row of tidy(), or name a column of the schedule."
        )
    if not np.array_equal(values, values[np.argsort(schedule.places)]):
        notes.append(
            "weights were read in the order of tidy(), which is not the schedule's own. To be "
            "sure, put them in a column of the schedule and pass its name."
        )
        warn(notes[-1])
    return values


def run_ate(
    fit: ThresholdsResult, over: Any, change: Any, bandwidth: Any, order: Any, form: Any, dose: Any
) -> AverageEffect:
    schedule, order = fit._schedule, checks.whole(order, "order", 0, MAX_ORDER)
    policy, whom = read_policy(over, change, dose, schedule.cutoffs)
    curve = policy.curve()
    places = {"cutoff": curve.x, "dose_change": curve.change}
    places |= {} if curve.dose is None else {"dose_below": curve.dose}
    single = all(np.ptp(values) == 0 for values in list(places.values())[1:])
    what = f"a dose change of {curve.change[0]:g}" if np.ptp(curve.change) == 0 else "the policy"
    widths, scale = None, None
    if fit._fuzzy is not None:
        if bandwidth is not None or form is not None or order != 1:
            raise ArgumentError(
                "In a fuzzy design the basis sets the effect's form. Leave out bandwidth, order "
                "and form."
            )
        form, found = "basis", fit._fuzzy.evaluate(policy)
        details = [("Effect", f"on ever-compliers, with the basis {', '.join(fit._fuzzy.names)}")]
        notes = _beyond(schedule.cutoffs[:, None], policy, False) if fit._fuzzy.uses_score else []
        scale = curve.change[0] if single and curve.dose is None else None
    else:
        form = _form(form, schedule.doses, curve)
        step = _second_step(fit, form, order)
        notes = _beyond(step.sites[step.steps != 0], policy, bandwidth is None)
        tried = step.search(policy) if bandwidth is None else [_widths(bandwidth, step)]
        found, widths = _first_solved(step, policy, tried)
        chosen = ", ".join(f"{w:.4g}" for w in widths) + " (least MSE)" * (bandwidth is None)
        details = [("Effect", FORMS[form]), ("Second step", f"order {order}, bandwidth {chosen}")]
        what = "crossing a cutoff" if form == "cutoff" else what
        if single and form != "general":
            scale = curve.change[0] / np.where(step.steps == 0, np.nan, step.steps)
    for note in notes:
        warn(note, DiagnosticWarning)
    details += [("Note", note) for note in notes]
    title = f"Average effect of {what} for {whom}"
    second = None if widths is None else (widths, order)
    return _result(fit, found, pl.DataFrame(places), form, title, details, scale, single, second)


def _form(form: Any, doses: Floats | None, policy: Points) -> str:
    if form is None:
        form = "cutoff" if doses is None else "linear" if policy.dose is None else "general"
    if checks.choice(form, "form", FORMS) != "cutoff" and doses is None:
        raise ArgumentError(f"form={form!r} needs dose_below and dose_above in the schedule.")
    if form == "cutoff" and (policy.dose is not None or (policy.change != 1).any()):
        raise ArgumentError(
            "The effect of crossing a cutoff has no dose to change. Leave out dose_change and "
            "dose, or give the schedule dose_below and dose_above."
        )
    if form == "general" and policy.dose is None:
        raise ArgumentError(
            "form='general' needs the dose before the change. Pass dose=, or give `over` the "
            "columns dose_below and dose_above."
        )
    return str(form)


def _second_step(fit: ThresholdsResult, form: str, order: int) -> SecondStep:
    schedule = fit._schedule
    sites, steps = schedule.cutoffs[:, None].copy(), np.ones(len(schedule.cutoffs))
    if schedule.doses is not None and form == "general":
        sites = np.hstack([sites, schedule.doses])
    elif schedule.doses is not None and form == "linear":
        steps = schedule.doses[:, 1] - schedule.doses[:, 0]
        if not steps.any():
            raise EstimationError(
                "dose_below equals dose_above at every cutoff. Check the schedule."
            )
    return SecondStep(sites, steps, fit._fits, fit._kernel, order)


def _widths(bandwidth: Any, step: SecondStep) -> Floats:
    items, size = checks.several(bandwidth) or [bandwidth], step.sites.shape[1]
    if len(items) not in (1, size):
        raise ArgumentError("bandwidth must be one number, or three for form='general'.")
    endless = [isinstance(item, float) and item == np.inf for item in items]
    pairs = zip(items, endless, strict=True)
    return np.zeros(size) + [w if e else checks.positive(w, "bandwidth", "0.2") for w, e in pairs]


def _first_solved(
    step: SecondStep, policy: Points | Spread, tried: list[Floats]
) -> tuple[list[Evaluation], Floats]:
    """A search sees a sample of a large policy's points, so its best bandwidth may yet fail."""
    for widths in tried[:-1]:
        try:
            return step.evaluate(policy, widths), widths
        except EstimationError:
            continue
    return step.evaluate(policy, tried[-1]), tried[-1]


def _beyond(sites: Floats, policy: Points | Spread, refuse: bool) -> list[str]:
    """A wide bandwidth reaches anywhere, so the policy is also held against the cutoffs' range."""
    points, notes = policy.nodes(np.empty(0), np.inf), []
    at = points.coordinates(sites.shape[1] == 3)
    for name, values, seen in zip(("scores", "doses", "new doses"), at.T, sites.T, strict=False):
        low, high = seen.min(), seen.max()
        distance, gaps = np.maximum(low - values, values - high), np.diff(np.unique(seen))
        slack = min(2 * gaps.mean(), (high - low) / 4) if len(gaps) else 0.0
        share = points.mass[distance > slack].sum()
        where = f"{share:.0%} of its {name} lie well outside the schedule's, {low:g} to {high:g}"
        if refuse and (share > 0.5 or points.mass[distance > high - low].sum() > 0.001):
            raise EstimationError(
                f"The policy lies outside the cutoffs' reach: {where}. Narrow `over`, or pass a "
                "bandwidth to extrapolate."
            )
        if share > 0.01:
            notes.append(f"The policy rests on extrapolation: {where}. Narrow `over`.")
    return notes


def _result(
    fit: ThresholdsResult,
    found: list[Evaluation],
    places: pl.DataFrame,
    form: str,
    title: str,
    details: Sequence[tuple[str, str]],
    jumps: Floats | float | None,
    smooth: bool = False,
    second: tuple[Floats, int] | None = None,
) -> AverageEffect:
    """`jumps` puts the cutoffs' own effects on the scale of the curve."""
    named, level = dict(zip(TERMS, found, strict=True)), fit._level
    estimates, variances = np.array([(f.estimate, f.variance) for f in found]).T
    terms = normal_inference(estimates, variances, level)
    curve = pl.concat(
        places.hstack(normal_inference(f.curve[0], f.curve[1], level)).insert_column(
            0, pl.lit(term).alias("term")
        )
        for term, f in named.items()
    )
    widths = [*(second[0] if second else ()), None, None, None]
    names = ("bandwidth", "bandwidth_dose_below", "bandwidth_dose_above")
    facts = fit._facts.select("outcome", "nobs", "cutoffs").with_columns(
        form=pl.lit(form),
        order=pl.lit(second[1] if second else None, pl.Int64),
        **{name: pl.lit(width, pl.Float64) for name, width in zip(names, widths, strict=False)},
    )
    shown = None
    if jumps is not None:
        effects, errors = fit._fits[0].effects()
        shown = normal_inference(effects * jumps, errors.own * jumps**2, level)
        shown = shown.with_columns(cutoff=fit._schedule.cutoffs)
    return AverageEffect(
        terms.insert_column(0, pl.Series("term", TERMS)),
        facts,
        fit._schedule.keys.with_columns(**{term: f.weights for term, f in named.items()}),
        curve,
        shown,
        smooth,
        fit._names,
        level,
        title,
        (fit._details[0], *details, *(item for item in fit._details if item[0] == "Note")),
    )
