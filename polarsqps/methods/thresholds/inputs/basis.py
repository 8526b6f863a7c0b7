"""The basis W(c, d) of a fuzzy design's effect."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.arrays import Floats
from polarsqps._utils.errors import ArgumentError, DataError, FormulaError
from polarsqps.formula.roles import ParsedFormula, parse_list
from polarsqps.formula.terms import Coding, Terms
from polarsqps.methods.thresholds.inputs.policy import PolicyPoints
from polarsqps.sources.whole_columns import numbers


def parse_basis(
    basis: Any, roles: ParsedFormula, columns: Mapping[str, pl.DataType], scope: dict[str, Any]
) -> Terms:
    """Parse and check the user's basis. By default it is the dose alone."""
    (dose,), (running,) = roles.treatments.labels, roles.instruments.labels
    if [dose, running] != [*roles.treatments.columns, *roles.instruments.columns]:
        raise FormulaError(
            "In a fuzzy design the dose and the score must be columns. Put transforms in basis=."
        )
    terms = roles.treatments if basis is None else parse_list(basis, '"d + d:x"', columns, scope)
    if dose not in terms.columns or not set(terms.columns) <= {dose, running}:
        raise FormulaError(
            f"basis must use the dose {dose!r}, and may use the score {running!r}, but it uses "
            f'{checks.listed(terms.columns)}. An example is "d + d:x".'
        )
    return terms


@dataclass(frozen=True)
class DoseBasis:
    """The columns W(c, d) of the running variable and the dose.

    Terms without the dose cancel from every effect, and are left out.
    """

    coding: Coding
    dose: str
    running: str
    dose_range: tuple[float, float]  # the least dose in the data and the greatest
    binary: bool  # whether those two are the only doses

    @classmethod
    def learn(
        cls, terms: Terms, roles: ParsedFormula, rows: pl.DataFrame
    ) -> tuple[DoseBasis, list[Floats]]:
        """Learn the basis from the rows. Also return the dose and each column, as responses."""
        (dose,), (running,) = roles.treatments.columns, roles.instruments.columns
        received = numbers(rows[dose], "the dose")
        typed = pl.DataFrame({dose: received, running: numbers(rows[running], "the score")})
        coding, matrix = Coding.learn(terms, typed)
        if (undefined := np.isnan(matrix).any(axis=0)).any():
            raise DataError(
                f"The term {coding.names[int(undefined.argmax())]!r} of basis has no value in some "
                "rows. Choose terms that are defined for every dose and score."
            )
        dose_range = float(received.min()), float(received.max())
        basis = cls(
            coding=coding,
            dose=dose,
            running=running,
            dose_range=dose_range,
            binary=bool(np.isin(received, dose_range).all()),
        )
        return basis, [received, *matrix.T[coding.using(dose)]]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(self.coding.names[place] for place in self.coding.using(self.dose))

    @property
    def uses_running(self) -> bool:
        return self.running in self.coding.terms.columns

    def contrast(self, points: PolicyPoints) -> Floats:
        """Return W(c, d′) - W(c, d), (points, terms)."""
        if points.dose is not None:
            change = self._at(points, points.dose + points.change) - self._at(points, points.dose)
            if np.isnan(change).any():
                raise ArgumentError("basis has no value at the policy's doses. Choose others.")
            return change
        # With no starting dose, the effect is known only if the basis is linear in the dose, or if
        # the change is the whole step of a binary dose.
        low, high = self.dose_range
        terms = self.coding.terms
        uses = {r.use for r in terms.references.values() if r.column == self.dose}
        whole_step = self.binary and (points.change == high - low).all()
        if uses != {"term"} and not whole_step:
            raise ArgumentError(
                f"With this basis the effect depends on where {self.dose!r} starts. Pass dose=, or "
                "give `over` the columns dose_below and dose_above."
            )
        slope = (self._at(points, high) - self._at(points, low)) / (high - low)
        return slope * points.change[:, None]

    def _at(self, points: PolicyPoints, dose: Floats | float) -> Floats:
        rows = pl.DataFrame(
            {self.running: points.running, self.dose: dose + np.zeros(len(points.running))}
        )
        return self.coding.apply(rows)[:, self.coding.using(self.dose)]
