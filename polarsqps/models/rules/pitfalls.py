"""The errors and warnings that a rule can earn, whether it is written in polars or in SQL."""

from __future__ import annotations

from collections.abc import Iterable

import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.errors import ArgumentError, ModelError, warn
from polarsqps.simulation.inputs.layout import Layout


def require_listed(read: Iterable[str], inputs: tuple[str, ...] | None) -> None:
    """Refuse a rule that reads a column which the user's `inputs` leaves out."""
    if absent := [name for name in read if inputs is not None and name not in inputs]:
        raise ArgumentError(
            f"The model reads {checks.listed(absent)}, which inputs leaves out. A rule needs no "
            "inputs; to hold a column fixed, name it in discrete=[...]."
        )


def no_inputs_error() -> ModelError:
    return ModelError(
        "The model reads no column, so no input moves. If it is a plain randomised trial, "
        'put its probability in a column p and fit "y ~ [d ~ z] | p".'
    )


def warn_of_equality(columns: Iterable[str], layout: Layout) -> None:
    """Warn if any of these columns moves and has no atoms, so that no draw passes the test."""
    tested = {name: None for name in columns if name in layout.scales and name not in layout.atoms}
    # A date's draws are whole days, so some are equal.
    if tested := {name: None for name in tested if layout.stored[name] != pl.Date}:
        warn(
            f"The model tests {checks.listed(tested)} for equality, but that input moves, so no "
            "draw is ever equal. If it holds codes, name it in discrete=[...]; if only some values "
            "are special, list them in atoms={...}."
        )


def warn_of_domain(part: object, clip: str = "pl.col(...).clip(lower_bound=0)") -> None:
    """Warn that `part` of a rule gave NaN on some draws, and suggest `clip` as the remedy."""
    warn(
        f"Some draws fall outside the domain of {part}, which gives NaN, and NaN ranks above every "
        "number. The scores of those rows are unlikely to be what you mean. Clip the input, as in "
        f"{clip}, or list its edge value in atoms={{...}}."
    )
