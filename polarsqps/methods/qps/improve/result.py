"""The result of `improve`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import polars as pl

from polarsqps.methods.qps.counterfactual.result import CounterfactualResult
from polarsqps.methods.qps.improve.plot import plot_options
from polarsqps.methods.qps.improve.proposal import Proposal
from polarsqps.methods.qps.improve.rewrite import model_code
from polarsqps.report import text
from polarsqps.report.labels import Labels
from polarsqps.report.page import Page, estimate_table
from polarsqps.report.result import Result


class Learned(NamedTuple):
    """The facts about the half that was learned from."""

    rows: int
    missing: int
    units: str  # what was dealt into the halves
    arms: tuple[Any, ...]
    recommended_before: float | None  # None if no arm is known to be no recommendation
    has_cost: bool
    budget: float | None
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False)
class ImprovementResult(Result):
    """A new algorithm that was learned on half the rows, with its value on the other half.

    `print` shows the rule in words and as code, and says whether the gain is more than chance.
    `frame.qps.improve(...)` makes this result; its constructor is not public.

    Example:
        >>> import numpy as np
        >>> rng = np.random.default_rng(0)
        >>> age, z = rng.integers(18, 80, 20_000), rng.random(20_000) < 0.5
        >>> y = z * np.where(age > 40, -1, 1) + rng.normal(size=20_000)
        >>> trial = pl.DataFrame({"age": age, "z": z, "y": y, "p": 0.5})
        >>> better = trial.qps.improve("y ~ z | p", ["age"])
        >>> better.glance()["found_gain"].item()
        True

    References:
        Athey and Wager (2021); Dong and Lewbel (2015).
    """

    _proposal: Proposal
    _learned: Learned
    _valued: CounterfactualResult
    _level: float

    @property
    def model(self) -> Any:
        """The new algorithm, which every method accepts.

        It is a polars expression, unless it needs the old algorithm's SQL, fitted models or groups.
        With several arms it is a `pq.Arms`. Check `glance()["found_gain"]` before you use it.
        """
        return self._proposal.model

    @property
    def code(self) -> str:
        """The new algorithm as Python, with `...` in the place of each fitted model.

        If the old rule has an uncommon operation, the expression is as polars prints it.
        """
        return model_code(self.model)

    def tidy(self) -> pl.DataFrame:
        """Return the new algorithm's value and gain, on the half that it did not learn from.

        Returns:
            The rows "value" and "gain", with the columns of `pq.CounterfactualResult.tidy`.
        """
        return self._valued.tidy()

    def glance(self) -> pl.DataFrame:
        """Return the facts about the two halves and the new algorithm.

        Returns:
            One row. It has the columns of `pq.CounterfactualResult.glance`, which describe the half
            that was held out. `n_learned` counts the rows that were used in the other half, and
            `n_missing_learned` those that lacked a value. `recommended` and `recommended_before`
            are the shares of all rows that the new and the old algorithm recommend. `found_gain`
            says whether the gain's interval lies above zero.
        """
        learned = self._learned
        is_known = learned.recommended_before is not None
        return self._valued.glance().with_columns(
            n_learned=pl.lit(learned.rows, pl.Int64),
            n_missing_learned=pl.lit(learned.missing, pl.Int64),
            recommended=pl.lit(self._proposal.recommended if is_known else None, pl.Float64),
            recommended_before=pl.lit(learned.recommended_before, pl.Float64),
            found_gain=(self._gain["conf_low"] or 0) > 0,
        )

    @property
    def _gain(self) -> dict[str, Any]:
        return self.tidy().row(by_predicate=pl.col("term") == "gain", named=True)

    def plot(
        self,
        condition: str | None = None,
        *,
        ax: Any = None,
        labels: Mapping[str, str] | None = None,
    ) -> Any:
        """Draw each segment's gain against its cutoff or, for a trial, its gain from each arm.

        The figures come from the half that was learned from, so the best of them is flattered. This
        needs the `plots` extra.

        Args:
            condition: Which cutoff to draw, as the summary writes it. The default is the first.
            ax: The matplotlib axes to draw on. By default there is a new figure.
            labels: The words to show in place of an outcome, an arm or a segment.

        Returns:
            The matplotlib axes.

        Example:
            >>> import numpy as np
            >>> rng = np.random.default_rng(0)
            >>> age, z = rng.integers(18, 80, 20_000), rng.random(20_000) < 0.5
            >>> y = z * np.where(age > 40, -1, 1) + rng.normal(size=20_000)
            >>> trial = pl.DataFrame({"age": age, "z": z, "y": y, "p": 0.5})
            >>> better = trial.qps.improve("y ~ z | p", ["age"])
            >>> ax = better.plot(labels={"y": "spending"})
        """
        label_of, curves = Labels(labels), self._proposal.curves
        quantity = f"gain in {label_of(self._gain['outcome'])}, on the half learned from"
        arms = self._learned.arms
        return plot_options(curves, condition, arms, quantity, label_of, self._level, ax)

    def _verdict(self) -> str:
        gain = self._gain
        if self._proposal.is_unchanged:
            return "No gain was found: no cutoff is worth moving. Keep the current algorithm."
        if gain["estimate"] is None:
            return "No gain was found: the data say nothing of the decisions that would change."
        figures = (
            f"{text.number(gain['estimate'])} in {gain['outcome']} for each row, with a "
            f"{text.interval_name(self._level)} of {text.interval(gain)}"
        )
        if (gain["conf_low"] or 0) > 0:
            return f"The new algorithm gains {figures}."
        before, budget = self._learned.recommended_before, self._learned.budget
        is_over = budget is not None and before is not None and before > budget
        advice = "The current algorithm is over the budget." if is_over else "Keep the current one."
        return f"No gain was found. The new algorithm makes a difference of {figures}. {advice}"

    def _page(self) -> Page:
        facts, learned = self.glance().row(0, named=True), self._learned
        details = [
            ("" if position else "Rule", f"{where}: {action}")
            for position, (where, action) in enumerate(self._proposal.rules)
        ]
        details += [("Code", self.code), ("Formula", self._valued._formula)]
        if learned.recommended_before is not None:
            budget = "" if learned.budget is None else f"; the budget is {learned.budget:.1%}"
            shares = f"{facts['recommended']:.1%} of rows, and {learned.recommended_before:.1%}"
            details.append(("Recommended", f"{shares} before{budget}"))
        missing = learned.missing + facts["n_missing"]
        details += [
            (
                "Halves",
                f"the {learned.units} were split at random: {learned.rows:,} rows to learn from, "
                f"and {facts['n_total'] - facts['n_missing']:,} to value the result"
                + (f"; {missing:,} more lack a value" if missing else ""),
            ),
            ("Changed", f"{facts['changed']:.1%} of the decisions"),
        ]
        if learned.has_cost:
            details.append(("Cost", "the value and the gain are net of it"))
        details += [("Note", note) for note in (*learned.notes, *self._valued._notes)]
        estimates = estimate_table(self.tidy(), self._level, ["term"])
        return Page(text.paragraph(self._verdict()).splitlines(), [estimates], details)
