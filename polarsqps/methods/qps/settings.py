"""The arguments of `iv`, checked."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from polarsqps._utils import checks
from polarsqps._utils.errors import ArgumentError
from polarsqps.methods.qps.groups import Groups
from polarsqps.stats.covariance.sandwich import COVARIANCES


@dataclass(frozen=True)
class Settings:
    cov: str
    cluster: tuple[str, ...] = ()
    weights: str | None = None
    absorb: tuple[str, ...] = ()
    saturate: bool = False
    level: float = 0.95
    engine: str = "auto"
    estimator: str | None = None  # None leaves it to whether a delta is given
    small_sample: bool = False
    groups: Groups | None = None  # those of the column that `by` names, once it has been read
    prefers_margins: bool = False  # even where only one input moves

    @property
    def columns_by_argument(self) -> dict[str, tuple[str, ...]]:
        weights = () if self.weights is None else (self.weights,)
        return {"cluster": self.cluster, "weights": weights, "absorb": self.absorb}

    @property
    def columns(self) -> list[str]:
        """Every column that an argument names."""
        return [name for names in self.columns_by_argument.values() for name in names]


def read_settings(
    *,
    cluster: Any,
    level: Any,
    cov: Any = "robust",
    weights: Any = None,
    absorb: Any = None,
    saturate: Any = False,
    engine: Any = "auto",
    estimator: Any = None,
    small_sample: Any = False,
) -> Settings:
    checks.choice(engine, "engine", ("auto", "linearmodels", "streaming"))
    if estimator is not None:
        checks.choice(estimator, "estimator", ("margins", "recentred", "narita_yata"))
    checks.choice(cov, "cov", COVARIANCES)
    cluster = checks.names(cluster, "cluster")
    if len(cluster) > 2:
        raise ArgumentError(f"cluster takes one or two columns, not {len(cluster)}. Drop one.")
    if cov == ("unadjusted" if cluster else "clustered"):
        raise ArgumentError(
            f"cov={cov!r} does not go with cluster={list(cluster) or None}. For clustered errors "
            "name the column in cluster; for others leave cluster out."
        )
    return Settings(
        cov="clustered" if cluster else cov,
        cluster=cluster,
        weights=None if weights is None else checks.one_name(weights, "weights"),
        absorb=checks.names(absorb, "absorb"),
        saturate=checks.flag(saturate, "saturate"),
        level=checks.level(level),
        engine=engine,
        estimator=estimator,
        small_sample=checks.flag(small_sample, "small_sample"),
    )
