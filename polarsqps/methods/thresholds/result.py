"""The results of `thresholds`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import polars as pl

from polarsqps._utils.arrays import Floats
from polarsqps.methods.thresholds.averages.ate import run_ate
from polarsqps.methods.thresholds.averages.average import run_average
from polarsqps.methods.thresholds.display.plots import plot_average, plot_fit
from polarsqps.methods.thresholds.display.summary import average_page, thresholds_page
from polarsqps.methods.thresholds.record import (
    AverageRecord,
    ThresholdsRecord,
    coefficient_table,
    effect_covariance,
)
from polarsqps.report.labels import Labels
from polarsqps.report.page import Page
from polarsqps.report.result import Result


@dataclass(frozen=True, eq=False, repr=False)
class AverageEffect(Result):
    """An average of effects across cutoffs.

    `ThresholdsResult.average()` and `ThresholdsResult.ate()` make this result; its constructor is
    not public. It has a conventional and a bias-corrected estimate. Report the bias-corrected
    interval, since the other covers the truth too seldom.

    Example:
        One more unit of dose for everyone has a true effect of -1.

        >>> study = pq.datasets.bertanha(10_000)
        >>> fit = study.frame.qps.thresholds("y ~ x", study.schedule)
        >>> effect = fit.ate(over=(0, 1), dose_change=1)
        >>> effect.tidy().select("term", pl.col("estimate").round(1)).rows()
        [('conventional', -1.0), ('bias_corrected', -1.0)]
        >>> round(effect.weights()["bias_corrected"].sum(), 6)
        1.0

    References:
        Bertanha (2020).
    """

    _record: AverageRecord

    def tidy(self) -> pl.DataFrame:
        """Return the average effect, with and without bias correction.

        Returns:
            Two rows, whose `term` is "conventional" and "bias_corrected". The other columns are
            `estimate`, `std_error`, `statistic`, `p_value`, `conf_low` and `conf_high`.
        """
        return self._record.tidy.clone()

    def glance(self) -> pl.DataFrame:
        """Return how the average was made.

        Returns:
            One row, with the `outcome`, the numbers of rows (`nobs`) and of `cutoffs`, and the
            `form` of the effect. `order` and `bandwidth` describe the smoothing across cutoffs, as
            do `bandwidth_dose_below` and `bandwidth_dose_above` in the general form. They are null
            if there was none.
        """
        return self._record.glance.clone()

    def weights(self) -> pl.DataFrame:
        """Return the weight that each cutoff has in the average.

        These are the correction weights Δ of Bertanha (2020).

        Returns:
            A row for each usable cutoff, with its group, its `cutoff` and any doses in the
            schedule. Its weights in the two estimates are `conventional` and `bias_corrected`.
        """
        return self._record.weights.clone()

    def curve(self) -> pl.DataFrame:
        """Return the effect at each value of the running variable that was averaged over.

        Returns:
            A row for each `term` and value, which is in the column `cutoff`. A result of `ate()`
            also has the policy's `dose_change`, and its `dose_below` if it has one. A result of
            `average()` has the schedule's groups and doses. The other columns are `estimate`,
            `std_error`, `statistic`, `p_value`, `conf_low` and `conf_high`.
        """
        return self._record.curve.clone()

    def plot(self, *, ax: Any = None, labels: Mapping[str, str] | None = None) -> Any:
        """Draw the bias-corrected effect with its confidence band, over the cutoffs' own effects.

        This needs the `plots` extra.

        Args:
            ax: The matplotlib axes to draw on. By default there is a new figure.
            labels: The words to show in place of the names of the outcome and the running variable,
                as in `{"x": "Test score"}`.

        Returns:
            The matplotlib axes.

        Example:
            >>> study = pq.datasets.bertanha(10_000)
            >>> fit = study.frame.qps.thresholds("y ~ x", study.schedule)
            >>> fit.average().plot(labels={"x": "Test score"}).get_xlabel()
            'Test score'
        """
        return plot_average(self._record, Labels(labels), ax)

    def _page(self) -> Page:
        return average_page(self._record)


@dataclass(frozen=True, eq=False, repr=False)
class ThresholdsResult(Result):
    """The effect at each cutoff of a schedule.

    In a sharp design the effect is the jump in the outcome. In a fuzzy design it is that jump
    divided by the jump in the dose. `average()` and `ate()` combine the cutoffs.
    `frame.qps.thresholds(...)` makes this result; its constructor is not public.

    Example:
        >>> study = pq.datasets.bertanha(10_000)
        >>> fit = study.frame.qps.thresholds("y ~ x", study.schedule)
        >>> fit.tidy().height, fit.dropped().height
        (39, 0)
        >>> fit.tidy().select(pl.col("estimate", "bias_corrected").round(1)).row(0)
        (2.0, 2.3)

    References:
        Bertanha (2020).
    """

    _record: ThresholdsRecord

    @property
    def nobs(self) -> int:
        """The number of rows inside the window of some usable cutoff."""
        return int(self._record.glance["nobs"][0])

    def tidy(self) -> pl.DataFrame:
        """Return the effect at each usable cutoff.

        Returns:
            A row for each usable cutoff, sorted by group and cutoff.

            - The `by` columns, `cutoff` and any doses in the schedule say which it is.
            - `estimate`, `std_error`, `statistic`, `p_value`, `conf_low` and `conf_high` are
              conventional.
            - `bias_corrected`, `bias_corrected_std_error`, `bias_corrected_p_value`,
              `bias_corrected_conf_low` and `bias_corrected_conf_high` allow for bias. Report this
              interval.
            - `bandwidth` is the window's reach, and `n_below` and `n_above` count its rows.
            - In a fuzzy design, `reduced_form` and `first_stage` are the jumps in the outcome and
              the dose, with `reduced_form_std_error` and `first_stage_std_error`.
        """
        return self._record.tidy.clone()

    def glance(self) -> pl.DataFrame:
        """Return how the fit was made, and what became of every row and every cutoff.

        Returns:
            One row, with the `outcome`, the running variable (`score`), `order`, `kernel`,
            `n_clusters`, and the numbers of `cutoffs` and `cutoffs_dropped`. `n_total` is the sum
            of `nobs`, `n_outside` the windows, `n_missing` and `n_zero_weight`.

            A fuzzy design adds the mean `first_stage_f`, which is infinite if the dose's jump has
            no error at some cutoff. It also has a test that the basis fits the jumps
            (`j_statistic`, `j_df` and `j_p_value`), and the `iterations` that the fit took.
        """
        return self._record.glance.clone()

    def dropped(self) -> pl.DataFrame:
        """Return the cutoffs that were left out because a side had too few rows.

        Returns:
            A row for each, with its group, `cutoff`, `bandwidth`, `n_below` and `n_above`.
        """
        return self._record.dropped.clone()

    def vcov(self, *, bias_corrected: bool = False) -> Floats:
        """Return the covariance matrix of the cutoffs' effects.

        It allows for windows that overlap, and for clusters that several cutoffs share.

        Args:
            bias_corrected: Whether to describe the bias-corrected effects, in place of the
                conventional ones.

        Returns:
            A square NumPy array, with the cutoffs in the order of `tidy()`.

        Example:
            >>> study = pq.datasets.bertanha(10_000)
            >>> fit = study.frame.qps.thresholds("y ~ x", study.schedule)
            >>> fit.vcov(bias_corrected=True).shape
            (39, 39)
        """
        return effect_covariance(self._record, bool(bias_corrected))

    def coefficients(self) -> pl.DataFrame:
        """Return the coefficients θ of the basis, which only a fuzzy design has.

        With the default basis there is one coefficient, the effect of one unit of dose.

        Returns:
            A row for each `term` ("conventional" or "bias_corrected") and each function in the
            `basis`. The other columns are `estimate`, `std_error`, `statistic`, `p_value`,
            `conf_low` and `conf_high`.

        References:
            Bertanha (2020), section 4.
        """
        return coefficient_table(self._record)

    def average(self, weights: Sequence[float] | str | None = None) -> AverageEffect:
        """Average the effects at the cutoffs themselves.

        Args:
            weights: The name of a column of the schedule or of `tidy()`, or a number for each row
                of `tidy()`. They are scaled to sum to 1. By default they are equal.

        Returns:
            The weighted average, as an `AverageEffect`.

        Example:
            >>> study = pq.datasets.bertanha(10_000)
            >>> fit = study.frame.qps.thresholds("y ~ x", study.schedule)
            >>> round(fit.average("n_above").tidy()["estimate"][-1], 1)
            -1.1

        References:
            Bertanha (2020), section 3.1.
        """
        return AverageEffect(run_average(self._record, weights))

    def ate(
        self,
        over: Any = None,
        dose_change: float = 1.0,
        bandwidth: float | Sequence[float] | None = None,
        order: int = 1,
        *,
        form: Literal["cutoff", "linear", "general"] | None = None,
        dose: float | None = None,
    ) -> AverageEffect:
        """Estimate the average effect of a new policy that changes the dose.

        In a sharp design, this smooths the jumps across the cutoffs and averages the result over
        the people whom the policy reaches. In a fuzzy design the basis takes the place of that
        smoothing, so `bandwidth`, `order` and `form` must be left out.

        Args:
            over: The values of the running variable that the policy reaches. Give an interval
                `(low, high)`, a frozen SciPy distribution, or a frame with a column `cutoff`. The
                frame may also have `weight`, and either `dose_change` or both `dose_below` and
                `dose_above`. By default it is the range of the cutoffs.
            dose_change: What the policy adds to the dose.
            bandwidth: The bandwidth of the smoothing across cutoffs. By default it is the one with
                the least estimated mean squared error. The general form also takes three: for the
                running variable, the dose before and the dose after.
            order: The order of the polynomials across cutoffs. Bias correction adds one.
            form: How the effect depends on the cutoff c and on the doses d before and d′ after. It
                is φ(c) for "cutoff", φ(c)(d′ - d) for "linear", and any smooth β(c, d, d′) for
                "general". By default it is the last of these for which the schedule and the policy
                give the doses.
            dose: The dose before the change, which the general form needs.

        Returns:
            The policy's effect, as an `AverageEffect`.

        Example:
            >>> study = pq.datasets.bertanha(10_000)
            >>> fit = study.frame.qps.thresholds("y ~ x", study.schedule)
            >>> round(fit.ate(over=(0.2, 0.8), dose_change=0.5).tidy()["estimate"][-1], 1)
            -1.3

        References:
            Bertanha (2020), sections 3.2 and 4.
        """
        record = run_ate(
            self._record,
            over=over,
            dose_change=dose_change,
            bandwidth=bandwidth,
            order=order,
            form=form,
            dose=dose,
        )
        return AverageEffect(record)

    def plot(
        self,
        *,
        kind: Literal["means", "first_stage", "effects"] | None = None,
        group: Any = None,
        bins: int = 10,
        ax: Any = None,
        labels: Mapping[str, str] | None = None,
    ) -> Any:
        """Draw the data around the cutoffs, or the effect at each cutoff.

        This needs the `plots` extra.

        Args:
            kind: What to draw. "means" is the outcome's means in bins, with the fit on each side of
                each cutoff, and "first_stage" is the same for the dose of a fuzzy design. "effects"
                is each cutoff's conventional effect with its interval. The default is "means" for
                one cutoff and "effects" for several.
            group: The value of `by` to draw, or a tuple of values if `by` has several columns. By
                default every group is drawn.
            bins: The number of bins in one bandwidth.
            ax: The matplotlib axes to draw on. By default there is a new figure.
            labels: The words to show in place of the names of the outcome, the dose, the running
                variable, the `by` columns and their values, as in `{"x": "Test score"}`.

        Returns:
            The matplotlib axes.

        Example:
            >>> study = pq.datasets.bertanha(10_000)
            >>> fit = study.frame.qps.thresholds("y ~ x", study.schedule)
            >>> fit.plot(kind="means", labels={"y": "earnings"}).get_ylabel()
            'mean of earnings'
        """
        return plot_fit(self._record, kind, group, bins, Labels(labels), ax)

    def _page(self) -> Page:
        return thresholds_page(self._record)
