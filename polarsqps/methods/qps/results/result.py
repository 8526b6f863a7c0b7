"""The results of `iv`."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, overload

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import DiagnosticWarning, EngineError, EstimationError, warn
from polarsqps.methods.qps.fit.linearmodels_fit import fit_as_written, has_covariance
from polarsqps.methods.qps.fit.record import FitRecord, Recentring
from polarsqps.methods.qps.results import groups, plots, summary
from polarsqps.methods.qps.results.anderson_rubin import anderson_rubin
from polarsqps.methods.qps.results.confidence_set import ConfidenceSet
from polarsqps.methods.qps.results.glance import glance_row
from polarsqps.methods.qps.results.tables import publication_table
from polarsqps.report.labels import Labels
from polarsqps.report.page import Page
from polarsqps.report.result import Tabulated
from polarsqps.report.tables import PublicationTable


class IVResult(Tabulated):
    """One fit of `iv`: the effect of a treatment on one outcome, at one delta.

    `frame.qps.iv(...)` makes this result; its constructor is not public. Print it for a summary, or
    read its numbers from `tidy()` and `glance()`.

    Example:
        The grant in this simulated study has a true effect of 2.

        >>> study = pq.datasets.eligibility(20_000)
        >>> fit = study.frame.qps.iv("y ~ [d ~ z] | qps(study.model, delta=0.1)")
        >>> effect = fit.tidy().filter(term="d").row(0, named=True)
        >>> [round(effect[key], 1) for key in ("estimate", "conf_low", "conf_high")]
        [2.1, 1.8, 2.5]
        >>> fit.glance()["n_total"].item(), fit.nobs
        (20000, 1936)
        >>> round(fit.first_stage.tidy().filter(term="z")["estimate"].item(), 1)
        0.8

    References:
        Narita and Yata (2021).
    """

    def __init__(self, record: FitRecord) -> None:
        self._record = record

    @property
    def nobs(self) -> int:
        """The number of rows that the fit used."""
        return self._record.counts.used

    def vcov(self) -> Floats:
        """Return the covariance matrix of the estimates.

        Returns:
            A square NumPy array, with the terms in the order of `tidy()`.
        """
        return self._record.estimates.covariance.copy()

    def tidy(self) -> pl.DataFrame:
        """Return the estimate of each term, with its standard error and interval.

        The effect is in the row whose `term` is the treatment. The other rows are controls.
        Margins and the recentred estimator correct the estimates for bias.

        Returns:
            A row for each term, with the columns `outcome`, `delta`, `term`, `estimate`,
            `std_error`, `statistic`, `p_value`, `conf_low` and `conf_high`. The statistic is z, or
            t if the fit was made with `small_sample=True`.
        """
        return self._record.tidy()

    def glance(self) -> pl.DataFrame:
        """Return how the fit was made, its diagnostics, and what became of the table's rows.

        Returns:
            One row, in which a column that does not apply is null.

            - The fit: `outcome`, `delta`, `method` ("2SLS" or "OLS"), `cov`, `n_clusters`, `level`,
              `small_sample` and the degrees of freedom `df`. `engine` says what computed
              the coefficients: "linearmodels", or this package's solver, which is "streaming" in
              passes and "polarsqps" in memory. `cov_engine` says whether "linearmodels" or
              "polarsqps" computed the covariance. `comparison` names a fit that `compare=True`
              added, `problem` says why there is no estimate, and `dropped` lists the terms that
              were left out as collinear or empty.
            - The rows: `n_total` is the sum of `nobs`, `n_score_0`, `n_score_1`, `n_missing`,
              `n_zero_weight` and `n_singleton`. Those used are split into `n_recommended` and
              `n_not_recommended`. In a fit that is not the paper's, `n_score_0` and `n_score_1`
              count the rows outside the window.
            - The score: `draws`, `seed`, whether there were `enough_draws`, the inputs that were
              `moved` and those that were held `fixed`, and their means in `population`.
            - The instruments: `first_stage_f` and `conditional_f`, which are infinite in a sharp
              design, and `hansen_j`, `hansen_df` and `hansen_p_value`.
            - The replay: `replay_mismatch` is the share of the model's certain decisions that
              differ from the logged ones, and `replay_p_value` tests its other probabilities.
            - Only in a fit that is not the paper's: `estimator`, which is "margins" or "recentred",
              and `manipulation_p_value`.
        """
        return glance_row(self._record)

    def population(self) -> pl.DataFrame:
        """Describe the people to whom the estimate applies, by the means of the model's inputs.

        The estimate is a weighted average of effects, and this gives each numeric input's mean
        under the same weights. It warns if a mean is too noisy to read. If the formula lets the
        effect vary, as `z * segment` does, this describes all the segments together.

        Returns:
            A row for each `input`, with its `weighted_mean`, its `table_mean` over the whole table,
            the `std_error` of the weighted mean, and whether that mean is `too_noisy` to read.

        References:
            Narita and Yata (2021), Theorem 1.
        """
        table = self._record.diagnostics.population.clone()
        if noisy := table.filter("too_noisy").drop_nulls("weighted_mean")["input"].to_list():
            warn(
                f"The weighted mean of {checks.listed(noisy)} is too noisy to read: its standard "
                "error is over half of the input's standard deviation. It needs a stronger first "
                "stage or more rows. Describe the kept rows instead.",
                DiagnosticWarning,
            )
        return table

    def parts(self) -> pl.DataFrame:
        """Return the separate effects in the algorithm's trial and at its boundary.

        The trial is the rows that the algorithm randomises, and the boundary is where its answer
        jumps. The estimate pools the two. A fit by the paper's estimator has no parts.

        Returns:
            A row for each treatment in each part that the algorithm has. The columns are `part`
            ("trial" or "boundary"), those of `tidy()`, and the part's number of rows, `nobs`.
        """
        record = self._record
        if (parts := self._recentring("parts").parts) is None:
            raise EstimationError(record.problem or "A first stage has no parts. Fit it itself.")
        return parts.select("part", *record.labels(), pl.exclude("part"))

    def cutoffs(self) -> pl.DataFrame:
        """Return the separate effect at the cutoff of each of the algorithm's conditions.

        Each is fitted on the rows for which that condition alone decides the answer. A fit by
        margins has these, and so does a fit in which only one input moves.

        Returns:
            A row for each treatment at each `condition`, with its `weight` in the boundary's
            estimate, its `bandwidth`, the columns of `tidy()`, and its number of rows, `nobs`. The
            bandwidth is in the units of the condition's two sides, which are days for dates and
            usually log odds for a classifier. `delta` is the bandwidth in standard deviations.

        Example:
            >>> study = pq.datasets.eligibility(20_000)
            >>> fit = study.frame.qps.iv("y ~ [d ~ z] | qps(study.model)")
            >>> fit.cutoffs()["condition"].to_list()
            ['income <= 30000', 'need >= 45']

        References:
            Wong, Steiner and Cook (2013).
        """
        record, found = self._record, self._recentring("cutoffs")
        if found.conditions is not None:
            outcome = pl.lit(record.outcome).alias("outcome")
            first = "condition", "weight", "bandwidth"
            return found.conditions.select(*first, outcome, pl.exclude(*first, "unit"))
        if found.parts is None:
            raise EstimationError(record.problem or "A first stage has no cutoffs. Fit it itself.")
        if "boundary" not in found.parts["part"]:
            raise EstimationError("This fit has no cutoffs, since it uses only a trial.")
        raise EstimationError(
            f"This fit used balls, which do not tell one cutoff from another, because "
            f"{found.reason}. "
            'For each cutoff\'s effect, the fit needs estimator="margins".'
        )

    def manipulation(self) -> pl.DataFrame:
        """Test whether the density of the rows jumps at the boundary, as it does if people sort.

        The paper's estimator has no such test. A fit by margins tests each condition, and reports
        the most extreme with an allowance for their number.

        Returns:
            One row, with `statistic` and `p_value`. The statistic is standard normal if there is no
            sorting, and positive if the rows are denser on the recommended side. Both are null if
            there is no boundary, or if too few rows or values lie beside it.

        References:
            McCrary (2008).
        """
        found = self._recentring("manipulation")
        columns = {"statistic": [found.manipulation], "p_value": [found.manipulation_p_value]}
        return pl.DataFrame(columns, dict.fromkeys(columns, pl.Float64))

    def _recentring(self, method: str) -> Recentring:
        if self._record.recentring is None:
            raise EstimationError(
                f"{method}() belongs to the estimators that need no delta. Leave delta out of "
                'qps(...), or pass estimator="recentred".'
            )
        return self._record.recentring

    def anderson_rubin(
        self, level: float | None = None, *, bootstrap: int | None = None, seed: int = 0
    ) -> ConfidenceSet:
        """Return a confidence set for the effect that stays valid however weak the instruments are.

        The fit must be 2SLS with exactly one treatment.

        Args:
            level: The confidence level. By default it is that of the fit.
            bootstrap: The number of draws of the wild cluster bootstrap, such as 9999, which is
                more reliable when there are few clusters. The fit must then be clustered by one
                column. By default there is no bootstrap.
            seed: The seed of the bootstrap's draws.

        Returns:
            The `ConfidenceSet` of the effects that the Anderson-Rubin test does not reject.

        Example:
            >>> study = pq.datasets.eligibility(20_000)
            >>> fit = study.frame.qps.iv("y ~ [d ~ z] | qps(study.model, delta=0.1)")
            >>> [round(end, 1) for end in fit.anderson_rubin(level=0.9).intervals[0]]
            [1.8, 2.4]

        References:
            Anderson and Rubin (1949). The bootstrap follows Cameron, Gelbach and Miller (2008).
        """
        return anderson_rubin(self._record, level, bootstrap, seed)

    def plot(
        self,
        kind: str = "effect",
        *,
        inputs: Sequence[str] | None = None,
        ax: Any = None,
        labels: Mapping[str, str] | None = None,
    ) -> Any:
        """Draw the effect, or the rows behind it.

        This needs the `plots` extra.

        Args:
            kind: What to draw. "effect" is the estimate with its interval or, if delta was chosen
                from the data, the boundary's estimate at each delta that was tried. "score" is a
                histogram of the quasi propensity score on each side of the recommendation.
                "outcome" and "first_stage" are the means of the outcome and of the treatment in 20
                bins of that score. "inputs" is a scatter of the rows used, over two inputs.
            inputs: The two numeric inputs for the "inputs" plot. By default they are the first two.
            ax: The matplotlib axes to draw on. By default there is a new figure.
            labels: The words to show in place of the names of the outcome, the treatment and the
                inputs, as in `{"d": "Took the grant"}`.

        Returns:
            The matplotlib axes.

        Example:
            >>> study = pq.datasets.eligibility(20_000)
            >>> fit = study.frame.qps.iv("y ~ [d ~ z] | qps(study.model, delta=0.1)")
            >>> fit.plot("inputs", labels={"income": "Family income"}).get_xlabel()
            'Family income'
        """
        return plots.plot_fit(self._record, kind, inputs, Labels(labels), ax)

    def _page(self) -> Page:
        return summary.summary(self._record)

    def _publication_table(self, labels: Labels) -> PublicationTable:
        return publication_table([self._record], labels)

    @cached_property
    def first_stage(self) -> IVResult | IVResults | None:
        """The regression of the treatment on the instruments and controls, as a result of its own.

        It is an `IVResult` for one treatment, an `IVResults` for several, and None if this fit is
        itself OLS.
        """
        stages = [IVResult(stage) for stage in self._record.first_stages]
        return IVResults(stages) if len(stages) > 1 else next(iter(stages), None)

    @cached_property
    def linearmodels(self) -> Any:
        """The fit as a result of the linearmodels package.

        Absorbed fixed effects, and the controls that the estimator adds, have already been taken
        out of its columns. In a fit by margins, a row appears once for each condition that uses
        it. Where this fit's covariance was corrected for leverage or for a small sample, or was
        repaired, linearmodels works out its errors and tests from that covariance. Its p-values and
        intervals always use the normal distribution. A fit that the streaming engine made has no
        such result.
        """
        record = self._record
        if record.problem is not None:
            raise EstimationError(record.problem)
        if record.settings.engine == "streaming":
            raise EngineError(
                "The streaming engine made this fit, so there is no linearmodels result. "
                'Pass engine="linearmodels" to get one.'
            )
        advice = "Centre and scale very large columns; tidy() is accurate either way."
        is_theirs = has_covariance(record.estimates, record.design)
        given = None if is_theirs and not record.settings.small_sample else self.vcov()
        try:
            result = fit_as_written(record.design, record.settings.cov, given)
        except EstimationError:
            raise
        except ValueError as error:
            raise EstimationError(
                f"linearmodels cannot fit these columns: {error}. {advice}"
            ) from error
        ours = record.estimates.values
        tolerance = 1e-6 * (np.abs(ours) + np.sqrt(np.abs(np.diag(self.vcov())))) + 1e-12
        if (np.abs(result.params.to_numpy() - ours) > tolerance).any():
            warn(f"linearmodels loses precision on these columns as they are. {advice}")
        return result


class IVResults(Tabulated, Sequence[IVResult]):
    """Several fits of `iv`, ordered by outcome, then by delta and then by group.

    `frame.qps.iv(...)` makes this result when it is given several outcomes, a list of deltas, `by`
    or `compare=True`; its constructor is not public. It is a sequence: an index gives one
    `IVResult`, and a slice gives another `IVResults`.

    Example:
        >>> study = pq.datasets.eligibility(20_000)
        >>> fits = study.frame.qps.iv("y ~ [d ~ z] | qps(study.model, delta=[0.1, 0.2])")
        >>> len(fits)
        2
        >>> fits.tidy().filter(term="d").select("delta", pl.col("estimate").round(1)).rows()
        [(0.1, 2.1), (0.2, 2.0)]
        >>> fits[0].nobs < fits[1].nobs
        True

    References:
        Narita and Yata (2021), Table 4.
    """

    def __init__(self, fits: Iterable[IVResult]) -> None:
        self._fits = tuple(fits)
        self._records = [fit._record for fit in self._fits]
        self._by_group = any(one.group and not one.is_first_stage for one in self._records)

    @overload
    def __getitem__(self, index: int) -> IVResult: ...
    @overload
    def __getitem__(self, index: slice) -> IVResults: ...
    def __getitem__(self, index: int | slice) -> IVResult | IVResults:
        return IVResults(self._fits[index]) if isinstance(index, slice) else self._fits[index]

    def __len__(self) -> int:
        return len(self._fits)

    def tidy(self) -> pl.DataFrame:
        """Return the estimates of all the fits in one frame.

        Returns:
            A row for each fit and term, with the columns of `IVResult.tidy()`. If `compare=True`
            added fits, a last column `comparison` names them, and is null for the others. With
            `by`, a first column `group` has the column's value, or the label of a range.
        """
        tables = [record.tidy() for record in self._records]
        if any(record.comparison for record in self._records):
            tables = [
                table.with_columns(comparison=pl.lit(record.comparison, pl.String))
                for table, record in zip(tables, self._records, strict=True)
            ]
        return pl.concat(tables or [pl.DataFrame()])

    def glance(self) -> pl.DataFrame:
        """Return the facts about all the fits in one frame.

        Returns:
            A row for each fit, with the columns of `IVResult.glance()`. With `by`, the counts are
            those of the fit's `group`, `n_no_group` counts the table's rows that are in no group,
            and the replay is that of the whole table.
        """
        return pl.concat([fit.glance() for fit in self] or [pl.DataFrame()], how="diagonal")

    def test_equal(self) -> pl.DataFrame:
        """Test that the effect is the same in all the groups that `by` made.

        This is a Wald test, which allows for clusters that span groups. A group with no estimate
        is left out. With several treatments, it tests that each has the same effect in all groups.

        Returns:
            A row for each `outcome` and given `delta`, with the `statistic`, its degrees of freedom
            `df`, and the `p_value`. That is from the χ² distribution or, with `small_sample=True`,
            from the F distribution of the statistic over `df`. It is null if fewer than two groups
            have an estimate, or if the clusters are too few.

        Example:
            The grant in this simulated study has the same effect in both waves.

            >>> study = pq.datasets.eligibility(20_000)
            >>> df = study.frame.with_columns(wave=pl.int_range(pl.len()) % 2)
            >>> fits = df.qps.iv("y ~ [d ~ z] | qps(study.model)", by="wave")
            >>> test = fits.test_equal().row(0, named=True)
            >>> test["df"], test["p_value"] > 0.05
            (1, True)
        """
        return groups.equality_tests(self._records)

    def plot(self, *, ax: Any = None, labels: Mapping[str, str] | None = None) -> Any:
        """Draw the effect and its interval at each delta or, with `by`, in each group.

        With one outcome and one treatment, any comparison fits are drawn as level lines. This needs
        the `plots` extra.

        Args:
            ax: The matplotlib axes to draw on. By default there is a new figure.
            labels: The words to show in place of the names of outcomes, treatments and groups, as
                in `{"d": "Took the grant"}`.

        Returns:
            The matplotlib axes.

        Example:
            >>> study = pq.datasets.eligibility(20_000)
            >>> fits = study.frame.qps.iv("y ~ [d ~ z] | qps(study.model, delta=[0.1, 0.2])")
            >>> fits.plot(labels={"d": "the grant", "y": "earnings"}).get_ylabel()
            'effect of the grant on earnings'
        """
        if self._by_group:
            return groups.plot_groups(self._records, Labels(labels), ax)
        return plots.plot_effects(self._records, Labels(labels), ax)

    def _page(self) -> Page:
        if self._by_group:
            return groups.summary_of_groups(self._records)
        return summary.summary_of_several(self._records)

    def _publication_table(self, labels: Labels) -> PublicationTable:
        if self._by_group:
            return groups.table_of_groups(self._records, labels)
        return publication_table(self._records, labels)
