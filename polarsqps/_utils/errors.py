"""The package's errors and warnings."""

from __future__ import annotations

import sys
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from queue import SimpleQueue

_PACKAGE = str(Path(__file__).parents[1])


class QPSError(Exception):
    """The base class of every error that polarsqps raises.

    An exception inside a function that you pass as the model reaches you unchanged.

    Example:
        >>> df = pq.datasets.eligibility(100).frame
        >>> try:
        ...     df.qps.simulate(pl.col("wealth") > 0, delta=0.1)
        ... except pq.QPSError as error:
        ...     print(type(error).__name__)
        DataError
    """


class ArgumentError(QPSError, ValueError):
    """An argument has the wrong type or value. It is also a `ValueError`.

    Example:
        >>> df = pq.datasets.eligibility(100).frame
        >>> df.qps.simulate(pl.col("need") >= 45, delta=-1)
        Traceback (most recent call last):
        polarsqps.ArgumentError: delta must be ...
    """


class FormulaError(QPSError, ValueError):
    """A formula is malformed, or uses an unknown Python name. It is also a `ValueError`.

    Example:
        >>> df = pq.datasets.eligibility(100).frame
        >>> df.qps.iv("y ~ [d ~ z | qps(rule)")
        Traceback (most recent call last):
        polarsqps.FormulaError: Malformed formula. This bracket is never closed. ...
    """


class DataError(QPSError, ValueError):
    """A column or file is missing, or holds values that cannot be used. It is also a `ValueError`.

    Example:
        >>> df = pq.datasets.eligibility(100).frame
        >>> df.qps.simulate(pl.col("wealth") > 0, delta=0.1)
        Traceback (most recent call last):
        polarsqps.DataError: The frame has no column 'wealth', ...
    """


class ModelError(QPSError, ValueError):
    """The algorithm cannot be simulated as it was given. It is also a `ValueError`.

    Example:
        >>> df = pq.datasets.eligibility(100).frame
        >>> df.qps.simulate(pl.col("need") > pl.col("need").mean(), delta=0.1)
        Traceback (most recent call last):
        polarsqps.ModelError: The model is not row-wise: ...
    """


class EstimationError(QPSError, ValueError):
    """The rows do not identify what was asked for. It is also a `ValueError`.

    Example:
        >>> df = pq.datasets.eligibility(100).frame
        >>> nobody = pl.col("need") > 1000
        >>> df.qps.iv("y ~ [d ~ z] | qps(nobody, delta=0.1)")
        Traceback (most recent call last):
        polarsqps.EstimationError: No row has 0 < QPS < 1 at delta=0.1: ...
    """


class EngineError(QPSError, ValueError):
    """The engine that computes a fit cannot do what was asked. It is also a `ValueError`.

    Example:
        >>> df = pq.datasets.eligibility(100).frame
        >>> formula = "y ~ [d ~ z] | qps(pl.col('need') >= 45, delta=0.5)"
        >>> df.qps.iv(formula, saturate=True, engine="streaming")
        Traceback (most recent call last):
        polarsqps.EngineError: The streaming engine cannot saturate. ...
    """


class StorageError(QPSError, OSError):
    """An output cannot be written, or would replace something. It is also an `OSError`.

    Example:
        >>> import duckdb
        >>> duckdb_table = pq.on_duckdb(duckdb.connect(), "FROM range(100) AS people(age)")
        >>> duckdb_table.simulate(pq.sql("age >= 65"), delta=0.1, into="scored")
        >>> duckdb_table.simulate(pq.sql("age >= 65"), delta=0.2, into="scored")
        Traceback (most recent call last):
        polarsqps.StorageError: 'scored' already exists. ...
    """


class MissingLibraryError(QPSError, ImportError):
    """An optional library is not installed. It is also an `ImportError`.

    The message gives the command that installs the library.

    Example:
        >>> study = pq.datasets.eligibility(5000)
        >>> fit = study.frame.qps.iv("y ~ [d ~ z] | qps(study.model, delta=0.2)")
        >>> try:
        ...     table = fit.to_latex()
        ... except pq.MissingLibraryError:
        ...     table = fit.summary()
    """


class QPSWarning(UserWarning):
    """The base class of polarsqps's warnings, which say that a result stands but needs care.

    Example:
        This turns the warning of a collinear control into an error.

        >>> import warnings
        >>> study = pq.datasets.eligibility(5000)
        >>> formula = "y ~ need + I(2 * need) + [d ~ z] | qps(study.model, delta=0.2)"
        >>> with warnings.catch_warnings(action="error", category=pq.QPSWarning):
        ...     study.frame.qps.iv(formula)
        Traceback (most recent call last):
        polarsqps.QPSWarning: The control 'I(2 * need)' was dropped: ...
    """


class DiagnosticWarning(QPSWarning):
    """A check of the study's design has failed. It is a kind of `pq.QPSWarning`.

    Example:
        This rule is not the one that made the recommendations in the table.

        >>> import warnings
        >>> df = pq.datasets.eligibility(5000).frame
        >>> wrong = (pl.col("income") <= 31_000) & (pl.col("need") >= 45)
        >>> with warnings.catch_warnings(action="error", category=pq.DiagnosticWarning):
        ...     df.qps.iv("y ~ [d ~ z] | qps(wrong, delta=0.2)")
        Traceback (most recent call last):
        polarsqps.DiagnosticWarning: The model disagrees with 'z' on 71 of ...
    """


# A traceback should show the name that users can import.
for _kind in (QPSError, *QPSError.__subclasses__(), QPSWarning, DiagnosticWarning):
    _kind.__module__ = "polarsqps"

# In a Dask worker this holds one queue, where warnings wait to be sent to the user's own process.
outboxes: list[SimpleQueue[str]] = []
_silenced: ContextVar[bool] = ContextVar("silenced", default=False)


@contextmanager
def without_warnings() -> Iterator[None]:
    """Drop this thread's calls of `warn`. Python's own filters would reach every thread."""
    token = _silenced.set(True)
    try:
        yield
    finally:
        _silenced.reset(token)


def warn(message: str, category: type[QPSWarning] = QPSWarning) -> None:
    """Issue a `QPSWarning` that points at the first caller outside the package."""
    if _silenced.get():
        return
    if outboxes:
        outboxes[0].put(message)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of_some(
    messages: Iterable[str], category: type[QPSWarning], where: str, most: int = 5
) -> None:
    """Give the first few warnings, and count the others. `where` says where all can be read."""
    shown = list(messages)
    if len(shown) > most:
        shown[most:] = [f"There are {len(shown) - most:,} more like these. See {where}."]
    for message in shown:
        warn(message, category)
