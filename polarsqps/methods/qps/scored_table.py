"""What `balance` and `counterfactual` share: formulas of the form "columns ~ z | score"."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from formulaic.parser.types import Term

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.columns import floats, normalise
from polarsqps._utils.errors import (
    DataError,
    DiagnosticWarning,
    EngineError,
    EstimationError,
    FormulaError,
    warn,
)
from polarsqps.formula import learn
from polarsqps.formula.design import Designer
from polarsqps.formula.parse import Specification
from polarsqps.methods.qps.iv.diagnostics import replay_doubts
from polarsqps.methods.qps.iv.one_fit import require_kept
from polarsqps.methods.qps.iv.prepare import cluster_notes, require_clusters
from polarsqps.methods.qps.settings import Settings, read_settings
from polarsqps.methods.qps.specify import roles_in, specify
from polarsqps.sources.overlap import Sieve, Sifted
from polarsqps.sources.table import Table
from polarsqps.stats.cluster_sums import as_keys, clustered


@dataclass(frozen=True)
class Study:
    """Every row of the table, with its scores."""

    spec: Specification
    schema: pl.Schema
    settings: Settings
    sieve: Sieve
    sifted: Sifted
    notes: list[str]

    @property
    def z(self) -> str:
        return self.sieve.roles.recommendations[0]

    @property
    def deltas(self) -> tuple[float | None, ...]:
        simulator = self.sifted.simulator
        return (None,) if simulator is None else simulator.options.deltas

    def recommendations(self, piece: pl.DataFrame) -> Floats:
        """NaN for a row that lacks z or a cluster."""
        z = floats(piece[self.z])
        if ((z != 0) & (z != 1) & ~np.isnan(z)).any():
            raise DataError(f"The recommendation {self.z!r} must be 0 or 1, or Boolean. Recode it.")
        for name in self.settings.cluster:
            z = np.where(normalise(piece[name]).is_null().to_numpy(), np.nan, z)
        return z

    def scores(self, piece: pl.DataFrame, place: int) -> Floats:
        return floats(self.sieve.scores(piece, place))

    def column(self, term: Term, piece: pl.DataFrame) -> tuple[pl.Series, bool]:
        """A term on the left, with null for missing, and whether it is a category."""
        vocabulary, label = self.spec.vocabulary, self.spec.vocabulary.label(term)
        references = [vocabulary.references[word] for word in vocabulary.words([term])]
        if len(term.factors) > 1 or any(r.column not in self.sieve.columns for r in references):
            raise FormulaError(f"{label!r} cannot stand on the left. Compute it as a column first.")
        rows = pl.DataFrame([normalise(piece[name]) for name in {r.column: 0 for r in references}])
        if str(term) in vocabulary.references:
            values = rows.to_series()
        else:
            alone = replace(self.spec, exogenous=(), endogenous=(), instruments=())
            present = rows.select(pl.all_horizontal(pl.all().is_not_null())).to_series()
            if not present.any():
                return pl.Series(label, [None] * piece.height), False
            try:
                found = learn.values_of(
                    Designer(alone, term, self.schema), term.factors[0].expr, rows.filter(present)
                )
            except EngineError:
                raise FormulaError(
                    f"{label} depends on other rows. Compute it as a column first."
                ) from None
            places = pl.select(pl.when(present).then(present.cum_sum() - 1)).to_series()
            values = normalise(pl.Series(found.iloc[:, 0].tolist(), strict=False)).gather(places)
        checks.require_finite(values.alias(label))
        return values.alias(label), label.startswith("C(") or not checks.holds_numbers(values.dtype)

    def covariance(self, influence: Callable[[pl.DataFrame], Floats]) -> Floats:
        """Of estimates whose errors are sums over the rows of `influence`: (estimates, rows)."""
        names, parts = self.settings.cluster, self.sifted.parts
        if not names:
            return np.asarray(sum(terms @ terms.T for terms in parts.map(influence)))

        def cells(piece: pl.DataFrame) -> pl.DataFrame:
            sums = pl.DataFrame({f"sum {k}": row for k, row in enumerate(influence(piece))})
            return sums.hstack(as_keys(normalise(piece[name]) for name in names)).drop_nulls()

        rows = int(self.sifted.tallies.total[0])
        (meat,), counts = clustered(parts.map(cells), len(names), rows, 1, [(0, 0)])
        require_clusters(counts)
        self.notes.extend(cluster_notes(counts, meat))
        return np.asarray(meat)


@contextmanager
def study_of(
    table: Table,
    formula: str,
    cluster: Any,
    level: Any,
    scope: dict[str, Any],
    more: tuple[str, ...] = (),
) -> Iterator[Study]:
    settings = read_settings("robust", cluster, None, None, False, level, "auto")
    spec, plan = specify(table, formula, scope, settings, numeric=False)
    roles = roles_in(spec, table.schema)
    if spec.endogenous or len(spec.exogenous) != 2 or len(roles.recommendations) != 1:
        raise FormulaError(
            "After the ~ comes the recommendation alone, one column of zeros and ones, as in "
            '"w1 + w2 ~ z | qps(model, delta=0.1)". For controls, use iv.'
        )
    wanted = dict.fromkeys([*spec.columns(spec.outcomes), *settings.cluster, *more])
    columns = tuple(name for name in wanted if name != spec.score.name or name in more)
    sieve = Sieve(columns, spec.score.name, None, roles, everything=True)
    with table.sift(sieve, plan) as sifted:
        checks.require_rows(int(sifted.tallies.total[0]))
        study = Study(spec, table.schema, settings, sieve, sifted, [])
        for place in range(len(study.deltas)):
            try:
                require_kept(sifted, place)
            except EstimationError as error:
                study.notes.append(str(error))
        if len(study.notes) == len(study.deltas):
            raise EstimationError(study.notes[0])
        yield study
        for note in dict.fromkeys(study.notes):
            warn(note)
        for doubt in replay_doubts(sifted.tallies.audit):
            study.notes.append(doubt)
            warn(doubt, DiagnosticWarning)
