"""What is particular to a store in PostgreSQL. Importing this needs the extra `postgres`."""

import time
import zlib
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import Any

import psycopg
import sqlalchemy as sa

from flexclear._shared.settings import bad_setting

_MIGRATION_LOCK = zlib.crc32(b"flexclear migration")
_MIGRATION_SECONDS = 3_600
# The defaults are the administrator's, so each transaction sets what it relies on. Settings of a
# session would not do: a pooler refuses them at the start, and later mixes up the sessions.
#
# Each limit is longer than the one before. The database rolls back a server that hangs while it
# holds a lock; whoever waits for that lock outlasts this; and only then is silence a failure.
_SETTINGS = """
    SET LOCAL statement_timeout = 0;
    SET LOCAL idle_in_transaction_session_timeout = '5s';
    SET LOCAL lock_timeout = '6s';
    SET LOCAL plan_cache_mode = force_custom_plan;
    SELECT set_config('transaction_timeout', '0', true)
        WHERE current_setting('transaction_timeout', true) <> '0';
"""
# Every value but `off` waits for the local disk. The others differ in how they treat standbys,
# which is for the administrator to say.
_DURABLE = """
    SELECT set_config('synchronous_commit', 'on', true)
        WHERE current_setting('synchronous_commit') = 'off';
"""
# Where the store's tables are, if they are on the search path or else belong to this user. A path
# that came with the connection was chosen for this server, so then nothing beyond it counts.
_SCHEMAS = """
    SELECT relnamespace::regnamespace::text AS name, pg_table_is_visible(oid) AS visible
    FROM pg_class WHERE relname = 'ix_tickets_market' AND (
        pg_table_is_visible(oid)
        OR pg_get_userbyid(relowner) = current_user
        AND (SELECT source <> 'client' FROM pg_settings WHERE name = 'search_path')
    )
    ORDER BY visible DESC, name
"""
_NEW_SCHEMA = "SELECT quote_ident(coalesce(nullif(current_schema(), 'pg_catalog'), 'public'))"
# PostgreSQL does not tell its free space, but it writes a function's rows to a temporary file once
# they pass `work_mem`. Unlike rows in a table, that needs new blocks and gives them back at once.
_FILL = """
    SET LOCAL work_mem = '64kB';
    SET LOCAL temp_tablespaces = '';
    SELECT count(*) FROM unnest(array_fill(repeat('x', 1000), ARRAY[(
        SELECT least({kib}, nullif(setting::int, -1) / 2) FROM pg_settings
        WHERE name = 'temp_file_limit'
    )]))
"""
_SILENCE_SECONDS = 7
_CONNECTION_DEFAULTS = {
    "connect_timeout": "3",
    "tcp_user_timeout": "5000",
    "keepalives_idle": "2",
    "keepalives_interval": "1",
    "keepalives_count": "3",
}
# `default_transaction_read_only` is obeyed, since that is how an administrator stops all writes.
# It reaches only new sessions, so connections are renewed this often.
_RECONNECT_SECONDS = 5


class Postgres:
    advice = "that the database is running"

    def __init__(self, url: sa.URL, connections: int) -> None:
        # Whatever the database's own encoding, text then arrives as text.
        fixed = {"client_encoding": "utf8"}
        self._schema: str | None = None
        self.engine = sa.create_engine(
            url.set(query={**_CONNECTION_DEFAULTS, **url.query, **fixed}),
            # Writers queue on a row's lock, and must then see what those before them wrote.
            isolation_level="READ COMMITTED",
            pool_size=connections,
            pool_use_lifo=True,
            pool_pre_ping=True,
            pool_recycle=_RECONNECT_SECONDS,
            hide_parameters=True,
        )
        sa.event.listen(self.engine, "do_connect", _connect)

    def obstacle(self, *, writing: bool) -> str | None:
        return None

    @contextmanager
    def transaction(self, connection: sa.Connection, *, writing: bool) -> Iterator[None]:
        lock = f"SELECT pg_advisory_xact_lock_shared({_MIGRATION_LOCK})"
        self._begin(connection, _DURABLE + lock if writing else "")
        yield

    @contextmanager
    def migrating(self, connection: sa.Connection) -> Iterator[None]:
        driver: Any = connection.connection.dbapi_connection
        driver.silence_seconds = _MIGRATION_SECONDS
        connection.detach()  # No later user may get this connection from the pool.
        self._begin(connection, _DURABLE)
        for limit in ("lock_timeout", "idle_in_transaction_session_timeout"):
            _run(connection, f"SET LOCAL {limit} = '{_MIGRATION_SECONDS}s'")
        # Replicas may start together, or be writing.
        _run(connection, f"SELECT pg_advisory_xact_lock({_MIGRATION_LOCK})")
        yield

    def check_room(
        self, connection: sa.Connection, size_bytes: int, *, after_failure: bool
    ) -> None:
        _run(connection, _FILL.format(kib=size_bytes // 1024))

    def begins_with(self, ids: sa.Column[str], prefix: str) -> sa.ColumnElement[bool]:
        return ids.startswith(prefix, autoescape=True)

    def _begin(self, connection: sa.Connection, statements: str) -> None:
        """The driver begins a transaction with its first statement."""
        if self._schema is None:
            _run(connection, _SETTINGS)
            self._schema = _find_schema(connection)
        _run(connection, f"{_SETTINGS} SET LOCAL search_path = {self._schema}; {statements}")


def _find_schema(connection: sa.Connection) -> str:
    """Its name, quoted. A changed search path must not hide the store behind an empty one."""
    found = _run(connection, _SCHEMAS).all()
    if len(found) > 1 and not found[0].visible:
        names = " and ".join(each.name for each in found)
        problem = f"the schemas {names} each hold a store; put one on this user's search_path"
        raise bad_setting("store", problem)
    return str(found[0].name if found else _run(connection, _NEW_SCHEMA).scalar_one())


def _run(connection: sa.Connection, statements: str) -> sa.CursorResult[Any]:
    """Without parameters, several statements travel as one message."""
    return connection.exec_driver_sql(statements, execution_options={"no_parameters": True})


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
    # A prepared statement belongs to a session, which a pooler may change between transactions.
    return _Connection.connect(*args, **kwargs | {"prepare_threshold": None})
