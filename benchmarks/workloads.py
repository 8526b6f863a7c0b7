"""Tables and algorithms to time.

`shrink` divides the rows of a workload's table, and those on which its model is trained.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from catboost import CatBoostClassifier
from lightgbm import LGBMClassifier
from numpy.typing import NDArray
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestRegressor
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from xgboost import XGBClassifier

import polarsqps as pq


class Workload(NamedTuple):
    table: Callable[[int], pl.DataFrame]  # of so many rows
    rows: int
    model: Any
    on_array: Callable[[NDArray[Any]], NDArray[Any]]
    delta: float
    draws: int
    plain_rows: int  # the plain simulation is timed on this many


def applicants(rows: int) -> pl.DataFrame:
    rng = np.random.default_rng(0)
    return pl.DataFrame(
        {
            "credit": rng.normal(680, 60, rows),
            "income": rng.lognormal(10.8, 0.7, rows),
            "debt_ratio": rng.beta(2, 4, rows),
        }
    )


def approve(x: NDArray[Any]) -> NDArray[Any]:
    return (x[:, 0] >= 660) & (x[:, 1] >= 40_000) & (x[:, 2] <= 0.36)


def rule(shrink: int) -> Workload:
    model = (
        (pl.col("credit") >= 660) & (pl.col("income") >= 40_000) & (pl.col("debt_ratio") <= 0.36)
    )
    return Workload(applicants, 1_000_000 // shrink, model, approve, 0.05, 1000, 10_000 // shrink)


def function(shrink: int) -> Workload:
    model = pq.Function(approve, ["credit", "income", "debt_ratio"])
    return Workload(applicants, 100_000 // shrink, model, approve, 0.05, 1000, 10_000 // shrink)


def forest(shrink: int) -> Workload:
    """Narita and Yata's inputs and pilot size, with forests of 100 trees grown to full depth."""

    def table(rows: int) -> pl.DataFrame:
        return pq.datasets.narita_yata(rows).frame.drop("y", "d", "z")

    arm_rows = 800 // shrink
    pilot = pq.datasets.narita_yata(2 * arm_rows, variant="B", seed=1).frame
    mu0, mu1 = (
        RandomForestRegressor(n_jobs=-1, random_state=0).fit(arm.drop("y", "d", "z"), arm["y"])
        for arm in pilot.iter_slices(arm_rows)
    )
    greedy = pq.Policy(pl.col("mu1") >= pl.col("mu0"), {"mu0": mu0, "mu1": mu1})

    def on_array(x: NDArray[Any]) -> NDArray[Any]:
        return mu1.predict(x) >= mu0.predict(x)

    return Workload(table, 10_000 // shrink, greedy, on_array, 0.1, 400, 300 // shrink)


def features(rows: int, seed: int = 0) -> pl.DataFrame:
    values = np.random.default_rng(seed).standard_normal((rows, 10))
    return pl.DataFrame(values, schema=list("abcdefghij"), orient="row")


def classifier(model: Any, rows: int, plain_rows: int, shrink: int) -> Workload:
    training = features(20_000 // shrink, seed=1)
    x = training.to_numpy()
    risk = x @ np.linspace(1, 0.2, 10) + np.abs(x[:, 0] * x[:, 1]) - 0.6
    model.fit(x, risk > np.random.default_rng(2).logistic(size=len(x)))
    named = pq.Fitted(model, inputs=training.columns)
    return Workload(features, rows // shrink, named, model.predict, 0.1, 400, plain_rows // shrink)


def lightgbm(shrink: int) -> Workload:
    return classifier(LGBMClassifier(n_estimators=200, verbose=-1), 50_000, 1000, shrink)


def xgboost(shrink: int) -> Workload:
    return classifier(XGBClassifier(n_estimators=200, learning_rate=0.1), 50_000, 1000, shrink)


def catboost(shrink: int) -> Workload:
    model = CatBoostClassifier(iterations=300, verbose=0, allow_writing_files=False)
    return classifier(model, 50_000, 2000, shrink)


def pipeline(shrink: int) -> Workload:
    trees = HistGradientBoostingClassifier(early_stopping=False, random_state=0)
    return classifier(make_pipeline(SimpleImputer(), StandardScaler(), trees), 50_000, 1000, shrink)


def logistic(shrink: int) -> Workload:
    return classifier(LogisticRegression(), 200_000, 5000, shrink)


def network(shrink: int) -> Workload:
    return classifier(MLPClassifier((64, 64), max_iter=10, random_state=0), 50_000, 2000, shrink)


WORKLOADS = {
    build.__name__: build
    for build in (rule, function, forest, lightgbm, xgboost, catboost, pipeline, logistic, network)
}
