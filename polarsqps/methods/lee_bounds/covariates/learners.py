"""What fits the nuisance functions: the paper's Lasso, or the user's scikit-learn learners."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from polarsqps._utils import optional
from polarsqps._utils.arrays import Floats, Indices
from polarsqps._utils.errors import ArgumentError, ModelError
from polarsqps.methods.lee_bounds.covariates import lasso


@dataclass(frozen=True)
class Features:
    """What the learners predict from. Each array has every row of the sample."""

    covariates: Floats  # for a user's learner
    with_indices: Floats  # for the Lasso


@dataclass(frozen=True)
class LearningTask:
    """Weighted regressions of several targets on the covariates, all on the same rows."""

    name: Hashable  # the same in every fold, so that a fit starts from the last fold's
    rows: Indices
    weights: Floats
    targets: Floats  # (targets, rows)
    binary: bool
    penalty: float  # the level of the Lasso's penalty
    relax: float = 1.0  # the share of it that the chosen covariates bear in the end


@dataclass(frozen=True)
class Learners:
    """A learner of probabilities and one of means. The Lasso stands in for one that is None."""

    classifier: Any
    regressor: Any
    seed: int
    _warm_starts: dict[Hashable, Floats] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for argument, method in (("classifier", "predict_proba"), ("regressor", "predict")):
            if (learner := getattr(self, argument)) is not None:
                _require_methods(learner, argument, method)

    @property
    def built_in(self) -> bool:
        return self.classifier is None and self.regressor is None

    @property
    def use_lasso(self) -> bool:
        return self.classifier is None or self.regressor is None

    def predict(self, features: Features, task: LearningTask, rows: Indices) -> Floats:
        """(targets, rows): fit each of the task's targets, and predict it at these rows."""
        learner = self.classifier if task.binary else self.regressor
        x = features.with_indices if learner is None else features.covariates
        if learner is not None:
            return np.array([self._predict_with(learner, x, task, y, rows) for y in task.targets])
        shape = len(task.targets), x.shape[1] + 1
        if task.name not in self._warm_starts or self._warm_starts[task.name].shape != shape:
            self._warm_starts[task.name] = np.zeros(shape)
        coefficients = lasso.fit_lasso(
            x=x.take(task.rows, axis=0),
            w=task.weights,
            targets=task.targets,
            logistic=task.binary,
            level=task.penalty,
            relax=task.relax,
            warm=self._warm_starts[task.name],
        )
        return lasso.predict_lasso(x, rows, coefficients, task.binary)

    def _predict_with(
        self, learner: Any, x: Floats, task: LearningTask, y: Floats, rows: Indices
    ) -> Floats:
        """(rows,): fit a seeded clone of the user's learner to one target, and predict it."""
        if y.min() == y.max():
            return np.full(len(rows), y[0])
        model = optional.require("sklearn.base", "scikit-learn", "A learner").clone(learner)
        unseeded = [
            k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
        ]
        model.set_params(**dict.fromkeys(unseeded, self.seed % 2**32))
        weights = {_last_step(model)[1]: task.weights / task.weights.mean()}
        model.fit(x[task.rows], y.astype(np.int64) if task.binary else y, **weights)
        found = model.predict_proba(x[rows])[:, 1] if task.binary else model.predict(x[rows])
        if not np.isfinite(found).all():
            raise ModelError(f"{type(learner).__name__} predicted NaN or infinity. Use another.")
        return np.asarray(found, dtype=np.float64).ravel()


def _last_step(learner: Any) -> tuple[Any, str]:
    """The last step of a pipeline, and the argument of `fit` that gives it weights."""
    prefix = ""
    while hasattr(learner, "steps"):
        name, learner = learner.steps[-1]
        prefix += f"{name}__"
    return learner, f"{prefix}sample_weight"


def _require_methods(learner: Any, argument: str, method: str) -> None:
    """Refuse anything but a scikit-learn learner that has this method and takes weights."""
    name = type(learner).__name__
    if isinstance(learner, type):
        raise ArgumentError(f"{argument} is a class. Pass an instance: {learner.__name__}().")
    for needed in ("fit", method, "get_params"):
        if not hasattr(learner, needed):
            raise ArgumentError(
                f"{argument} needs the method {needed}, which {name} lacks. Pass a scikit-learn "
                f"{argument} that has it, or leave the default Lasso."
            )
    if argument == "regressor" and hasattr(learner, "predict_proba"):
        raise ArgumentError(f"regressor is {name}, a classifier. Pass it as classifier=.")
    validation = optional.require("sklearn.utils.validation", "scikit-learn", "A learner")
    if not validation.has_fit_parameter(_last_step(learner)[0], "sample_weight"):
        raise ArgumentError(
            f"{argument} is fitted with kernel weights, but the fit method of {name} takes no "
            "sample_weight. Pass a learner whose fit does."
        )
