"""The results of `iv`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import EngineError, EstimationError, warn
from polarsqps.methods.qps.iv import plots
from polarsqps.methods.qps.iv import summary as report
from polarsqps.report.page import Page
from polarsqps.report.result import Tabulated
from polarsqps.report.tables import PublicationTable
from polarsqps.stats.inference import normal_inference

if TYPE_CHECKING:
    from polarsqps.methods.qps.iv.anderson_rubin import ConfidenceSet
    from polarsqps.methods.qps.iv.description import Sample
    from polarsqps.methods.qps.iv.diagnostics import Diagnostics
    from polarsqps.methods.qps.iv.fit import Estimates
    from polarsqps.methods.qps.settings import Settings
    from polarsqps.stats.design import Design


@dataclass(frozen=True, eq=False, repr=False)
class IVResult(Tabulated):
    """One fit. `frame.qps.iv(...)` makes it; its constructor is not public."""

    _design: Design
    _estimates: Estimates
    _settings: Settings
    _sample: Sample
    _notes: tuple[str, ...]
    _diagnostics: Diagnostics
    _problem: str | None  # why there is no estimate
    _treatments: tuple[str, ...]  # none where the formula does not single them out

    @property
    def nobs(self) -> int:
        """The number of rows used."""
        return self._sample.counts.used

    def vcov(self) -> Floats:
        """The estimates' covariance, in the order of `tidy()`."""
        return self._estimates.covariance.copy()

    def tidy(self) -> pl.DataFrame:
        """One row a term: its estimate, standard error, z statistic, p-value and interval."""
        estimates = self._estimates
        table = normal_inference(estimates.values, np.diag(self.vcov()), self._settings.level)
        return table.select(*self._labels(), pl.Series("term", estimates.terms), pl.all())

    def glance(self) -> pl.DataFrame:
        """One row: how the fit was made, and what became of every row of the table."""
        counts, simulation = self._sample.counts, self._sample.simulation
        names, checked = pl.List(pl.String), self._diagnostics
        return pl.select(
            *self._labels(),
            method=pl.lit("2SLS" if self._design.endogenous.names else "OLS"),
            nobs=pl.lit(counts.used, pl.Int64),
            n_total=pl.lit(counts.total, pl.Int64),
            n_score_0=pl.lit(counts.score_0, pl.Int64),
            n_score_1=pl.lit(counts.score_1, pl.Int64),
            n_missing=pl.lit(counts.missing, pl.Int64),
            n_zero_weight=pl.lit(counts.zero_weight, pl.Int64),
            cov=pl.lit(self._settings.cov),
            n_clusters=pl.lit(min(self._estimates.clusters, default=None), pl.Int64),
            engine=pl.lit(self._settings.engine),
            level=pl.lit(self._settings.level),
            draws=pl.lit(simulation and simulation.draws, pl.Int64),
            seed=pl.lit(simulation and simulation.seed, pl.UInt64),
            moved=pl.Series([simulation and list(simulation.moved)], dtype=names),
            fixed=pl.Series([simulation and list(simulation.fixed)], dtype=names),
            first_stage_f=pl.lit(self._estimates.strength, pl.Float64),
            replay_mismatch=pl.lit(checked.mismatch, pl.Float64),
            replay_p_value=pl.lit(checked.calibration, pl.Float64),
            n_recommended=pl.lit(checked.sides[1], pl.Int64),
            n_not_recommended=pl.lit(checked.sides[0], pl.Int64),
            enough_draws=pl.lit(checked.enough_draws, pl.Boolean),
            population=pl.Series(
                [checked.population.to_dicts()], dtype=pl.List(pl.Struct(checked.population.schema))
            ),
            comparison=pl.lit(self._sample.comparison, pl.String),
            problem=pl.lit(self._problem, pl.String),
        )

    def population(self) -> pl.DataFrame:
        """Whom the estimate describes: each numeric input's mean under the estimator's weights
        (Narita and Yata, 2021, Theorem 1), beside its mean in the whole table."""
        return self._diagnostics.population.clone()

    def anderson_rubin(self, level: float | None = None) -> ConfidenceSet:
        """A confidence set for the effect that stays valid however weak the instruments are."""
        reduced, design = self._estimates.reduced, self._design
        if reduced is None:
            raise EstimationError(
                "An Anderson-Rubin set needs a 2SLS fit with exactly one treatment. "
                + (self._problem or "Fit each treatment on its own.")
            )
        level = self._settings.level if level is None else checks.level(level)
        spare = design.rows - len(design.controls.names + design.instruments.names)
        inflation = design.rows / spare if self._settings.cov == "unadjusted" else 1.0
        return reduced.invert(design.endogenous.names[0], level, inflation)

    def plot(
        self, kind: str = "effect", *, inputs: Sequence[str] | None = None, ax: Any = None
    ) -> Any:
        """Draw "effect", "score", "outcome", "first_stage" or "inputs", and return the axes."""
        return plots.plot_fit(self, kind, inputs, ax)

    def _page(self) -> Page:
        return report.summary(self)

    def _grid(self) -> PublicationTable:
        return report.grid([self])

    @cached_property
    def first_stage(self) -> IVResult | IVResults | None:
        """OLS of each treatment on the instruments and controls; None if the fit is itself OLS."""
        design = self._design
        stages = []
        for place, estimates in enumerate(self._estimates.stages):
            stage = replace(
                design,
                outcome=design.endogenous.take([place]),
                exogenous=design.exogenous + design.instruments,
                endogenous=design.endogenous.take([]),
                instruments=design.instruments.take([]),
            )
            stages.append(
                replace(
                    self,
                    _design=stage,
                    _estimates=estimates,
                    _treatments=design.instruments.names,
                    _diagnostics=type(self._diagnostics)(),
                )
            )
        return IVResults(stages) if len(stages) > 1 else next(iter(stages), None)

    @cached_property
    def linearmodels(self) -> Any:
        """linearmodels' result for this fit. Absorbed effects are already out of its columns."""
        from polarsqps.methods.qps.iv.fit import fit_as_written

        if self._problem is not None:
            raise EstimationError(self._problem)
        if self._settings.engine == "streaming":
            raise EngineError(
                "The streaming engine made this fit, so there is no linearmodels result. "
                'Pass engine="linearmodels" to get one.'
            )
        advice = "Centre and scale very large columns; tidy() is accurate either way."
        try:
            result = fit_as_written(self._design, self._settings.cov)
        except ValueError as error:
            raise EstimationError(
                f"linearmodels cannot fit these columns: {error}. {advice}"
            ) from error
        ours = self._estimates.values
        slack = 1e-6 * (np.abs(ours) + np.sqrt(np.abs(np.diag(self.vcov())))) + 1e-12
        if (np.abs(result.params.to_numpy() - ours) > slack).any():
            warn(f"linearmodels loses precision on these columns as they are. {advice}")
        return result

    def _labels(self) -> tuple[pl.Expr, pl.Expr]:
        simulation = self._sample.simulation
        return (
            pl.lit(self._design.outcome.names[0]).alias("outcome"),
            pl.lit(simulation and simulation.delta, pl.Float64).alias("delta"),
        )


class IVResults(Tabulated, Sequence[IVResult]):
    """Several fits, by outcome and then by delta. Its constructor is not public."""

    def __init__(self, fits: Iterable[IVResult]) -> None:
        self._fits = tuple(fits)

    @overload
    def __getitem__(self, place: int) -> IVResult: ...
    @overload
    def __getitem__(self, place: slice) -> IVResults: ...
    def __getitem__(self, place: int | slice) -> IVResult | IVResults:
        return IVResults(self._fits[place]) if isinstance(place, slice) else self._fits[place]

    def __len__(self) -> int:
        return len(self._fits)

    def tidy(self) -> pl.DataFrame:
        """The fits' `tidy()` tables, stacked, with a column `comparison` if any is one."""
        compared = any(fit._sample.comparison for fit in self)
        tables = [
            fit.tidy().with_columns(comparison=pl.lit(fit._sample.comparison, pl.String))
            if compared
            else fit.tidy()
            for fit in self
        ]
        return pl.concat(tables or [pl.DataFrame()])

    def glance(self) -> pl.DataFrame:
        """The fits' `glance()` rows, stacked."""
        return pl.concat([fit.glance() for fit in self] or [pl.DataFrame()])

    def plot(self, *, ax: Any = None) -> Any:
        """Draw the effect against delta, and return the axes."""
        return plots.effects(self, ax)

    def _page(self) -> Page:
        return report.summary_of_several(self)

    def _grid(self) -> PublicationTable:
        return report.grid(self)
