"""The connection to the store: all that differs between SQLite and PostgreSQL is here."""

import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import grpc
import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import exc

from flexclear._credentials import bad_setting
from flexclear_server.service.errors import CallError

CONNECTIONS = 16
_EXAMPLES = "sqlite:///flexclear.db or postgresql+psycopg://USER@HOST/DATABASE"
_MIGRATION_LOCK = zlib.crc32(b"flexclear migration")
# Without these, a database that vanishes would hold a call for many minutes.
_POSTGRES_DEFAULTS = {
    "connect_timeout": "3",
    "tcp_user_timeout": "5000",
    "keepalives_idle": "2",
    "keepalives_interval": "1",
    "keepalives_count": "3",
    "options": "-c lock_timeout=10s -c idle_in_transaction_session_timeout=60s",
}


class StoreError(CallError):
    def __init__(self, message: str) -> None:
        super().__init__(grpc.StatusCode.UNAVAILABLE, message, retry_after_seconds=5)


class Database:
    def __init__(self, url_text: str) -> None:
        url = _parse(url_text)
        self._is_sqlite = url.get_backend_name() == "sqlite"
        self._secrets = [*filter(None, [url.password, *url.normalized_query.get("password", ())])]
        #: The URL without anything that could be secret.
        self.name = url.set(query={}).render_as_string(hide_password=True)
        #: Whether the last write worked.
        self.writable = True
        if self._is_sqlite:
            _create_privately(url)
        else:
            url = url.set(query={**_POSTGRES_DEFAULTS, **url.query})
        try:
            self._engine = sa.create_engine(
                url,
                pool_size=CONNECTIONS,
                pool_use_lifo=True,
                pool_pre_ping=not self._is_sqlite,
                hide_parameters=True,
            )
        except ImportError:
            problem = "PostgreSQL needs the extra `postgres`: pip install '.[postgres]'"
            raise bad_setting("store", problem) from None
        if self._is_sqlite:
            sa.event.listen(self._engine, "connect", _prepare_sqlite)

    def close(self) -> None:
        self._engine.dispose()

    @contextmanager
    def reading(self) -> Iterator[sa.Connection]:
        with self._translated("read"), self._engine.connect() as connection:
            yield connection

    @contextmanager
    def writing(self) -> Iterator[sa.Connection]:
        """A transaction, on disk when the block ends. `IntegrityError` is left to the caller."""
        try:
            with self._translated("written"), self._engine.begin() as connection:
                if self._is_sqlite:
                    # A transaction that reads first could not wait for the write lock later.
                    connection.exec_driver_sql("BEGIN IMMEDIATE")
                yield connection
        except StoreError:
            self.writable = False
            raise
        self.writable = True

    def migrate(self) -> None:
        """Brings the store to this release's format, in one transaction."""
        config = Config()
        folder = str(Path(__file__).parent / "migrations")
        config.set_main_option("script_location", folder.replace("%", "%%"))
        scripts = ScriptDirectory.from_config(config)
        try:
            with self.reading() as connection:
                found = MigrationContext.configure(connection).get_current_revision()
            if found == scripts.get_current_head():
                return
            if found not in {None, *(script.revision for script in scripts.walk_revisions())}:
                problem = (
                    f"{self.name} has format {found}, from a newer release; this one knows up to "
                    f"{scripts.get_current_head()}. Upgrade flexclear, or restore an older backup"
                )
                raise bad_setting("store", problem)
            with self.writing() as connection:
                if not self._is_sqlite:  # Replicas may start together.
                    connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
                config.attributes["connection"] = connection
                command.upgrade(config, "head")
        except StoreError as error:
            advice = "that its folder exists" if self._is_sqlite else "that the database is running"
            problem = f"{self.name}: {error}. Check the URL, {advice}, and this user's rights"
            raise bad_setting("store", problem) from None

    @contextmanager
    def _translated(self, action: str) -> Iterator[None]:
        try:
            yield
        except exc.IntegrityError:
            raise
        except (exc.SQLAlchemyError, zlib.error) as error:
            cause = str(getattr(error, "orig", error))
            for secret in self._secrets:
                cause = cause.replace(secret, "***")
            cause = cause.partition("\n")[0]
            raise StoreError(f"the store cannot be {action}: {cause}") from None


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


def _create_privately(url: sa.URL) -> None:
    """The store holds bids, and SQLite would let every user read a new one."""
    if url.database and "uri" not in url.query:
        with suppress(OSError):
            os.close(os.open(url.database, os.O_CREAT | os.O_EXCL, 0o600))


def _prepare_sqlite(connection: Any, _: object) -> None:
    connection.isolation_level = None  # `Database.writing` begins transactions itself.
    connection.execute("PRAGMA busy_timeout = 10000")
    connection.execute("PRAGMA foreign_keys = ON")
    connection.execute("PRAGMA synchronous = FULL")
    # Readers never wait for a writer. A read-only store refuses this, and can do without.
    with suppress(connection.OperationalError):
        connection.execute("PRAGMA journal_mode = WAL")
