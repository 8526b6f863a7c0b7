"""Everything that is known of a test of balance, as plain data for its summary, table and plot."""

from __future__ import annotations

from dataclasses import dataclass

import polars as pl

from polarsqps.methods.qps.settings import Settings


@dataclass(frozen=True)
class BalanceRecord:
    formula: str
    settings: Settings
    estimator: str
    differences: pl.DataFrame  # `tidy()`: by delta, and then by covariate
    tests: pl.DataFrame  # `glance()`: a row for each delta
    unadjusted: pl.DataFrame  # for each covariate: inference with no control, `nobs` and `std`
    unadjusted_p_value: float | None  # of the joint test with no control
    notes: tuple[str, ...]

    @property
    def covariates(self) -> list[str]:
        return self.differences["outcome"][: self.unadjusted.height].to_list()

    @property
    def recommendation(self) -> str:
        return str(self.differences["term"][0])

    def by_delta(self) -> list[pl.DataFrame]:
        """The differences at each delta, with a row for each covariate."""
        return list(self.differences.iter_slices(self.unadjusted.height))
