"""The printed summaries of `thresholds`."""

from __future__ import annotations

import polars as pl

from polarsqps.methods.thresholds.record import (
    AverageRecord,
    ThresholdsRecord,
    coefficient_table,
    corrected_table,
)
from polarsqps.report.page import Page, estimate_table
from polarsqps.report.text import headline, number, p_phrase

# A jump in the dose whose standard error is below this share of its size is exact but for rounding.
ROUNDING = 1e-8


def thresholds_page(fit: ThresholdsRecord) -> Page:
    """Summarise the effect at each cutoff, and in a fuzzy design the basis's coefficients."""
    facts = fit.glance.row(0, named=True)
    subject = "Jumps in" if fit.basis is None else "Effects of the dose on"
    noun = "cutoffs" if facts["cutoffs"] > 1 else "cutoff"
    title = f"{subject} {fit.outcome} at {facts['cutoffs']:,} {noun} of {fit.running}"

    labels = [*fit.schedule.by, "cutoff"]
    headings = {"estimate": "conventional"}
    if fit.basis is not None:
        headings["first_stage"] = "dose's jump"
    headings |= {"bandwidth": "bandwidth", "n_below": "below", "n_above": "above"}
    corrected = corrected_table(fit)
    lead = [f"{title}, bias-corrected, and then conventional"]
    if corrected.height == 1:
        lead = [f"{title}:", f"{headline(corrected.row(0, named=True), fit.level)}, bias-corrected"]
    before_correction = "Without bias correction, and with the rows used below and above the cutoff"
    tables = [
        estimate_table(corrected, fit.level, labels, {"estimate": "bias-corrected"}),
        estimate_table(fit.tidy, fit.level, labels, headings, before_correction),
    ]

    rows = (
        f"{facts['n_total']:,} total: {facts['nobs']:,} used, {facts['n_outside']:,} outside the "
        f"windows, {facts['n_missing']:,} missing"
    )
    if facts["n_zero_weight"]:
        rows += f", {facts['n_zero_weight']:,} with zero weight"
    details = [("Rows", rows)]
    if fit.basis is not None:
        coefficients = coefficient_table(fit).sort("term", maintain_order=True)
        pooled = "The effect of each term of the basis, fitted to all the cutoffs together"
        tables.append(estimate_table(coefficients, fit.level, ["term", "basis"], title=pooled))
        details.append(("First stage", _first_stage(fit)))
        if facts["j_df"] and facts["j_p_value"] is not None:
            found = f"{p_phrase(facts['j_p_value'])} on {facts['j_df']} df"
            details.append(("J-test", f"test that the basis fits every cutoff's jump: {found}"))
    polynomials = f"local polynomials of order {facts['order']}"
    variances = "nearest-neighbour" if fit.cluster is None else "clustered"
    details += [
        ("Formula", fit.formula),
        ("Fit", f"{polynomials}, {fit.kernel.name} kernel, {variances} variances"),
        *fit.sampling_details,
        ("Bandwidths", fit.bandwidth_rule),
        *(("Note", note) for note in fit.notes),
    ]
    return Page(lead, tables, details)


def _first_stage(fit: ThresholdsRecord) -> str:
    """Describe the strength of the dose's jumps. One that is exact has no finite F."""
    jump, error = pl.col("first_stage").abs(), pl.col("first_stage_std_error")
    noisy = fit.tidy.filter(error >= ROUNDING * jump)
    if noisy.is_empty():
        return "the design is sharp: the dose's jumps have no sampling error"
    if noisy.height == fit.tidy.height:
        return f"F {number(fit.glance['first_stage_f'][0])} for the dose's jump, on average"
    mean_f = noisy.select(((jump / error) ** 2).fill_nan(0).mean()).item()
    return (
        f"the design is sharp at {fit.tidy.height - noisy.height:,} of the {fit.tidy.height:,} "
        f"cutoffs; elsewhere, F {number(mean_f)} for the dose's jump, on average"
    )


def average_page(effect: AverageRecord) -> Page:
    """Summarise an average effect, leading with the bias-corrected estimate."""
    corrected = headline(effect.tidy.row(1, named=True), effect.level)
    lead = [f"{effect.title}:", f"{corrected}, bias-corrected"]
    return Page(lead, [estimate_table(effect.tidy, effect.level, ["term"])], effect.details)
