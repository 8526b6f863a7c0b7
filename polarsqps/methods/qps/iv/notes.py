"""What a fit's user should know of its terms and its standard errors."""

from __future__ import annotations

import numpy as np

from polarsqps.methods.qps.cluster_notes import few_clusters_notes, no_error_notes, repair_note
from polarsqps.methods.qps.iv.rows import Regression
from polarsqps.stats.regression.standard_errors import Estimates


def notes_of(regression: Regression) -> tuple[str, ...]:
    estimates, notes = regression.estimates, list(regression.notes)
    if not estimates.clusters:
        return tuple(notes)
    notes += few_clusters_notes(estimates.clusters, _few_clusters_advice(estimates))
    if estimates.repaired:
        notes.append(repair_note("the estimates", estimates.negative))
    notes += [
        repair_note("the first stage", stage.negative)
        for stage in estimates.first_stages
        if stage.repaired
    ]
    unmeasured = np.flatnonzero(np.isnan(np.diag(estimates.covariance)))
    return (*notes, *no_error_notes([estimates.terms[k] for k in unmeasured]))


def _few_clusters_advice(estimates: Estimates) -> str:
    bootstrap = "anderson_rubin(bootstrap=9999)"
    if estimates.reduced_form is None or len(estimates.clusters) > 1:
        bootstrap += ", which needs one treatment in brackets and one column of clusters"
    if estimates.correction.df is None:
        return f"Pass small_sample=True, and report {bootstrap}."
    return f"small_sample=True mends only part of that, so report {bootstrap}."
