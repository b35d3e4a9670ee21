"""What is particular to a store in PostgreSQL. Importing this needs the extra `postgres`."""

import time
import zlib
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import Any

import psycopg
import sqlalchemy as sa

_MIGRATION_LOCK = zlib.crc32(b"flexclear migration")
_MIGRATION_SECONDS = 3_600
# Each limit is longer than the one before. The database rolls back a server that hangs while it
# holds a lock; whoever waits for that lock outlasts this; and only then is silence a failure.
_SESSION_OPTIONS = "-c idle_in_transaction_session_timeout=5s -c lock_timeout=6s"
_SILENCE_SECONDS = 7
_CONNECTION_DEFAULTS = {
    "connect_timeout": "3",
    "tcp_user_timeout": "5000",
    "keepalives_idle": "2",
    "keepalives_interval": "1",
    "keepalives_count": "3",
}
# A database that is made read-only often stays writable for the sessions that are already open.
_RECONNECT_SECONDS = 5


class Postgres:
    advice = "that the database is running"

    def __init__(self, url: sa.URL, connections: int) -> None:
        options = " ".join([_SESSION_OPTIONS, *url.normalized_query.get("options", ())])
        # Whatever the database's own encoding, text then arrives as text.
        fixed = {"options": options, "client_encoding": "utf8"}
        self.engine = sa.create_engine(
            url.set(query={**_CONNECTION_DEFAULTS, **url.query, **fixed}),
            pool_size=connections,
            pool_use_lifo=True,
            pool_pre_ping=True,
            pool_recycle=_RECONNECT_SECONDS,
            hide_parameters=True,
        )
        sa.event.listen(self.engine, "do_connect", _connect)

    def obstacle(self, *, writing: bool) -> str | None:
        return None

    def begin(self, connection: sa.Connection) -> None:
        """The driver begins a transaction with its first statement."""

    @contextmanager
    def migrating(self, connection: sa.Connection) -> Iterator[None]:
        driver: Any = connection.connection.dbapi_connection
        driver.silence_seconds = _MIGRATION_SECONDS
        connection.detach()  # No later user may get this connection from the pool.
        for limit in ("lock_timeout", "idle_in_transaction_session_timeout"):
            connection.exec_driver_sql(f"SET LOCAL {limit} = '{_MIGRATION_SECONDS}s'")
        # Replicas may start together.
        connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
        yield


class _Connection(psycopg.Connection[Any]):
    """Gives up on a database that is silent.

    TCP keepalives cannot notice one that hangs, because its operating system still answers them.
    """

    silence_seconds: float = _SILENCE_SECONDS

    def wait(self, gen: Any, *args: Any, **kwargs: Any) -> Any:
        try:
            return super().wait(self._until_silent(gen), *args, **kwargs)
        except TimeoutError:
            # An answer may still come, and must not be taken for that of another statement.
            self.pgconn.finish()
            raise psycopg.OperationalError(f"no answer for {self.silence_seconds} s") from None

    def _until_silent(self, steps: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
        """psycopg resumes `steps` ten times a second, with whether the socket was ready."""
        heard_at = time.monotonic()
        try:
            wanted = next(steps)
            while True:
                if ready := (yield wanted):
                    heard_at = time.monotonic()
                elif time.monotonic() - heard_at > self.silence_seconds:
                    raise TimeoutError
                wanted = steps.send(ready)
        except StopIteration as done:
            return done.value


def _connect(_dialect: object, _record: object, args: Any, kwargs: Any) -> _Connection:
    return _Connection.connect(*args, **kwargs)
