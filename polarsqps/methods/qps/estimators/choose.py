"""Which estimator a call gets."""

from __future__ import annotations

from polarsqps.formula.parse import Specification
from polarsqps.methods.qps.estimators.dose import DoseEstimator
from polarsqps.methods.qps.estimators.narita_yata.estimator import NaritaYata
from polarsqps.methods.qps.estimators.recentred.estimator import Recentred
from polarsqps.methods.qps.estimators.setup import set_up
from polarsqps.methods.qps.protocol import Estimator
from polarsqps.methods.qps.settings import Settings
from polarsqps.models.algorithms import Dose
from polarsqps.models.plan import Plan
from polarsqps.sources.table import Table


def choose_estimator(
    table: Table,
    spec: Specification,
    plan: Plan | None,
    settings: Settings,
    *,
    compare: bool = False,
) -> Estimator:
    """Choose by the plan, which is None if the scores are a column."""
    if plan is None or not plan.options.recentred:
        return NaritaYata(table, spec, plan, compare=compare)
    if isinstance(plan.passed, Dose):
        return DoseEstimator(table, spec, plan, settings)
    return Recentred(table, set_up(table, spec, plan, settings))
