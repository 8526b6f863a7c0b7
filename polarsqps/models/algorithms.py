"""What users write for algorithms that are not one yes/no model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from polarsqps._utils import checks
from polarsqps._utils.errors import ArgumentError
from polarsqps._utils.labels import label_text, plain_label
from polarsqps.simulation.inputs.response import MAX_ARMS


@dataclass(frozen=True, eq=False)
class Arms:
    """An algorithm that assigns one of several arms, such as approve, review or decline.

    With it, `df.qps.simulate` adds a score for each arm. `df.qps.iv` compares each pair of arms,
    using only the rows that got one of the two and could have got the other.

    Args:
        model: Any model that answers with a label, or with a probability for each arm. It may
            also be a mapping from each arm to its probability, which is a model, a number or the
            name of a column that logs it, as in `{"small": "p_small", "large": "p_large"}`.
        labels: All the arms, in order. By default they are read from the model or, if it does not
            show them, from its answers on the table. Leave it out if `model` is a mapping.
        versus: One arm to compare all the others with. By default, every pair is compared.

    Example:
        >>> risk = pl.col("risk")
        >>> rule = (
        ...     pl.when(risk < 0.2).then(pl.lit("approve"))
        ...     .when(risk < 0.5).then(pl.lit("review"))
        ...     .otherwise(pl.lit("decline"))
        ... )
        >>> loans = pl.DataFrame({"risk": [0.05, 0.2, 0.35, 0.9]})
        >>> scored = loans.qps.simulate(pq.Arms(rule), delta=0.1)
        >>> scored.columns
        ['risk', 'qps_approve', 'qps_review', 'qps_decline']
        >>> scored["qps_review"].round(1).to_list()
        [0.0, 0.5, 1.0, 0.0]

    References:
        Goldsmith-Pinkham, Hull and Kolesár (2024) show why one regression on all the arms would mix
        up their effects.
    """

    model: Any
    _: KW_ONLY
    labels: Sequence[Any] | None = None
    versus: Any = None

    def __post_init__(self) -> None:
        labels = self.labels
        if isinstance(self.model, Mapping):
            if labels is not None:
                raise ArgumentError("The mapping's keys are the arms, so leave labels out.")
            object.__setattr__(self, "model", dict(self.model))
            labels = list(self.model)
        elif labels is not None and not checks.several(labels):
            raise ArgumentError(f"labels must list the arms, not be {checks.brief(labels)}.")
        if labels is not None:
            object.__setattr__(self, "labels", checked_arms(labels))
        _refuse_nesting(self.model, "Arms")


@dataclass(frozen=True, eq=False)
class Dose:
    """An algorithm that answers with an amount, such as a grant, a credit limit or a class size.

    With it, `df.qps.iv` estimates the effect of one more unit of the amount, always by the
    recentred estimator. It learns from the jumps in the amount and not from its slopes, so a rule
    with no jump is refused. `df.qps.simulate` gives the mean amount over each row's ball.

    Args:
        model: Any model whose answer is a number, such as a polars expression, `pq.sql`, a
            function, a fitted regressor or a `pq.Policy`.

    Example:
        A grant rises with need, and jumps where need passes 50. Each unit of it adds 0.02 to the
        outcome, which also depends on need itself.

        >>> import numpy as np
        >>> need = pl.col("need")
        >>> amount = pl.when(need > 50).then(100 + 2 * need).otherwise(need)
        >>> noise = np.random.default_rng(0).normal(size=10_000)
        >>> df = pl.DataFrame({"need": np.linspace(0, 100, 10_000)}).with_columns(
        ...     grant=amount, y=0.02 * amount - 0.1 * need + noise
        ... )
        >>> fit = df.qps.iv("y ~ grant | qps(pq.Dose(amount))")
        >>> round(fit.tidy().filter(term="grant")["estimate"].item(), 2)
        0.02
    """

    model: Any

    def __post_init__(self) -> None:
        _refuse_nesting(self.model, "Dose")


@dataclass(frozen=True, eq=False)
class ByGroup:
    """An algorithm with a different model for each period, region or version.

    Each row goes through the model of its own group alone. A `ByGroup` can be used wherever one
    model can, which includes inside `pq.Arms`, `pq.Dose` or the scores of a `pq.Policy`.

    Args:
        column: The column that names each row's group. It is always held fixed.
        models: A mapping from each value of that column to its model. The key None is for rows
            with no value. It is an error if the table has a group that has no model.

    Example:
        The cutoff rose in February, so a credit score of 600 is borderline only in January.

        >>> credit = pl.col("credit")
        >>> model = pq.ByGroup("month", {"Jan": credit > 600, "Feb": credit > 620})
        >>> loans = pl.DataFrame(
        ...     {"month": ["Jan", "Feb", "Jan", "Feb"], "credit": [600, 600, 650, 620]}
        ... )
        >>> scored = loans.qps.simulate(model, delta=0.1, continuous=["credit"])
        >>> scored["qps"].round(1).to_list()
        [0.5, 0.0, 1.0, 0.5]
    """

    column: str
    models: Mapping[Any, Any]

    def __post_init__(self) -> None:
        checks.one_name(self.column, "ByGroup's column")
        if not isinstance(self.models, Mapping) or not self.models:
            raise ArgumentError(
                'ByGroup needs a model for each group, as in {"north": first, "south": second}, '
                f"not {checks.brief(self.models)}."
            )
        object.__setattr__(self, "models", {plain_label(k): m for k, m in self.models.items()})
        for model in self.models.values():
            _refuse_nesting(model, "ByGroup")


def checked_arms(labels: Any) -> tuple[Any, ...]:
    """The labels, if there are from two to `MAX_ARMS` and all differ."""
    arms = tuple(map(plain_label, labels))
    if len(arms) > MAX_ARMS:
        raise ArgumentError(
            f"The model has more arms than the limit of {MAX_ARMS}. Merge the rare ones. If its "
            "answer is an amount, pass pq.Dose(model)."
        )
    if len(arms) < 2:
        raise ArgumentError(
            "A model needs at least two arms, and this one gives only "
            f"{checks.listed(arms) or 'nulls'}. Check that its cutoffs are in the units of the "
            "columns."
        )
    if None in arms or len(set(map(label_text, arms))) < len(arms):
        raise ArgumentError(f"The arms must differ, and none be None: {checks.listed(arms)}.")
    return arms


def _refuse_nesting(model: Any, outer: str) -> None:
    if isinstance(model, Arms | Dose):
        inner = type(model).__name__
        raise ArgumentError(
            f"pq.{inner} cannot stand inside pq.{outer}. It goes around the whole algorithm, once, "
            f"as in pq.{inner}(pq.ByGroup(column, models))."
        )
