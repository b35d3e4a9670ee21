"""What is particular to a store in a SQLite file."""

import os
import shutil
import stat
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from typing import Any

import sqlalchemy as sa

_BUSY_SECONDS = 10
# Whoever builds SQLite chooses the defaults of these.
_PRAGMAS = (
    f"busy_timeout = {_BUSY_SECONDS * 1000}",
    "foreign_keys = ON",
    "locking_mode = NORMAL",
    # A commit outlasts a power cut, also on macOS and where the log cannot be used.
    "synchronous = EXTRA",
    "fullfsync = ON",
    # The log is emptied as it fills, and shrinks again after a backup has held that up.
    "wal_autocheckpoint = 1000",
    f"journal_size_limit = {64 * 2**20}",
)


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
        # SQLite before 3.51.3 can lose pages if one connection commits while another checkpoints,
        # which it does at the end of its own commit. Its waiting writers also only poll.
        self._writer = threading.Lock()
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

    @contextmanager
    def transaction(self, connection: sa.Connection, *, writing: bool) -> Iterator[None]:
        if not writing:
            yield
            return
        if not self._writer.acquire(timeout=_BUSY_SECONDS):
            raise TimeoutError(f"another write has taken over {_BUSY_SECONDS} s")
        try:
            # A transaction that reads first could not wait for the write lock later.
            connection.exec_driver_sql("BEGIN IMMEDIATE")
            yield
        finally:
            self._writer.release()

    def migrating(self, connection: sa.Connection) -> AbstractContextManager[None]:
        # SQLite changes a constraint by copying the table and dropping the old one, which with
        # foreign keys on would delete every row that refers to it.
        connection.exec_driver_sql("PRAGMA foreign_keys = OFF")
        connection.detach()  # No later user may get this connection from the pool.
        return self.transaction(connection, writing=True)

    def check_room(
        self, connection: sa.Connection, size_bytes: int, *, after_failure: bool
    ) -> None:
        if (free_bytes := shutil.disk_usage(self._path).free) < size_bytes:
            raise OSError(f"its disk is full, with {free_bytes // 1024:,} KiB free")
        if after_failure:
            # Only a real write meets a quota, or a limit on the size of files.
            connection.exec_driver_sql(f"CREATE TABLE filler AS SELECT zeroblob({size_bytes})")
            connection.exec_driver_sql("DROP TABLE filler")

    def begins_with(self, ids: sa.Column[str], prefix: str) -> sa.ColumnElement[bool]:
        # SQLite's LIKE ignores case, and so cannot use the index. No id has a character after "~".
        return ids.between(prefix, f"{prefix}~")

    def _status(self) -> os.stat_result | None:
        try:
            return self._path.stat()
        except OSError:
            return None


def _prepare(connection: Any, _: object) -> None:
    connection.isolation_level = None  # `Sqlite.transaction` begins transactions itself.
    for pragma in _PRAGMAS:
        connection.execute(f"PRAGMA {pragma}")
    # Readers never wait for a writer. A read-only store refuses this, and can do without.
    with suppress(connection.OperationalError):
        connection.execute("PRAGMA journal_mode = WAL")
