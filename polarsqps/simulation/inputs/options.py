"""The arguments of `simulate`, checked."""

from __future__ import annotations

import datetime as dt
import inspect
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from polarsqps._utils import checks, temporal
from polarsqps._utils.errors import ArgumentError
from polarsqps.simulation.inputs.response import Response

MAX_DRAWS = 10_000_000
MAX_DELTAS = 1_000
MAX_INPUTS = 5_000


@dataclass(frozen=True)
class SimulationOptions:
    """The arguments of `simulate`, or of `qps(...)` in a formula."""

    deltas: tuple[float, ...]  # none if the recentred estimator is to choose
    outputs: tuple[str, ...]  # the column for each delta
    several: bool  # delta came as a list, perhaps of one
    draws: int  # 1 where `exact`
    exact: bool
    seed: int
    inputs: tuple[str, ...] | None
    continuous: tuple[str, ...]
    discrete: tuple[str, ...]
    atoms: Mapping[str, tuple[Any, ...]]  # these two may hold dates, until `in_column_units`
    scale: Mapping[str, Any]
    id: str | None
    name: str
    shortcuts: bool
    progress: bool | None
    at_rows_only: bool = False  # no input moves, since only the model's own answers are wanted
    logged: bool = False  # some arms' probabilities are columns, so no input need move
    recentred: bool = False  # the draws are for the recentred estimator
    draws_given: bool = True  # if not, the recentred estimator chooses how many
    seed_given: bool = True
    in_column_units: bool = False  # every atom and scale is a float, in its column's own units
    response: Response = Response()  # noqa: RUF009 (it is immutable)


def read_options(
    delta: Any,
    *,
    draws: Any = 1000,
    seed: Any = 0,
    inputs: Any = None,
    continuous: Any = None,
    discrete: Any = None,
    atoms: Any = None,
    scale: Any = None,
    id: Any = None,
    name: Any = "qps",
    shortcuts: Any = True,
    progress: Any = None,
) -> SimulationOptions:
    several = _is_list(delta)
    written = list(delta) if several else [delta]
    deltas = tuple(checks.positive(value, "delta", "0.1") for value in written)
    if not 1 <= len(deltas) <= MAX_DELTAS or len(set(deltas)) < len(deltas):
        raise ArgumentError(
            f"delta must list from 1 to {MAX_DELTAS:,} different values, not {checks.brief(delta)}."
        )
    name = checks.one_name(name, "name")
    exact = isinstance(draws, str) and draws == "exact"
    options = SimulationOptions(
        deltas=deltas,
        outputs=tuple(f"{name}_{value}" for value in written) if several else (name,),
        several=several,
        draws=1 if exact else checks.whole(draws, 'draws, unless "exact",', 1, MAX_DRAWS),
        exact=exact,
        seed=checks.whole(seed, "seed", 0, 2**64 - 1),
        inputs=None if inputs is None else read_inputs(inputs),
        continuous=checks.names(continuous, "continuous"),
        discrete=checks.names(discrete, "discrete"),
        atoms={
            column: _atoms(column, values)
            for column, values in checks.by_column(atoms, "atoms", '{"x": [0]}').items()
        },
        scale={
            column: _scale(column, value)
            for column, value in checks.by_column(scale, "scale", '{"x": 1.0}').items()
        },
        id=None if id is None else checks.one_name(id, "id"),
        name=name,
        shortcuts=checks.flag(shortcuts, "shortcuts"),
        progress=None if progress is None else checks.flag(progress, "progress"),
    )
    if both := [column for column in options.continuous if column in options.discrete]:
        raise ArgumentError(
            f"continuous and discrete both name {checks.listed(both)}. Keep each column in one."
        )
    return options


def read_keywords(delta: Any, keywords: Mapping[str, Any]) -> SimulationOptions:
    """Call `read_options`, and suggest another keyword for one that it does not take."""
    known = list(inspect.signature(read_options).parameters)
    for keyword in keywords.keys() - set(known):
        raise ArgumentError(
            f"simulate has no argument {keyword!r}. {checks.nearest(keyword, known)}"
        )
    return read_options(delta, **keywords)


def read_inputs(inputs: Any) -> tuple[str, ...]:
    if isinstance(inputs, set | frozenset):
        raise ArgumentError("inputs is a set, which has no order. Pass a list of column names.")
    names = checks.names(inputs, "inputs")
    if not 1 <= len(names) <= MAX_INPUTS:
        raise ArgumentError(
            f"A model takes from 1 input to the limit of {MAX_INPUTS:,} inputs, and this one has "
            f"{len(names):,}. Name the columns that it decides from."
        )
    return names


def _is_list(value: Any) -> bool:
    listlike = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
    return listlike and getattr(value, "ndim", 1) != 0


def _scale(column: str, value: Any) -> float | dt.timedelta:
    value = temporal.as_python(value)
    if isinstance(value, dt.timedelta) and value > dt.timedelta(0):
        return value
    example = "timedelta(days=30)" if temporal.is_value(value) else "1.0"
    return checks.positive(value, f"scale[{column!r}]", example)


def _atoms(column: str, values: Any) -> tuple[Any, ...]:
    items = [temporal.as_python(item) for item in (values if _is_list(values) else [values])]
    if not all(checks.is_number(item) or temporal.is_value(item) for item in items):
        raise ArgumentError(
            f"atoms[{column!r}] must list finite numbers, such as [0], or dates, "
            f"not {checks.brief(values)}."
        )
    return tuple(item if temporal.is_value(item) else float(item) for item in items)
