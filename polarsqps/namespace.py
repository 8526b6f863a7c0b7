"""The `.qps` methods. Each imports its machinery when called, to keep `import polarsqps` quick."""

from __future__ import annotations

import sys
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any, Generic, Literal, TypeVar

import polars as pl

from polarsqps._utils import checks
from polarsqps.formula.scope import names_in_scope
from polarsqps.methods.lee_bounds.result import LeeBoundsResult
from polarsqps.methods.lee_bounds.run import LeeOptions, run_lee_bounds
from polarsqps.methods.matching_points.result import MatchingPointsResult
from polarsqps.methods.matching_points.run import MatchingOptions, run_matching_points
from polarsqps.methods.qps.balance.result import BalanceResult
from polarsqps.methods.qps.balance.run import run_balance
from polarsqps.methods.qps.counterfactual.result import CounterfactualResult
from polarsqps.methods.qps.counterfactual.run import run_counterfactual
from polarsqps.methods.qps.improve.result import ImprovementResult
from polarsqps.methods.qps.improve.run import run_improve
from polarsqps.methods.qps.iv import run_iv
from polarsqps.methods.qps.results.arms.result import ArmsResult
from polarsqps.methods.qps.results.result import IVResult, IVResults
from polarsqps.methods.qps.settings import read_settings
from polarsqps.methods.thresholds.result import ThresholdsResult
from polarsqps.methods.thresholds.run import run_thresholds
from polarsqps.simulation.inputs.options import read_options
from polarsqps.sources.polars import PolarsTable, simulate
from polarsqps.sources.table import Table

Estimator = Literal["margins", "recentred", "narita_yata"] | None
Frame = TypeVar("Frame", pl.DataFrame, pl.LazyFrame)


class Estimators(ABC):
    """The methods that work the same wherever the rows lie."""

    @abstractmethod
    def _table(self) -> Table: ...

    def iv(
        self,
        formula: str,
        *,
        cov: Literal["robust", "unadjusted", "clustered"] = "robust",
        cluster: str | Sequence[str] | None = None,
        weights: str | None = None,
        absorb: str | Sequence[str] | None = None,
        saturate: bool = False,
        level: float = 0.95,
        engine: Literal["auto", "linearmodels", "streaming"] = "auto",
        context: Mapping[str, Any] | None = None,
        compare: bool = False,
        estimator: Estimator = None,
        small_sample: bool = False,
        by: str | None = None,
    ) -> IVResult | IVResults | ArmsResult:
        """Estimate the effect of a treatment that an algorithm recommends.

        This is two-stage least squares (2SLS), with the recommendation as the instrument. The
        formula decides which estimator is used, and the summary says which and why:

        - `qps(model)` runs a regression discontinuity on the margin of each of the algorithm's
          conditions, and pools them. The recentred estimator runs instead if only one input moves,
          if the algorithm has no margins that are fine enough, or if you give `draws` or `seed`.
          Both choose their own windows and correct for bias. They are this package's own, and have
          not been peer reviewed.
        - `qps(model, delta=0.1)` gives the estimator of Narita and Yata (2021). It keeps the rows
          whose quasi propensity score (QPS) is strictly between 0 and 1, and controls for the QPS.

        Args:
            formula: As in `"y ~ x + [d ~ z] | qps(model)"`, where `y` is the outcome, `x` a
                control, `d` the treatment and `z` the recommendation. Without the brackets,
                `"y ~ z | qps(model)"` gives the effect of the recommendation itself. `qps(...)`
                takes the arguments of `df.qps.simulate`, and finds `model` among your variables.
                The name of a column of scores may stand in its place.
            cov: The kind of standard errors. The default, "robust", allows for heteroskedasticity.
                "unadjusted" does not, and only the paper's estimator takes it. Passing `cluster`
                makes it "clustered".
            cluster: One or two columns to cluster the standard errors by. By default, rows are
                taken to be independent.
            weights: A column of weights, none of them negative. By default, rows count equally.
            absorb: One or more columns whose fixed effects are controlled for but not reported.
                By default there are none.
            saturate: Whether to control for a dummy for each value of the QPS, in place of the QPS
                itself. This suits an algorithm with a few distinct probabilities, and only the
                paper's estimator takes it. The default is False.
            level: The level of the confidence intervals. The default is 0.95.
            engine: What computes the regression. "linearmodels" holds all the kept rows in memory.
                "streaming" reads them in batches, and cannot do `absorb` or `saturate`. The
                default, "auto", uses linearmodels for up to 250,000 rows, and above that streams
                where it can.
            context: Python objects for the formula to use, as in `{"model": rule}`. By default it
                sees your own variables, and `pl` and `np`. A name given here takes precedence.
            compare: Whether to add the comparison fits of Narita and Yata (2021). They are OLS and
                2SLS on all rows, without controlling for the QPS, and 2SLS that controls for the
                model's own probability. A fit by another estimator is also compared with the
                paper's at a delta of 0.1. The default is False.
            estimator: "margins" or "recentred" asks for that estimator, with or without a delta.
                The first is an error if the algorithm has no margins. "narita_yata" makes it an
                error to give no delta. By default, the formula and the algorithm decide.
            small_sample: Whether to correct the standard errors for the numbers of coefficients
                and clusters, and use t and F distributions, as pyfixest does. The default is False.
            by: A column whose groups each get their own effect, slopes, controls and window. The
                table is still scored once. A numeric column with more than 12 values is cut at its
                quartiles. By default, all the rows share one fit.

        Returns:
            A `pq.IVResult` for one fit. Several outcomes, a list of deltas, `by` or `compare=True`
            give a `pq.IVResults`, which is a sequence of fits. A model wrapped in `pq.Arms` gives a
            `pq.ArmsResult`, which compares pairs of arms.

        Example:
            A grant goes to those with low income and high need. Its true effect is 2.

            >>> df = pq.datasets.eligibility(20_000).frame
            >>> rule = (pl.col("income") <= 30_000) & (pl.col("need") >= 45)
            >>> fit = df.qps.iv("y ~ [d ~ z] | qps(rule)")
            >>> effect = fit.tidy().filter(term="d")
            >>> effect.select(pl.col("estimate", "conf_low", "conf_high").round(1)).row(0)
            (2.1, 1.9, 2.2)
            >>> fit.cutoffs().select("condition", pl.col("estimate").round(1)).rows()
            [('income <= 30000', 2.1), ('need >= 45', 2.0)]

            This is the estimator of Narita and Yata (2021), at two values of delta.

            >>> fits = df.qps.iv("y ~ [d ~ z] | qps(rule, delta=[0.1, 0.2])")
            >>> fits.tidy().filter(term="d")["estimate"].round(1).to_list()
            [2.1, 2.0]

            With `by`, each group has a fit of its own.

            >>> df = df.with_columns(wave=pl.int_range(pl.len()) % 2)
            >>> fits = df.qps.iv("y ~ [d ~ z] | qps(rule)", by="wave")
            >>> fits.tidy().filter(term="d").select("group", pl.col("estimate").round()).rows()
            [(0, 2.0), (1, 2.0)]

        References:
            Narita and Yata (2021), section 4. Margins build on Wong, Steiner and Cook (2013), the
            recentred estimator on Borusyak and Hull (2023), and both on Calonico, Cattaneo and
            Titiunik (2014).
        """

        settings = read_settings(
            cov=cov,
            cluster=cluster,
            weights=weights,
            absorb=absorb,
            saturate=saturate,
            level=level,
            engine=engine,
            estimator=estimator,
            small_sample=small_sample,
        )
        scope = names_in_scope(context, sys._getframe(1))
        compare = checks.flag(compare, "compare")
        by = None if by is None else checks.one_name(by, "by")
        return run_iv(self._table(), formula, settings, scope=scope, compare=compare, by=by)


class QPSNamespace(Estimators, Generic[Frame]):
    """The methods that importing polarsqps adds to a polars DataFrame or LazyFrame, as `df.qps`.

    Example:
        >>> df = pl.DataFrame({"age": range(100)})
        >>> df.qps.simulate(pl.col("age") >= 65, delta=0.1).columns
        ['age', 'qps']
    """

    def __init__(self, frame: Frame) -> None:
        self._frame: Frame = frame

    def simulate(
        self,
        model: Any,
        delta: float | Sequence[float],
        *,
        draws: int | Literal["exact"] = 1000,
        seed: int = 0,
        inputs: Sequence[str] | None = None,
        continuous: Sequence[str] | None = None,
        discrete: Sequence[str] | None = None,
        atoms: Mapping[str, Sequence[Any]] | None = None,
        scale: Mapping[str, float | timedelta] | None = None,
        id: str | None = None,
        name: str = "qps",
        shortcuts: bool = True,
        progress: bool | None = None,
    ) -> Frame:
        """Add each row's quasi propensity score (QPS) to the frame.

        The QPS is the model's mean answer over points drawn uniformly from a ball around the row's
        inputs. It is 0 or 1 where the decision was never in doubt. It lies in between for a row
        near a boundary, or one that the algorithm randomises. It is also called the approximate
        propensity score.

        An input "moves" if it varies among the draws. Numeric inputs move, unless they have at most
        two values, are whole numbers with at most ten values, or are categories to a fitted model.
        Dates move only if you ask, or if nothing else can. All other inputs are held fixed.

        Args:
            model: The algorithm, which gives a decision or the probability of recommending
                treatment. It may be a polars expression, `pq.sql`, a fitted classifier, a
                `pq.Policy`, a function of a polars frame, a `pq.Function` or a `pq.ByGroup`. Wrap
                it in `pq.Arms` if it picks one of several arms, or in `pq.Dose` for an amount.
            delta: The radius of the ball, in standard deviations of each input. A list such as
                `[0.05, 0.1]` adds a column for each radius, here `qps_0.05` and `qps_0.1`.
            draws: The number of points for each row, which should be well above the square root of
                the number of rows. The default is 1,000. If the model is one linear inequality,
                "exact" computes the score with no draws.
            seed: A whole number that fixes the draws. The default is 0.
            inputs: The columns that the model takes, in order. It is needed only for a plain
                function, or for a fitted model that does not know its features' names.
            continuous: Inputs that must move. By default their values decide, as described above.
            discrete: Inputs that must be held fixed, such as numeric codes for regions. By default
                their values decide, as described above.
            atoms: Special values at which an input does not move. With `{"debt": [0]}`, a debt of
                zero stays zero in every draw, while other debts move. By default there are none.
            scale: The unit of `delta` for some inputs, as in `{"credit": 50}`. For a date it is a
                timedelta or a number of days. By default it is the input's standard deviation.
            id: A column that identifies each row, so that its draws stay the same if the rows are
                reordered. By default, a row's draws depend on its position.
            name: The name of the new column. The default is "qps".
            shortcuts: Whether to save time by looking inside the model, for example to skip rows
                far from any boundary. The default is True. False gives the same scores more slowly.
            progress: Whether to show a progress bar. By default, a long run in a terminal or a
                notebook shows one.

        Returns:
            The same kind of frame, eager or lazy, with a Float64 column added for each delta.
            `pq.Arms` adds one for each arm as well. For `pq.Dose` it holds the mean amount.

        Example:
            A pension starts at 65. Only those within two years of that age get a score in between.

            >>> people = pl.DataFrame({"age": [50.0, 64.0, 65.0, 66.5, 80.0]})
            >>> rule = pl.col("age") >= 65
            >>> scored = people.qps.simulate(
            ...     rule, delta=2, scale={"age": 1}, draws="exact"
            ... )
            >>> scored["qps"].round(3).to_list()
            [0.0, 0.25, 0.5, 0.875, 1.0]

        References:
            Narita and Yata (2021).
        """

        options = read_options(
            delta,
            draws=draws,
            seed=seed,
            inputs=inputs,
            continuous=continuous,
            discrete=discrete,
            atoms=atoms,
            scale=scale,
            id=id,
            name=name,
            shortcuts=shortcuts,
            progress=progress,
        )
        return simulate(self._frame, model, options)

    def balance(
        self,
        formula: str,
        *,
        cluster: str | Sequence[str] | None = None,
        level: float = 0.95,
        context: Mapping[str, Any] | None = None,
        estimator: Estimator = None,
    ) -> BalanceResult:
        """Test whether covariates differ between the recommended rows and comparable others.

        Each covariate is fitted as `df.qps.iv` would fit an outcome. One that was settled before
        the decision should show no difference. If it does, the two sides are not comparable.

        Args:
            formula: As in `"w1 + w2 ~ z | qps(model)"`, with the covariates on the left and the
                recommendation `z` on the right. A text column or `C(...)` is tested level by level.
                The part after the bar is as in `df.qps.iv`.
            cluster: One or two columns to cluster the standard errors by. By default, rows are
                taken to be independent.
            level: The level of the confidence intervals. The default is 0.95.
            context: Python objects for the formula to use, as in `{"model": rule}`. By default it
                sees your own variables, and `pl` and `np`. A name given here takes precedence.
            estimator: "margins", "recentred" or "narita_yata". By default it is chosen as in
                `df.qps.iv`.

        Returns:
            A `pq.BalanceResult`, with each covariate's difference and a joint test of them all.

        Example:
            Over the whole table, the recommended are much poorer. Near the boundary they are not.

            >>> study = pq.datasets.eligibility(20_000)
            >>> formula = "income + need ~ z | qps(study.model, delta=0.1)"
            >>> balance = study.frame.qps.balance(formula)
            >>> income = balance.tidy().filter(outcome="income")
            >>> round(income["unadjusted"].item()), round(income["estimate"].item())
            (-19602, -260)
            >>> round(balance.glance()["p_value"].item(), 2)
            0.86

        References:
            Narita and Yata (2021), Table 3.
        """

        scope = names_in_scope(context, sys._getframe(1))
        settings = read_settings(cluster=cluster, level=level, estimator=estimator)
        return run_balance(self._table(), formula, settings, scope)

    def counterfactual(
        self,
        formula: str,
        new_model: Any,
        *,
        inputs: Sequence[str] | None = None,
        cluster: str | Sequence[str] | None = None,
        level: float = 0.95,
        context: Mapping[str, Any] | None = None,
        estimator: Estimator = None,
        cost: float | Mapping[Any, float] = 0.0,
        weights: str | None = None,
        controls: str | Sequence[str] | None = None,
        effect: Literal["constant", "varying"] | None = None,
    ) -> CounterfactualResult:
        """Estimate the mean outcome under a new algorithm, and its gain over the current one.

        The effect of a recommendation may differ from row to row. Rows that were randomised get
        doubly robust scores. Near a cutoff, the effect is fitted as a function of the margin and
        the inputs. Changes of which the data say nothing are left out, with a warning.

        Args:
            formula: As in `"y ~ z | qps(model)"`, with the outcome `y`, the recommendation `z` and
                the current algorithm. The part after the bar is as in `df.qps.iv`. It may also be
                `chosen(pscore)`, if that column holds the probability of each row's own arm.
            new_model: The new algorithm. It is any yes/no model that `df.qps.simulate` takes, or a
                constant such as `pl.lit(True)`, which recommends everyone. If the log has several
                arms, it is a `pq.Arms`.
            inputs: The columns that the new model takes, in order. It is needed only for a plain
                function, or for a fitted model that does not know its features' names.
            cluster: One or two columns to cluster the standard errors by. By default, rows are
                taken to be independent.
            level: The level of the confidence intervals. The default is 0.95.
            context: Python objects for the formula to use, as in `{"model": rule}`. By default it
                sees your own variables, and `pl` and `np`. A name given here takes precedence.
            estimator: "margins", "recentred" or "narita_yata", as in `df.qps.iv`.
            cost: What each recommendation costs, in the outcome's units. With several arms it is a
                mapping from arms to costs. The value and the gain are net of it.
            weights: A column of weights, none of them negative. By default, rows count equally.
            controls: More columns that were known before the decision, beside the two models'
                inputs. A varying effect may depend on them, and they shorten its interval.
            effect: "constant" gives every row the same effect, as Narita and Yata (2021) do, and
                warns if the data reject that. It is the default only for a given delta with no
                trial. Otherwise the default is "varying".

        Returns:
            A `pq.CounterfactualResult`, with the new mean outcome as "value" and its "gain".

        Example:
            A bandit recommends half of the rows. This asks what recommending all of them would do.

            >>> study = pq.datasets.epsilon_greedy(10_000)
            >>> result = study.frame.qps.counterfactual("y ~ z | qps(study.model)", pl.lit(True))
            >>> result.tidy().select("term", pl.col("estimate").round(1)).rows()
            [('value', 1.7), ('gain', 0.8)]

        References:
            Narita and Yata (2021), section 8; Dudík, Langford and Li (2011); Dong and Lewbel
            (2015).
        """
        scope = names_in_scope(context, sys._getframe(1))
        settings = read_settings(cluster=cluster, level=level, estimator=estimator, weights=weights)
        return run_counterfactual(
            self._table(),
            formula,
            settings,
            new_model=new_model,
            inputs=inputs,
            controls=controls,
            cost=cost,
            effect=effect,
            scope=scope,
        )

    def improve(
        self,
        formula: str,
        features: str | Sequence[str],
        *,
        cost: float | Mapping[Any, float] = 0.0,
        budget: float | None = None,
        depth: int = 3,
        weights: str | None = None,
        cluster: str | Sequence[str] | None = None,
        level: float = 0.95,
        seed: int = 0,
        context: Mapping[str, Any] | None = None,
    ) -> ImprovementResult:
        """Learn a better algorithm that a person can read, and value it on rows that it never saw.

        Where there was a trial, the new algorithm is a shallow tree. Where there was a cutoff, each
        segment gets a new one, within the window. Elsewhere the old decisions stand. It is learned
        on a random half of the rows, and valued on the rest as `df.qps.counterfactual` would. This
        needs the `sklearn` extra.

        Args:
            formula: As in `df.qps.counterfactual`, with one outcome and no delta. The outcome is
                raised; to lower one, write `"I(-y) ~ z | qps(model)"`.
            features: The columns that the new algorithm may read. They must be known before the
                decision is made. With an empty list, one choice is made for all rows.
            cost: What each recommendation costs, in the outcome's units. With several arms it is a
                mapping from arms to costs.
            budget: The greatest share of the table's rows that may be recommended, from 0 to 1.
                With several arms, each counts but `versus` or else the one that has no cost.
            depth: The most questions that the tree may ask about a row, from 1 to 6.
            weights: A column of weights, none of them negative. By default, rows count equally.
            cluster: One or two columns to cluster the standard errors by. The halves are then made
                of the first column's whole clusters.
            level: The level of the confidence intervals. The default is 0.95.
            seed: It decides which rows fall in which half. To keep the best of several seeds would
                overstate the gain.
            context: Python objects for the formula to use, as in `{"model": rule}`. By default it
                sees your own variables, and `pl` and `np`. A name given here takes precedence.

        Returns:
            A `pq.ImprovementResult`, with the new algorithm as `model`.

        Example:
            An offer was made at random. It helps the young and harms the old.

            >>> import numpy as np
            >>> rng = np.random.default_rng(0)
            >>> age, z = rng.integers(18, 80, 20_000), rng.random(20_000) < 0.5
            >>> y = z * np.where(age > 40, -1, 1) + rng.normal(size=20_000)
            >>> trial = pl.DataFrame({"age": age, "z": z, "y": y, "p": 0.5})
            >>> better = trial.qps.improve("y ~ z | p", ["age"])
            >>> print(better.code)
            pl.when(pl.col('age') > 40).then(pl.lit(False)).otherwise(pl.lit(True))
            >>> round(better.tidy().filter(term="gain")["estimate"].item(), 1)
            0.5

        References:
            Athey and Wager (2021); Dong and Lewbel (2015).
        """
        scope = names_in_scope(context, sys._getframe(1))
        settings = read_settings(cluster=cluster, level=level, weights=weights)
        return run_improve(
            self._table(),
            formula,
            settings,
            features=features,
            cost=cost,
            budget=budget,
            depth=depth,
            seed=seed,
            scope=scope,
        )

    def thresholds(
        self,
        formula: str,
        schedule: Any,
        by: str | Sequence[str] | None = None,
        bandwidth: float | timedelta | Sequence[float | timedelta] | str | None = None,
        order: int = 1,
        kernel: Literal["triangular", "uniform", "epanechnikov"] = "triangular",
        *,
        basis: str | None = None,
        cluster: str | None = None,
        weights: str | None = None,
        level: float = 0.95,
        context: Mapping[str, Any] | None = None,
    ) -> ThresholdsResult:
        """Estimate the jump in an outcome at each cutoff of a schedule.

        This is regression discontinuity with many cutoffs. The result can average the jumps, or
        use them to predict the effect of a new policy. The columns used are read into memory.

        Args:
            formula: `"y ~ x"` names the outcome and the running variable. In a fuzzy design, where
                the dose received need not follow the schedule, name that dose too, as in
                `"y ~ [d ~ x]"`. Covariates follow a bar, as in `"y ~ x | w1 + w2"`.
            schedule: One cutoff, a list of them, or a frame with a row for each. A frame has the
                column `cutoff`, the `by` columns, and optionally `dose_below` and `dose_above`.
                Cutoffs are numbers or dates. A value that equals a cutoff counts as above it.
            by: One or more columns that name groups, such as towns, each with cutoffs of its own.
                By default, all rows face the same cutoffs.
            bandwidth: How far each cutoff's window reaches on either side. Give one number (or a
                timedelta, for dates), one for each row of the schedule, or the name of a column of
                the schedule. "mse" uses the rule of Calonico, Cattaneo and Titiunik (2014), unless
                the schedule has a column of that name. The default is the rule of Imbens and
                Kalyanaraman (2012). No window may cross a neighbouring cutoff.
            order: The order of the local polynomials, from 0 to 4. The default of 1 fits lines.
                The bias-corrected estimates use one order more.
            kernel: How a row's weight falls with its distance from the cutoff. It is "triangular"
                by default, or else "uniform" or "epanechnikov".
            basis: In a fuzzy design, the terms of the dose's effect. `"d + d:x"` lets the effect
                vary with the running variable. By default, it is proportional to the dose.
            cluster: One column to cluster the standard errors by. By default, rows are taken to be
                independent.
            weights: A column of weights, none of them negative. By default, rows count equally.
            level: The level of the confidence intervals. The default is 0.95.
            context: Python objects for the formula to use, as in `{"model": rule}`. By default it
                sees your own variables, and `pl` and `np`. A name given here takes precedence.

        Returns:
            A `pq.ThresholdsResult`, with a conventional and a bias-corrected estimate for each
            cutoff. Report the bias-corrected intervals.

        Example:
            The dose rises by one at each of 39 cutoffs. One more unit for everyone would have an
            average effect of -1.

            >>> study = pq.datasets.bertanha(10_000)
            >>> fit = study.frame.qps.thresholds("y ~ x", study.schedule)
            >>> fit.tidy().height
            39
            >>> effect = fit.ate(over=(0, 1), dose_change=1).tidy()
            >>> effect.select("term", pl.col("estimate").round(2)).rows()
            [('conventional', -0.96), ('bias_corrected', -0.95)]

        References:
            Bertanha (2020). Covariates enter as in Calonico, Cattaneo, Farrell and Titiunik (2019).
        """

        scope = names_in_scope(context, sys._getframe(1))
        return run_thresholds(
            self._table(),
            formula,
            schedule=schedule,
            by=by,
            bandwidth=bandwidth,
            order=order,
            kernel=kernel,
            basis=basis,
            cluster=cluster,
            weights=weights,
            level=level,
            scope=scope,
        )

    def matching_points(
        self,
        formula: str,
        at: Any = None,
        separable: bool = True,
        bandwidth: float | Sequence[float] | Mapping[str, float] | None = None,
        *,
        outcome_bandwidth: float | Sequence[float] | Mapping[str, float] | None = None,
        quantiles: Sequence[float] | None = None,
        points: Mapping[tuple[Any, Any], Any] | None = None,
        steps: int | None = None,
        cov: Literal["robust", "asymptotic"] = "robust",
        cluster: str | None = None,
        weights: str | None = None,
        level: float = 0.95,
        context: Mapping[str, Any] | None = None,
    ) -> MatchingPointsResult:
        """Estimate the outcome at each level of a treatment, from an instrument with fewer values.

        A yes/no instrument cannot by itself separate the effects of three treatments. This method
        looks for matching points, which are values of the covariates that offset a change in the
        instrument. Each one adds an equation. The columns used are read into memory.

        Args:
            formula: As in `"y ~ [d ~ z] | x"`, with the outcome `y`, a discrete treatment `d` and
                a discrete instrument `z`. After the bar come one to four numeric covariates, which
                must also move the treatment.
            at: The values of the covariates at which to estimate. Give a number or a list of them,
                or for several covariates tuples or a frame. The default is their medians.
            separable: The default, True, estimates mean outcomes, and takes the unobserved term to
                be additive. False drops that assumption and estimates quantiles.
            bandwidth: The half-width of the window in which each level's probability is estimated,
                with one number for each covariate. By default, a rule of thumb chooses it.
            outcome_bandwidth: The same for the outcomes. By default it equals `bandwidth` if you
                give that, and is otherwise somewhat narrower than the rule of thumb.
            quantiles: The quantiles to report when `separable` is False. The default is 0.1, 0.25,
                0.5, 0.75 and 0.9.
            points: Matching points that you already know. `{(0, 1): lambda x: x - 2}` says that
                people choose at x with z = 0 as they do at x - 2 with z = 1. No others are then
                sought. By default, the points are found from the data.
            steps: How many times to match, since a matching point can be matched in its turn. 0
                uses no matching points. The default is one step, or more if too few are found.
            cov: The kind of standard errors. The default, "robust", counts the overlap of windows
                and the error in the estimated probabilities and points. "asymptotic" is the paper's
                formula, which leaves those out and cannot be clustered.
            cluster: One column to cluster the standard errors by. By default, rows are taken to be
                independent.
            weights: A column of weights, none of them negative. By default, rows count equally.
            level: The level of the confidence intervals. The default is 0.95.
            context: Python objects for the formula to use, as in `{"model": rule}`. By default it
                sees your own variables, and `pl` and `np`. A name given here takes precedence.

        Returns:
            A `pq.MatchingPointsResult`, with the outcome at each level, the differences between
            levels, and the matching points.

        Example:
            At x = 0, the true mean outcomes of the three levels are 1.5, 3 and 3.5.

            >>> df = pq.datasets.feng(20_000).frame
            >>> fit = df.qps.matching_points("y ~ [d ~ z] | x", at=0)
            >>> fit.tidy().select("level", pl.col("estimate").round(1)).rows()
            [(1, 1.4), (2, 2.8), (3, 3.5)]

        References:
            Feng (2024).
        """

        options = MatchingOptions(
            at=at,
            separable=separable,
            bandwidth=bandwidth,
            outcome_bandwidth=outcome_bandwidth,
            quantiles=quantiles,
            points=points,
            steps=steps,
            cov=cov,
            cluster=cluster,
            weights=weights,
            level=level,
        )
        scope = names_in_scope(context, sys._getframe(1))
        return run_matching_points(self._table(), formula, options, scope)

    def lee_bounds(
        self,
        formula: str,
        selected: str | None = None,
        grid: Sequence[Any] | int | None = None,
        bandwidth: float | Sequence[float] | None = None,
        seed: int = 0,
        *,
        folds: int = 10,
        nu: float = 0.01,
        sufficient: Sequence[Any] | int | None = None,
        discrete: bool | None = None,
        classifier: Any = None,
        regressor: Any = None,
        trim: bool = True,
        cluster: str | None = None,
        weights: str | None = None,
        level: float = 0.95,
        progress: bool | None = None,
        context: Mapping[str, Any] | None = None,
    ) -> LeeBoundsResult:
        """Bound the effect of a treatment that also changes whose outcome is seen.

        The bounds are on the mean outcome at each dose, among the always-takers. Those are the
        people whose outcome would be seen at every dose of the grid. The method assumes that there
        is a sufficient dose, such that whoever is seen at it would be seen at any. The columns used
        are read into memory.

        Args:
            formula: `"y ~ d"` for a dose `d` that is as good as random, or `"y ~ d | x1 + x2"` for
                one that is so given covariates. `"y ~ z | qps(model, delta=0.1)"` bounds the effect
                of an algorithm's recommendation, and needs exactly one delta.
            selected: A yes/no column that says whether the outcome is seen. By default, an outcome
                is seen unless it is missing.
            grid: The doses at which to estimate, as a list or, for a continuous dose, a count. The
                default is every level of a discrete dose, and otherwise round numbers between the
                5th and 95th percentiles.
            bandwidth: The bandwidth h for a continuous dose, as one number or one for each dose of
                the grid. The kernel reaches √5 h each way. By default it is chosen from the data.
            seed: A whole number that fixes how the rows are dealt into folds. The default is 0.
            folds: The number of folds for cross-fitting. The default is 10, and 1 turns it off.
            nu: A further share of the outcomes to trim, which keeps the intervals valid where the
                dose hardly changes who is seen. The default is 0.01.
            sufficient: A list of doses such that whoever is seen at all of them is seen at any, or
                a count of such doses to choose. The default is the one dose at which the fewest are
                seen. It is refused with covariates, where each row has its own.
            discrete: Whether to treat each dose as a group of its own, with no smoothing. By
                default this is done for labels, and for up to ten values if there is no bandwidth.
            classifier: With covariates, a scikit-learn classifier to estimate probabilities. It
                must accept `sample_weight`. The default is the package's own Lasso.
            regressor: Likewise, a scikit-learn regressor to estimate means.
            trim: With covariates, whether to leave out the rows that have almost no chance of
                getting some dose, or of being seen at it. The default is True.
            cluster: One column to cluster the standard errors by. By default, rows are taken to be
                independent.
            weights: A column of weights, none of them negative. By default, rows count equally.
            level: The level of the confidence intervals. The default is 0.95.
            progress: With covariates, whether to show a progress bar. By default, a long run in a
                terminal or a notebook shows one.
            context: Python objects for the formula to use, as in `{"model": rule}`. By default it
                sees your own variables, and `pl` and `np`. A name given here takes precedence.

        Returns:
            A `pq.LeeBoundsResult`, with bounds and an interval for each dose. Its `effect` method
            bounds the difference between two doses.

        Example:
            The true effect of raising the dose from 0.2 to 0.8 is 0.6.

            >>> df = pq.datasets.lee_liu().frame
            >>> fit = df.qps.lee_bounds("y ~ d", grid=[0.2, 0.5, 0.8])
            >>> fit.effect(0.2, 0.8).select(pl.col("lower", "upper").round(2)).row(0)
            (0.15, 0.92)

        References:
            Lee and Liu (2025). With two doses, these are the bounds of Lee (2009).
        """

        options = LeeOptions(
            selected=selected,
            grid=grid,
            bandwidth=bandwidth,
            seed=seed,
            folds=folds,
            nu=nu,
            sufficient=sufficient,
            discrete=discrete,
            classifier=classifier,
            regressor=regressor,
            trim=trim,
            cluster=cluster,
            weights=weights,
            level=level,
            progress=progress,
        )
        scope = names_in_scope(context, sys._getframe(1))
        return run_lee_bounds(self._table(), formula, options, scope)

    def _table(self) -> Table:

        return PolarsTable(self._frame)


pl.api.register_dataframe_namespace("qps")(QPSNamespace)
pl.api.register_lazyframe_namespace("qps")(QPSNamespace)
