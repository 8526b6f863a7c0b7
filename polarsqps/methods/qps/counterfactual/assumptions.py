"""Warnings that a gain rests on more than the data show."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps.methods.qps.contrast_table import ContrastTable, LoggedRows
from polarsqps.methods.qps.counterfactual.gain import Method, Proposed, Valuation
from polarsqps.methods.qps.valuation.log import Log, later_columns
from polarsqps.methods.qps.valuation.policies import ChanceColumns
from polarsqps.sources.request import ScoredRows
from polarsqps.stats.covariance.wald import wald_test

# With a constant effect, a greater share of the changes beyond the rows used brings a warning. With
# a varying one, a greater share of which the data say nothing does.
MOST_EXTRAPOLATED, MOST_UNSUPPORTED = 0.5, 0.01
LEAST_P_VALUE = 0.01
FEW_DECIDING_ROWS = 10


def support_warnings(varying: Valuation, log: Log) -> list[str]:
    """Warn of changes that neither a trial nor a boundary speaks for."""
    means = varying.means
    if means.unsupported <= MOST_UNSUPPORTED * means.changed:
        return []
    where = "lie outside any trial and beyond the window of any boundary"
    if not isinstance(log.rows, ContrastTable):
        counts = varying.passes.total(_unsupported_by_arm)
        arms = checks.listed(log.arms[arm] for arm in np.flatnonzero(counts))
        where = f"give a row an arm that it had no chance of getting ({arms})"
    outcome = "the gain leaves them out, as if they kept the old decision"
    return [
        f"{means.unsupported / means.changed:.0%} of the changed decisions {where}. The data say "
        f"nothing of their effect, so {outcome if means.supported else 'there is no estimate'}. "
        "Try a new algorithm nearer the current one."
    ]


def _unsupported_by_arm(proposed: Proposed) -> Floats:
    rows, old = proposed.rows, proposed.rows.decisions.old
    if old is None:
        logged = np.eye(proposed.new.shape[1])[rows.decisions.arm]
        old = np.where(rows.in_trial[:, None], 1.0, logged)
    return np.asarray(rows.weights @ (proposed.new * (old == 0)))


def few_events_warnings(varying: Valuation, outcome: str) -> list[str]:
    """Warn if a few rows make up most of the gain's variance."""
    if (rows := varying.deciding_rows[1]) >= FEW_DECIDING_ROWS:
        return []
    return [
        f"The standard error of the gain in {outcome!r} rests on about {rows:.0f} of the rows, as "
        "happens with a rare outcome or outliers. The interval may be too short. Use more data."
    ]


def input_warnings(new: ChanceColumns, rows: LoggedRows) -> list[str]:
    """Warn if the new algorithm reads a column that depends on the trial's draw."""
    roles = later_columns(rows.spec, rows.schema)
    return [
        f"The new algorithm reads {name!r}, which is {roles[name]}, so its gain may be biased. "
        "Write it in terms of columns that are known before the decision is made."
        for name in new.inputs
        if name in roles
    ]


def constant_warnings(
    constant: Valuation,
    varying: Valuation,
    rows: LoggedRows,
    propose: Callable[[ScoredRows], Proposed],
) -> list[str]:
    """Warn of extrapolation, and if an effect that may vary gives another gain."""
    means, warnings = constant.means, []
    if means.extrapolated > MOST_EXTRAPOLATED * means.changed:
        warnings.append(
            f"{means.extrapolated / means.changed:.0%} of the changed decisions fall where the "
            "score is 0 or 1. The data say nothing of the effect there, so the gain assumes "
            "that it is the same as elsewhere. Try a new algorithm nearer the current one."
        )
    if (p_value := _p_value_of_difference(constant, varying, rows, propose)) < LEAST_P_VALUE:
        warnings.append(
            f"The data reject a constant effect (p = {p_value:.1g}): it differs among the rows "
            'whose decision would change, so this gain is biased. Pass effect="varying".'
        )
    return warnings


def _p_value_of_difference(
    constant: Valuation,
    varying: Valuation,
    rows: LoggedRows,
    propose: Callable[[ScoredRows], Proposed],
) -> float:
    """Test that the two gains are equal, on the changes that both can speak for."""
    supported = partial(_supported_changes, varying.method)
    passes = varying.passes.then(lambda proposed: [supported(proposed)])
    first, second = replace(constant, passes=passes), replace(varying, passes=passes)
    gains = np.array([first.means.gain, second.means.gain])
    if np.isnan(gains).any() or np.isclose(gains[0], gains[1], rtol=1e-6, atol=0):
        return np.nan  # with no term for the effect to vary with, they differ only by rounding

    def influence(part: ScoredRows) -> Floats:
        proposed = supported(propose(part))
        return (first.influence(proposed) - second.influence(proposed))[1:]

    # The notes on this covariance are not about any estimate that is reported.
    (covariance,), _ = replace(rows, notes=[]).covariances(influence, 1, 1)
    return wald_test(np.diff(gains), covariance).p_value


def _supported_changes(method: Method, proposed: Proposed) -> Proposed:
    """Undo the changes of which the data say nothing."""
    old, lost = proposed.rows.decisions.old, method.gains(proposed).unsupported > 0
    assert old is not None
    return proposed._replace(new=np.where(lost[:, None], old, proposed.new))
