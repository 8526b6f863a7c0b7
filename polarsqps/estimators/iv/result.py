"""The results of `iv`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, overload

import numpy as np
import polars as pl

from polarsqps.arrays import Floats
from polarsqps.errors import EngineError, EstimationError, warn
from polarsqps.estimators.result import Result, normal_inference
from polarsqps.report import iv as report

if TYPE_CHECKING:
    from polarsqps.estimators.iv.design import Design
    from polarsqps.estimators.iv.fit import Estimates
    from polarsqps.estimators.iv.settings import Settings
    from polarsqps.estimators.sample import Sample


@dataclass(frozen=True, eq=False, repr=False)
class IVResult(Result):
    """One fit. `frame.qps.iv(...)` makes it; its constructor is not public."""

    _design: Design
    _estimates: Estimates
    _settings: Settings
    _sample: Sample
    _notes: tuple[str, ...]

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
        names = pl.List(pl.String)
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
        )

    def summary(self) -> str:
        return report.summary(self)

    @cached_property
    def first_stage(self) -> IVResult | IVResults | None:
        """OLS of each treatment on the instruments and controls; None if the fit is itself OLS."""
        from polarsqps.estimators.iv.fit import fit

        design = self._design
        stages = []
        for place in range(len(design.endogenous.names)):
            stage = replace(
                design,
                outcome=design.endogenous.take([place]),
                exogenous=design.exogenous + design.instruments,
                endogenous=design.endogenous.take([]),
                instruments=design.instruments.take([]),
            )
            known = self._estimates.stages
            estimates = fit(stage, self._settings.cov) if known is None else known[place]
            stages.append(replace(self, _design=stage, _estimates=estimates))
        return IVResults(stages) if len(stages) > 1 else next(iter(stages), None)

    @cached_property
    def linearmodels(self) -> Any:
        """linearmodels' result for this fit. Absorbed effects are already out of its columns."""
        from polarsqps.estimators.iv.fit import fit_as_written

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


class IVResults(Result, Sequence[IVResult]):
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
        """The fits' `tidy()` tables, stacked."""
        return pl.concat([fit.tidy() for fit in self] or [pl.DataFrame()])

    def glance(self) -> pl.DataFrame:
        """The fits' `glance()` rows, stacked."""
        return pl.concat([fit.glance() for fit in self] or [pl.DataFrame()])

    def summary(self) -> str:
        return report.summary_of_several(self)
