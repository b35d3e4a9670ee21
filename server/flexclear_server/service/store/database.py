"""Connections and transactions, with the drivers' failures turned into the store's own."""

import re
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

    def begin(self, connection: sa.Connection) -> None: ...

    def migrating(self, connection: sa.Connection) -> AbstractContextManager[None]:
        """A transaction in which tables may be changed, by one server at a time."""


class Database:
    def __init__(self, url_text: str) -> None:
        url = _parse(url_text)
        self._secrets = [*filter(None, [url.password, *url.normalized_query.get("password", ())])]
        #: The URL without anything that could be secret.
        self.name = url.set(query={}).render_as_string(hide_password=True)
        #: Whether the last write worked.
        self.writable = True
        self._backend = _backend(url)

    def close(self) -> None:
        self._backend.engine.dispose()

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        with self._connected(writing=False) as connection:
            _check_format(connection)
            yield connection

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        """A transaction, on disk when the block ends. `IntegrityError` is left to the caller."""
        with self._connected(writing=True) as connection:
            self._backend.begin(connection)
            _check_format(connection)
            yield connection
            check_permit()
            _commit(connection)
        self.writable = True

    def migrate(self) -> None:
        """Brings the store to this release's format, in one transaction."""
        try:
            with self._connected(writing=False) as connection:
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
    def _connected(self, *, writing: bool) -> Iterator[sa.Connection]:
        if obstacle := self._backend.obstacle(writing=writing):
            raise self._failure(obstacle, writing)
        try:
            with self._backend.engine.connect() as connection:
                yield connection
        except exc.IntegrityError:
            raise
        except (zlib.error, DecodeError):
            raise DamagedError("a part of this clearing") from None
        except exc.SQLAlchemyError as error:
            original = getattr(error, "orig", error)
            if getattr(original, "sqlstate", None) == _UNTRANSLATABLE_CHARACTER:
                raise _unencodable(error) from None
            raise self._failure(str(original), writing) from None

    def _failure(self, cause: str, writing: bool) -> StoreError:
        if writing:
            self.writable = False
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


def _unencodable(error: exc.SQLAlchemyError) -> InvalidInputError:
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
