"""What users write to say how fitted models make a decision."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import ArgumentError
from polarsqps.simulation.options import read_inputs


@dataclass(frozen=True, eq=False)
class Policy:
    """A rule over the table's columns and the outputs of fitted models.

    Args:
        rule: A polars expression that gives the decision, or the probability that treatment is
            recommended. It reads each score as if it were a column.
        scores: A model for each name. Its score is a regressor's prediction, a binary classifier's
            probability of the treated class, the label of a clusterer or multiclass classifier, or
            whatever a `Function` returns.
    """

    rule: pl.Expr
    scores: Mapping[str, Any]

    def __post_init__(self) -> None:
        if not isinstance(self.rule, pl.Expr):
            raise ArgumentError(
                'A Policy\'s rule must be a polars expression such as pl.col("risk") >= 0.5, '
                f"not {checks.brief(self.rule)}."
            )
        scores = checks.by_column(self.scores, "scores", '{"risk": fitted}')
        object.__setattr__(self, "scores", scores)


@dataclass(frozen=True, eq=False)
class Fitted:
    """A fitted model, with what it cannot say of itself. It stands wherever the model could.

    Args:
        model: The fitted model.
        inputs: Its columns, in the order of training. They replace any names that it has.
        treat: The label that means "treat". As the algorithm, the model then recommends treatment
            where it predicts that label. A classifier's score is that label's probability.
    """

    model: Any
    _: KW_ONLY
    inputs: Sequence[str] | None = None
    treat: Any = None

    def __post_init__(self) -> None:
        if self.inputs is not None:
            object.__setattr__(self, "inputs", read_inputs(self.inputs))
        if isinstance(self.treat, list | tuple | set):
            raise ArgumentError(
                f"treat must be one label, not {checks.brief(self.treat)}. For several, write "
                'pq.Policy(pl.col("label").is_in([...]), scores={"label": model}).'
            )
