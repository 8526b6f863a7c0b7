"""What users write to say how fitted models make a decision."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import ArgumentError
from polarsqps.simulation.inputs.options import read_inputs


@dataclass(frozen=True, eq=False)
class Policy:
    """An algorithm that applies a rule to the outputs of fitted models and to other columns.

    Args:
        rule: A polars expression that gives the decision, or the probability that treatment is
            recommended. It reads each name in `scores` as if it were a column.
        scores: A mapping from names to models. No name may also be a column of the table. A name
            stands for a regressor's prediction, a binary classifier's probability of the treated
            class, the label from a clusterer or a multiclass classifier, or whatever a
            `pq.Function` returns.

    Example:
        A lender approves if the predicted profit is positive and the debt is under 50.

        >>> from sklearn.linear_model import LinearRegression
        >>> past = pl.DataFrame({"income": [20.0, 40.0, 60.0]})
        >>> profit = LinearRegression().fit(past, [-1.0, 0.0, 1.0])
        >>> rule = (pl.col("profit") > 0) & (pl.col("debt") < 50)
        >>> policy = pq.Policy(rule, scores={"profit": profit})
        >>> loans = pl.DataFrame({"income": [10.5, 40, 70, 90], "debt": [5.5, 9, 20, 80]})
        >>> loans.qps.simulate(policy, delta=0.1)["qps"].round(1).to_list()
        [0.0, 0.5, 1.0, 0.0]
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
    """A fitted model, with the names of its inputs or the label that means "treat".

    Most fitted models can be passed as they are. Use this for one that was trained on an array, or
    whose classes are not 0 and 1. It can be used wherever the model itself could.

    Args:
        model: The fitted model, from scikit-learn, LightGBM, XGBoost, CatBoost, ONNX or PyTorch.
        inputs: The columns that it takes, in the order of training. By default, they are the names
            that the model itself recorded.
        treat: The label that means "treat". As the algorithm, the model then recommends treatment
            where it predicts that label. In a `pq.Policy`, a classifier's score is that label's
            probability. By default the classes must be 0 and 1, or False and True.

    Example:
        >>> from sklearn.linear_model import LogisticRegression
        >>> logit = LogisticRegression().fit([[30], [50]], ["decline", "approve"])
        >>> model = pq.Fitted(logit, inputs=["income"], treat="approve")
        >>> loans = pl.DataFrame({"income": [10.5, 40, 90]})
        >>> loans.qps.simulate(model, delta=0.1)["qps"].round(1).to_list()
        [0.0, 0.5, 1.0]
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
