"""Connections and transactions, with the drivers' failures turned into the store's own."""

import math
import re
import time
import zlib
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from typing import Protocol

import sqlalchemy as sa
from google.protobuf.message import DecodeError
from sqlalchemy import exc

from flexclear._shared.settings import bad_setting
from flexclear.faults import Fault, InvalidInputError
from flexclear_server.service.store import schema
from flexclear_server.service.store.errors import (
    DamagedError,
    NewerFormatError,
    StoreError,
    UnknownOutcomeError,
)
from flexclear_server.service.store.sqlite import Sqlite
from flexclear_server.service.store.waiting import check_permit

CONNECTIONS = 16
_EXAMPLES = "sqlite:///flexclear.db or postgresql+psycopg://USER@HOST/DATABASE"
_UNTRANSLATABLE_CHARACTER = "22P05"
# A healthy store has the least room, and after a failed write also room for that write. The most
# keeps one huge study from condemning a store in which every market still fits.
_LEAST_ROOM_BYTES = 2**20
_MOST_ROOM_BYTES = 32 * 2**20
_ROOM_SECONDS = 5

# Alembic's own table, which holds the store's format.
_format = sa.Table(
    "alembic_version",
    sa.MetaData(),
    sa.Column("version_num", sa.String(32), nullable=False),
    sa.PrimaryKeyConstraint("version_num", name="alembic_version_pkc"),
)


class _Backend(Protocol):
    """All that differs between SQLite and PostgreSQL."""

    engine: sa.Engine
    #: What to check when the store cannot be opened.
    advice: str

    def obstacle(self, *, writing: bool) -> str | None:
        """A reason not to use the store that the driver would not notice."""

    def transaction(
        self, connection: sa.Connection, *, writing: bool
    ) -> AbstractContextManager[None]:
        """Begins one, with every setting that it relies on. No upgrade overlaps one that writes."""

    def migrating(self, connection: sa.Connection) -> AbstractContextManager[None]:
        """A transaction in which tables may be changed, by one server at a time."""

    def check_room(
        self, connection: sa.Connection, size_bytes: int, *, after_failure: bool
    ) -> None:
        """Fails, in a transaction that writes, unless the disk has that much room."""

    def begins_with(self, ids: sa.Column[str], prefix: str) -> sa.ColumnElement[bool]:
        """A condition that an index can answer."""


class Database:
    def __init__(self, url_text: str) -> None:
        url = _parse(url_text)
        self._secrets = [*filter(None, [url.password, *url.normalized_query.get("password", ())])]
        #: The URL without anything that could be secret.
        self.name = url.set(query={}).render_as_string(hide_password=True)
        #: False from a failed write until a `probe` succeeds.
        self.writable = True
        self._failures = self._refused_bytes = 0
        self._room_checked_at = -math.inf
        self._backend = _backend(url)

    def close(self) -> None:
        self._backend.engine.dispose()

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        with self._transaction(writing=False) as connection:
            _check_format(connection)
            yield connection

    @contextmanager
    def writing(self, size_bytes: int = 0) -> Iterator[sa.Connection]:
        """A transaction, on disk when the block ends. `IntegrityError` is left to the caller."""
        with self._transaction(writing=True, size_bytes=size_bytes) as connection:
            _check_format(connection)
            yield connection
            check_permit()
            _commit(connection)

    def probe(self) -> None:
        """Makes the store count as writable if it takes a write, and has room for a clearing.

        A small write alone proves too little: on a full disk it still fits into old pages.
        """
        failures, began = self._failures, time.monotonic()
        due = not self.writable or began - self._room_checked_at >= _ROOM_SECONDS
        with self.writing() as connection:
            if due:
                size_bytes = _LEAST_ROOM_BYTES + min(self._refused_bytes, _MOST_ROOM_BYTES)
                self._backend.check_room(connection, size_bytes, after_failure=not self.writable)
                self._room_checked_at = began
            counter = schema.revision.c.probes
            connection.execute(schema.revision.update().values(probes=counter + 1))
        if failures == self._failures:
            self.writable, self._refused_bytes = True, 0

    def id_begins_with(self, prefix: str) -> sa.ColumnElement[bool]:
        return self._backend.begins_with(schema.tickets.c.clearing_id, prefix.lower())

    def migrate(self) -> None:
        """Brings the store to this release's format, in one transaction."""
        try:
            with self._transaction(writing=False) as connection:
                if self._known_format(connection) == schema.FORMAT:
                    return
            with self._connected(writing=True) as connection, self._backend.migrating(connection):
                # Another replica may have done the work since the first look.
                if (found := self._known_format(connection)) is None:
                    _create(connection)
                elif found != schema.FORMAT:
                    _upgrade(connection)
                connection.commit()
        except StoreError as error:
            checks = f"the URL, {self._backend.advice}, and this user's rights"
            raise bad_setting("store", f"{self.name}: {error}. Check {checks}") from None

    def _known_format(self, connection: sa.Connection) -> int | None:
        if not sa.inspect(connection).has_table(_format.name):
            return None
        if (found := connection.scalar(_format.select())) is None:
            return None
        if found not in [str(known) for known in range(1, schema.FORMAT + 1)]:
            problem = (
                f"{self.name} has format {found}, from a newer release; this one knows up to "
                f"{schema.FORMAT}. Upgrade flexclear, or restore an older backup"
            )
            raise bad_setting("store", problem)
        return int(found)

    @contextmanager
    def _transaction(self, *, writing: bool, size_bytes: int = 0) -> Iterator[sa.Connection]:
        with (
            self._connected(writing=writing, size_bytes=size_bytes) as connection,
            self._backend.transaction(connection, writing=writing),
        ):
            yield connection

    @contextmanager
    def _connected(self, *, writing: bool, size_bytes: int = 0) -> Iterator[sa.Connection]:
        if obstacle := self._backend.obstacle(writing=writing):
            raise self._failure(obstacle, writing, size_bytes)
        try:
            with self._backend.engine.connect() as connection:
                yield connection
        except exc.IntegrityError:
            raise
        except (zlib.error, DecodeError):
            raise DamagedError("a part of this clearing") from None
        except (exc.SQLAlchemyError, OSError) as error:
            original = getattr(error, "orig", error)
            if getattr(original, "sqlstate", None) == _UNTRANSLATABLE_CHARACTER:
                raise _unencodable(error) from None
            raise self._failure(str(original), writing, size_bytes) from None

    def _failure(self, cause: str, writing: bool, size_bytes: int) -> StoreError:
        if writing:
            self._failures += 1
            self.writable, self._refused_bytes = False, max(self._refused_bytes, size_bytes)
        for secret in self._secrets:
            cause = cause.replace(secret, "***")
        cause = cause.partition("\n")[0]
        return StoreError(f"the store cannot be {'written' if writing else 'read'}: {cause}")


def _check_format(connection: sa.Connection) -> None:
    if (found := connection.scalar(_format.select())) != str(schema.FORMAT):
        raise NewerFormatError(
            f"the store now has format {found}, and this server knows only {schema.FORMAT}; "
            "restart it with the release that upgraded the store"
        )


def _commit(connection: sa.Connection) -> None:
    try:
        connection.commit()
    except exc.DBAPIError as error:
        if error.connection_invalidated:
            raise UnknownOutcomeError from None
        raise


def _create(connection: sa.Connection) -> None:
    """A new store is made directly, which spares a short-lived server the import of Alembic."""
    schema.metadata.create_all(connection, checkfirst=False)
    connection.execute(schema.revision.insert(), {"number": 0})
    _format.create(connection, checkfirst=True)
    connection.execute(_format.insert(), {"version_num": str(schema.FORMAT)})


def _upgrade(connection: sa.Connection) -> None:
    from alembic import command
    from alembic.config import Config

    config = Config(attributes={"connection": connection})
    folder = str(Path(__file__).parent / "migrations")
    config.set_main_option("script_location", folder.replace("%", "%%"))
    command.upgrade(config, str(schema.FORMAT))


def _unencodable(error: Exception) -> InvalidInputError:
    """The fields whose text a database in an encoding such as LATIN1 cannot hold."""
    parameters = getattr(error, "params", None)
    fields = {
        re.sub(r"(_\d+)+$", "", name)  # SQLAlchemy numbers the parameters of a condition.
        for name, value in (parameters.items() if isinstance(parameters, dict) else ())
        if isinstance(value, str) and not value.isascii()
    }
    problem = "has a character that the database's encoding lacks; a database in UTF8 has all"
    return InvalidInputError([Fault(field, problem) for field in sorted(fields) or ["request"]])


def _backend(url: sa.URL) -> _Backend:
    if url.get_backend_name() == "sqlite":
        return Sqlite(url, CONNECTIONS)
    try:
        from flexclear_server.service.store.postgres import Postgres

        return Postgres(url, CONNECTIONS)
    except ImportError:
        problem = "PostgreSQL needs the extra `postgres`: pip install '.[postgres]'"
        raise bad_setting("store", problem) from None


def _parse(text: str) -> sa.URL:
    # No message quotes the text: it may hold a password, and in any place if it is malformed.
    try:
        url = sa.make_url(text)
    except (exc.ArgumentError, ValueError):
        raise bad_setting("store", f"is not a URL such as {_EXAMPLES}") from None
    if url.drivername in ("sqlite", "sqlite+pysqlite"):
        if url.host or url.username or url.database in (None, "", ":memory:"):
            raise bad_setting("store", "SQLite needs a file, as in sqlite:///flexclear.db")
        return url
    if url.drivername not in ("postgres", "postgresql", "postgresql+psycopg"):
        raise bad_setting("store", f"must be SQLite or PostgreSQL, such as {_EXAMPLES}")
    if text.count("@") > 1:
        raise bad_setting("store", "write an @ in a user name or password as %40")
    return url.set(drivername="postgresql+psycopg")
