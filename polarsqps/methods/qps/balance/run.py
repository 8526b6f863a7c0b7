"""`balance` from end to end: Table 3 of Narita and Yata (2021)."""

from __future__ import annotations

from typing import Any

import numpy as np
import polars as pl
from formulaic.parser.types import Term

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats
from polarsqps._utils.errors import DataError, EstimationError
from polarsqps.methods.qps.balance.result import BalanceResult
from polarsqps.methods.qps.contrasts import Contrasts, contrast_sums, joint_test
from polarsqps.methods.qps.scored_table import Study, study_of
from polarsqps.simulation.column_stats import ColumnStats
from polarsqps.sources.overlap import ALL
from polarsqps.sources.table import Table
from polarsqps.stats.inference import normal_inference

MAX_LEVELS = 200


def run_balance(
    table: Table, formula: str, cluster: Any, level: Any, scope: dict[str, Any]
) -> BalanceResult:
    with study_of(table, formula, cluster, level, scope) as study:
        levels = {term: _levels(study, term) for term in study.spec.outcomes}
        label = study.spec.vocabulary.label
        names = [
            label(term) + ("" if one is None else f"[{_spelled(one)}]")
            for term, some in levels.items()
            for one in some
        ]

        def covariates(piece: pl.DataFrame) -> Floats:
            columns = {term: study.column(term, piece)[0] for term in levels}
            return np.array(
                [
                    floats(columns[t] if one is None else columns[t] == one)
                    for t in levels
                    for one in levels[t]
                ]
            )

        places = [*range(len(study.deltas)), ALL]
        sums, profiles = (
            np.zeros((len(places), len(names), 3, 4)),
            [ColumnStats(pl.Float64()) for _ in names],
        )
        for piece in study.sifted.parts.map(pl.DataFrame.rechunk):
            values, z = covariates(piece), study.recommendations(piece)
            sums += [contrast_sums(values, z, study.scores(piece, place)) for place in places]
            for profile, row in zip(profiles, values, strict=True):
                profile.add(pl.Series(row))
        fits = [Contrasts.solve(some) for some in sums]
        if all(np.isnan(fit.estimates).all() for fit in fits[:-1]):
            raise EstimationError(
                f"{study.z!r} has no variation among the kept rows that have these covariates. "
                "Check the columns, or raise delta."
            )

        def influence(piece: pl.DataFrame) -> Floats:
            values, z = covariates(piece), study.recommendations(piece)
            pairs = zip(fits, places, strict=True)
            return np.vstack([fit.influence(values, z, study.scores(piece, p)) for fit, p in pairs])

        whole, count = study.covariance(influence), len(names)
        blocks = [whole[at : at + count, at : at + count] for at in range(0, len(whole), count)]
        tables = [
            _inference(fit, block, study.settings.level)
            for fit, block in zip(fits, blocks, strict=True)
        ]
        joint = [joint_test(fit.estimates, block) for fit, block in zip(fits, blocks, strict=True)]
        beside = {
            "unadjusted": tables[-1]["estimate"],
            "unadjusted_std_error": tables[-1]["std_error"],
            "untreated_mean": pl.Series(fits[-1].coefficients[:, 0], nan_to_null=True),
        }
        terms = pl.concat(
            table.select(
                pl.Series("outcome", names),
                pl.lit(delta, pl.Float64).alias("delta"),
                pl.lit(study.z).alias("term"),
                pl.all(),
                **beside,
            )
            for delta, table in zip(study.deltas, tables, strict=False)
        )
        tests = _tests(study, joint)
        spreads = pl.Series([profile.std for profile in profiles])
        unadjusted = tables[-1].with_columns(std=spreads, joint_p=pl.lit(joint[-1][2], pl.Float64))
    return BalanceResult(terms, tests, unadjusted, formula, tuple(dict.fromkeys(study.notes)))


def _levels(study: Study, term: Term) -> list[Any]:
    """A category's levels over all rows, or [None] for a number."""
    seen = None
    for column, categorical in study.sifted.parts.map(lambda piece: study.column(term, piece)):
        if column.dtype == pl.Null:
            continue
        if not categorical:
            return [None]
        seen = (
            column.drop_nulls().unique()
            if seen is None
            else pl.concat([seen, column.drop_nulls()]).unique()
        )
        plain = seen.dtype == pl.String and not column.name.startswith("C(")
        if len(seen) > MAX_LEVELS and not (plain and checks.spelled_numbers(seen) is not None):
            raise DataError(f"{column.name!r} has over {MAX_LEVELS} levels. Group them first.")
        if len(seen) > MAX_LEVELS:
            break
    if seen is None or seen.is_empty():
        return [None]
    if (
        seen.dtype == pl.String
        and not seen.name.startswith("C(")
        and checks.spelled_numbers(seen) is not None
    ):
        raise checks.stored_as_text(seen.name, f"If it holds categories, write C({seen.name}).")
    return seen.sort().to_list()


def _spelled(level: Any) -> str:
    return str(int(level) if isinstance(level, float) and level.is_integer() else level)


def _inference(fit: Contrasts, covariance: Floats, level: float) -> pl.DataFrame:
    variances = np.where(
        np.isnan(fit.estimates) | (np.diag(covariance) == 0), np.nan, np.diag(covariance)
    )
    table = normal_inference(fit.estimates, variances, level)
    return table.with_columns(nobs=pl.Series(fit.rows).round().cast(pl.Int64))


def _tests(study: Study, joint: list[tuple[float | None, int, float | None]]) -> pl.DataFrame:
    rows = []
    for place, (delta, test) in enumerate(zip(study.deltas, joint, strict=False)):
        total, zeros, ones, kept = study.sifted.tallies.at(place)
        rows.append((delta, *test, total, zeros, ones, total - zeros - ones - kept, kept))
    counts = dict.fromkeys(("n_total", "n_score_0", "n_score_1", "n_missing", "n_kept"), pl.Int64)
    schema = {"delta": pl.Float64, "statistic": pl.Float64, "df": pl.Int64, "p_value": pl.Float64}
    return pl.DataFrame(rows, {**schema, **counts}, orient="row")
