"""A Python function as the algorithm."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import polars as pl

from polarsqps._utils import checks
from polarsqps._utils.columns import with_types
from polarsqps._utils.errors import ArgumentError
from polarsqps.simulation.draws.balls import Balls, Draws
from polarsqps.simulation.inputs.options import SimulationOptions, read_inputs
from polarsqps.simulation.protocol import Evaluator, not_linear_error


@dataclass(frozen=True)
class Function:
    """A Python function as the algorithm, with the columns and the kind of table that it takes.

    Use it for a model that polarsqps does not recognise. Every draw goes through the function, so
    it is slower than a polars expression or a fitted model that is passed as it is.

    Args:
        f: The function. It takes a batch of rows and returns, for each, the decision or the
            probability that treatment is recommended. A row's answer must not depend on the other
            rows. It is never called from two threads at once.
        inputs: The columns that it takes, in order.
        frame: The form in which it gets them. The default, "numpy", is an array of shape
            (rows, inputs) with NaN for missing values. "pandas" and "polars" are those frames.

    Example:
        >>> def approves(x):
        ...     return x[:, 0] > 2 * x[:, 1]
        >>> model = pq.Function(approves, inputs=["income", "debt"])
        >>> loans = pl.DataFrame({"income": [10.5, 40, 90], "debt": [30.5, 20, 5]})
        >>> loans.qps.simulate(model, delta=0.1)["qps"].round(1).to_list()
        [0.0, 0.5, 1.0]
    """

    f: Callable[[Any], Any]
    inputs: Sequence[str]
    frame: Literal["numpy", "pandas", "polars"] = "numpy"

    def __post_init__(self) -> None:
        if not callable(self.f):
            raise ArgumentError(
                f"Function's first argument must be callable, not {checks.brief(self.f)}. "
                "Pass the function itself, such as model.predict."
            )
        checks.choice(self.frame, "frame", ("numpy", "pandas", "polars"))
        object.__setattr__(self, "inputs", read_inputs(self.inputs))


# polars may run two lazy queries at once, and both may use one function.
_LOCKS: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
_LOCKS_GUARD = threading.Lock()


def lock_for(model: Any) -> Any:
    """Return the lock that all callers of this function, or of this method's object, share."""
    with _LOCKS_GUARD:
        return _LOCKS.setdefault(id(getattr(model, "__self__", model)), threading.RLock())


class FunctionModel(Evaluator):
    """A `Function` as the algorithm or as one prediction. Every draw goes through it."""

    path = "every draw through the function"
    categorical = ()

    def __init__(self, function: Function) -> None:
        self.inputs = tuple(function.inputs)
        self._function = function
        self._lock = lock_for(function.f)

    def labels(self) -> tuple[Any, ...]:
        return ()

    def bind(self, sample: Balls, options: SimulationOptions) -> Evaluator:
        if options.exact:
            raise not_linear_error()
        return self

    def verify(self, evaluator: Evaluator, rows: Balls) -> None:
        """Do nothing: a function is called as it is, so there is nothing to compare it with."""

    def answer(self, points: Draws) -> Any:
        # Draws among normal scores land on the table's own values, as the rows themselves do.
        return self._call(points, as_stored=points.layout.on_ranks)

    def answer_at_rows(self, points: Draws) -> Any:
        if points.layout.single_precision(self.inputs):
            with suppress(Exception):  # it may take nothing but the doubles of the draws
                return self._call(points.copy(self.inputs), as_stored=True)
        return self.answer(points)

    def _call(self, points: Draws, as_stored: bool) -> Any:
        """Call the function, with Float32 inputs in that type if they are wanted `as_stored`.

        A row at a cutoff then keeps its side.
        """
        frame, layout = self._function.frame, points.layout
        rows = getattr(points, f"to_{frame}")(self.inputs)
        if as_stored and (single := layout.single_precision(self.inputs)):
            if frame == "polars":
                rows = with_types(rows, single)
            elif frame == "pandas":
                rows = rows.astype(dict.fromkeys(single, np.float32))
            elif all(layout.stored[name] == pl.Float32 for name in self.inputs):
                rows = rows.astype(np.float32)
        with self._lock:
            return self._function.f(rows)
