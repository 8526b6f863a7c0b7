"""`ate`: from the cutoffs' effects to that of a new policy (Bertanha, 2020, sections 3.2 and 4)."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import ArgumentError, DiagnosticWarning, EstimationError, warn
from polarsqps.methods.thresholds.averages.average import average_record
from polarsqps.methods.thresholds.averages.second_step import SecondStep
from polarsqps.methods.thresholds.averages.support import extrapolation_notes, gap_notes
from polarsqps.methods.thresholds.inputs.basis import DoseBasis
from polarsqps.methods.thresholds.inputs.dates import ScoreScale
from polarsqps.methods.thresholds.inputs.policy import PolicyEffect, PolicyPoints, TargetPolicy
from polarsqps.methods.thresholds.inputs.target_population import read_policy
from polarsqps.methods.thresholds.record import AverageRecord, ThresholdsRecord
from polarsqps.stats.local.discontinuities.first_step import MAX_ORDER

FORMS = {
    "cutoff": "a smooth function of the cutoff, φ(c)",
    "linear": "a smooth function of the cutoff times the change in the dose, φ(c)(d′ - d)",
    "general": "a smooth function of the cutoff and of the doses before and after, β(c, d, d′)",
}


def run_ate(
    fit: ThresholdsRecord,
    *,
    over: Any,
    dose_change: Any,
    bandwidth: Any,
    order: Any,
    form: Any,
    dose: Any,
) -> AverageRecord:
    """Check the arguments of `ThresholdsResult.ate`, and estimate the policy's effect."""
    order = checks.whole(order, "order", 0, MAX_ORDER)
    policy, population = read_policy(over, dose_change, dose, fit.schedule)
    if fit.basis is None:
        return _sharp_ate(fit, policy, population, bandwidth=bandwidth, order=order, form=form)
    if bandwidth is not None or form is not None or order != 1:
        raise ArgumentError(
            "In a fuzzy design the basis sets the effect's form. Leave out bandwidth, order "
            "and form."
        )
    return _fuzzy_ate(fit, fit.basis, policy, population)


def _sharp_ate(
    fit: ThresholdsRecord,
    policy: TargetPolicy,
    population: str,
    *,
    bandwidth: Any,
    order: int,
    form: Any,
) -> AverageRecord:
    """Smooth the jumps across cutoffs, and integrate the result over the policy."""
    curve = policy.curve()
    form = _choose_form(form, fit.schedule.doses, curve)
    step = _second_step(fit, form, order)
    sites, scale = step.sites[step.steps != 0], fit.schedule.scale
    notes = extrapolation_notes(sites, policy, scale, refuse=bandwidth is None)
    notes += gap_notes(sites[:, 0], policy, scale)
    bandwidth = scale.widths(bandwidth)
    candidates = step.search(policy) if bandwidth is None else [_read_bandwidths(bandwidth, step)]
    effects, bandwidths = _first_solved(step, policy, candidates)
    for note in notes:
        warn(note, DiagnosticWarning)

    chosen = ", ".join(f"{width:.4g}" for width in bandwidths)
    if bandwidth is None:
        chosen += ", chosen for the least mean squared error"
    change = "crossing a cutoff" if form == "cutoff" else _describe_change(curve)
    same_doses = _has_same_doses(curve)
    jump_scale = None
    if same_doses and form != "general":
        jump_scale = curve.change[0] / np.where(step.steps == 0, np.nan, step.steps)
    return average_record(
        fit,
        effects,
        curve_keys=_curve_keys(curve, scale),
        form=form,
        title=f"Average effect of {change} for {population}",
        details=[("Effect", FORMS[form]), ("Second step", f"order {order}, bandwidth {chosen}")],
        notes=notes,
        jump_scale=jump_scale,
        smooth=same_doses,
        bandwidths=bandwidths,
        order=order,
    )


def _fuzzy_ate(
    fit: ThresholdsRecord, basis: DoseBasis, policy: TargetPolicy, population: str
) -> AverageRecord:
    """Average the fitted effect, [W(c, d′) - W(c, d)] θ, over the policy (equation 33)."""
    curve, scale = policy.curve(), fit.schedule.scale
    points = policy.nodes()
    mean, along = points.mass @ basis.contrast(points), basis.contrast(curve)
    effects = [
        PolicyEffect(
            estimate=float(mean @ theta.values),
            variance=float(mean @ theta.covariance @ mean),
            weights=mean @ theta.weights,
            curve=np.array([along @ theta.values, np.vecdot(along @ theta.covariance, along)]),
        )
        for theta in fit.coefficients
    ]
    notes = []
    if basis.uses_running:
        notes = extrapolation_notes(fit.schedule.cutoffs[:, None], policy, scale, refuse=False)
    for note in notes:
        warn(note, DiagnosticWarning)
    same_doses = _has_same_doses(curve)
    return average_record(
        fit,
        effects,
        curve_keys=_curve_keys(curve, scale),
        form="basis",
        title=f"Average effect of {_describe_change(curve)} for {population}",
        details=[("Effect", f"on ever-compliers, with the basis {', '.join(basis.names)}")],
        notes=notes,
        jump_scale=curve.change[0] if same_doses and curve.dose is None else None,
        smooth=same_doses,
    )


def _curve_keys(curve: PolicyPoints, scale: ScoreScale) -> pl.DataFrame:
    columns = {"cutoff": scale.column(curve.running, exact=True), "dose_change": curve.change}
    if curve.dose is not None:
        columns["dose_below"] = curve.dose
    return pl.DataFrame(columns)


def _has_same_doses(curve: PolicyPoints) -> bool:
    """Say whether the points differ in the running variable alone."""
    return bool(np.ptp(curve.change) == 0 and (curve.dose is None or np.ptp(curve.dose) == 0))


def _describe_change(curve: PolicyPoints) -> str:
    return f"a dose change of {curve.change[0]:g}" if np.ptp(curve.change) == 0 else "the policy"


def _choose_form(form: Any, doses: Floats | None, policy: PolicyPoints) -> str:
    """Check the user's form, or choose the richest that the schedule and policy have doses for."""
    if form is None and doses is None:
        form = "cutoff"
    elif form is None:
        form = "linear" if policy.dose is None else "general"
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


def _second_step(fit: ThresholdsRecord, form: str, order: int) -> SecondStep:
    schedule = fit.schedule
    sites, steps = schedule.cutoffs[:, None].copy(), np.ones(len(schedule.cutoffs))
    if schedule.doses is not None and form == "general":
        sites = np.hstack([sites, schedule.doses])
    elif schedule.doses is not None and form == "linear":
        steps = schedule.doses[:, 1] - schedule.doses[:, 0]
        if not steps.any():
            raise EstimationError(
                "dose_below equals dose_above at every cutoff. Check the schedule."
            )
    return SecondStep(
        sites=sites, steps=steps, fits=fit.step.fits, smoother=fit.kernel, order=order
    )


def _read_bandwidths(bandwidth: Any, step: SecondStep) -> Floats:
    """Return a second-step bandwidth for each coordinate of the sites."""
    items, size = checks.several(bandwidth) or [bandwidth], step.sites.shape[1]
    if len(items) not in (1, size):
        raise ArgumentError("bandwidth must be one number, or three for form='general'.")
    bandwidths = np.empty(size)
    bandwidths[:] = [_positive_or_infinite(item) for item in items]
    return bandwidths


def _positive_or_infinite(bandwidth: Any) -> float:
    if isinstance(bandwidth, float) and bandwidth == np.inf:
        return bandwidth
    return checks.positive(bandwidth, "bandwidth", "0.2")


def _first_solved(
    step: SecondStep, policy: TargetPolicy, candidates: list[Floats]
) -> tuple[list[PolicyEffect], Floats]:
    """Return the effects at the first candidate bandwidths that can be solved, and those.

    A search sees a sample of a large policy's points, so its best bandwidth may yet fail.
    """
    for bandwidths in candidates[:-1]:
        try:
            return step.evaluate(policy, bandwidths), bandwidths
        except EstimationError:
            continue
    return step.evaluate(policy, candidates[-1]), candidates[-1]
