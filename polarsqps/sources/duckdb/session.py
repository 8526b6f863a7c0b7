"""Taking turns on a DuckDB connection, which can have only one result open at a time.

polars runs the sources of a query side by side, so several may want one connection. Cursors would
not do, since they lack its temporary tables, settings and open transaction. Nor can one source wait
for another to finish, since a join may need rows from both. So a source that needs the connection
first moves the unread rows of the open result to a temporary file.
"""

from __future__ import annotations

import tempfile
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any
from weakref import WeakValueDictionary

import duckdb
import pyarrow
import pyarrow.ipc

from polarsqps._utils.errors import StorageError
from polarsqps.sources.duckdb.names import translated


class Session:
    """All of this package's use of one connection. Get it from `session_of`."""

    def __init__(self, connection: Any) -> None:
        self._connection, self._lock = connection, threading.RLock()
        self._open: _Result | None = None

    @contextmanager
    def turn(self) -> Iterator[None]:
        """Have the connection alone until the block ends. Relations are built in a turn too."""
        with self._lock:
            result, self._open = self._open, None
            if result is not None:
                result.set_aside()
            yield

    def stream(self, relation: Callable[[], Any], rows: int) -> Generator[Any, None, None]:
        """Yield the Arrow batches of `relation()`, and let others take turns between them."""
        with self.turn():
            result = self._open = _Result(relation().to_arrow_reader(rows))
        try:
            while True:
                with self._lock:
                    batch = result.read()
                if batch is None:
                    return
                yield batch
        finally:
            with self._lock:
                if self._open is result:
                    self._open = None
                result.close()

    @contextmanager
    def snapshot(self) -> Iterator[None]:
        """Run the block in one transaction, which is the user's own if one is open."""
        with self.turn():
            # A failed BEGIN would abort the user's transaction. Outside one, the ids differ.
            ask = "SELECT txid_current()"
            with translated("begin a transaction", StorageError):
                first, second = (self._connection.sql(ask).fetchall() for _ in range(2))
                if first != second:
                    self._connection.begin()
            if first == second:
                yield
                return
            try:
                yield
                with translated("commit the transaction", StorageError):
                    self._connection.commit()
            except BaseException:
                with suppress(duckdb.Error):
                    self._connection.rollback()
                raise


class _Result:
    """The unread rows of a query, which lie in DuckDB or in a temporary file."""

    def __init__(self, reader: Any) -> None:
        self._reader, self._held = reader, ExitStack()
        self._held.callback(reader.close)
        self._failure: BaseException | None = None

    def read(self) -> Any:
        """Return the next batch, or None at the end."""
        if self._failure is not None:
            raise self._failure
        return next(self._reader, None)

    def close(self) -> None:
        self._held.close()

    def set_aside(self) -> None:
        """Move the rows to a file. If that fails, their reader gets the error, not fewer rows."""
        try:
            with self._held.pop_all():
                file = self._held.enter_context(tempfile.TemporaryFile(prefix="qps-"))  # noqa: SIM115
                with pyarrow.ipc.new_stream(file, self._reader.schema) as writer:
                    for batch in self._reader:
                        writer.write_batch(batch)
            file.seek(0)
            self._reader = pyarrow.ipc.open_stream(file)
        except BaseException as error:
            self._failure = StorageError(
                f"Two queries share a DuckDB connection, and the rows of one could not be moved to "
                f"{tempfile.gettempdir()!r}: {error!r}. Collect them one at a time."
            )
            if not isinstance(error, Exception):
                raise


# By the connection's id, which stays its own because a session keeps it alive.
_SESSIONS: WeakValueDictionary[int, Session] = WeakValueDictionary()
_SESSIONS_LOCK = threading.Lock()


def session_of(connection: Any) -> Session:
    with _SESSIONS_LOCK:
        return _SESSIONS.setdefault(id(connection), Session(connection))
