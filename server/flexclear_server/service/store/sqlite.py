"""What is particular to a store in a SQLite file."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import sqlalchemy as sa


class Sqlite:
    advice = "that its folder exists"

    def __init__(self, url: sa.URL, connections: int) -> None:
        assert url.database
        is_uri = "uri" in url.query
        self._path = Path(url.database.removeprefix("file:") if is_uri else url.database).absolute()
        if not is_uri:
            # The store holds bids, and SQLite would let every user read a new one.
            with suppress(OSError):
                os.close(os.open(self._path, os.O_CREAT | os.O_EXCL, 0o600))
        self._file = self._status()
        self.engine = sa.create_engine(
            url, pool_size=connections, pool_use_lifo=True, hide_parameters=True
        )
        sa.event.listen(self.engine, "connect", _prepare)

    def obstacle(self, *, writing: bool) -> str | None:
        """Open connections would go on using a file that has been deleted or made read-only."""
        if self._file is None:
            return None
        if (file := self._status()) is None:
            return "its file has been deleted"
        if not os.path.samestat(file, self._file):
            return "its file has been replaced; restart the server to use the new one"
        # The mode is checked as well, because `access` lets root write to any file.
        writable = os.access(self._path, os.W_OK) and file.st_mode & (stat.S_IWUSR | stat.S_IWGRP)
        return "its file is read-only" if writing and not writable else None

    def begin(self, connection: sa.Connection) -> None:
        # A transaction that reads first could not wait for the write lock later.
        connection.exec_driver_sql("BEGIN IMMEDIATE")

    @contextmanager
    def migrating(self, connection: sa.Connection) -> Iterator[None]:
        # SQLite changes a constraint by copying the table and dropping the old one, which with
        # foreign keys on would delete every row that refers to it.
        connection.exec_driver_sql("PRAGMA foreign_keys = OFF")
        connection.detach()  # No later user may get this connection from the pool.
        self.begin(connection)
        yield

    def _status(self) -> os.stat_result | None:
        try:
            return self._path.stat()
        except OSError:
            return None


def _prepare(connection: Any, _: object) -> None:
    connection.isolation_level = None  # `Sqlite.begin` begins transactions itself.
    connection.execute("PRAGMA busy_timeout = 10000")
    connection.execute("PRAGMA foreign_keys = ON")
    connection.execute("PRAGMA synchronous = FULL")
    # Readers never wait for a writer. A read-only store refuses this, and can do without.
    with suppress(connection.OperationalError):
        connection.execute("PRAGMA journal_mode = WAL")
