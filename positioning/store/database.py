"""Connections to SQLite or PostgreSQL. Every failure of theirs comes out as one of our errors."""

import sqlite3
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path

import sqlalchemy as sa

from positioning.core.errors import InputError, UnavailableError

_SQLITE_BUSY_TIMEOUT_S = 2.0
_SQLITE_PRAGMAS = (
    "journal_mode = WAL",
    "synchronous = FULL",  # an acknowledged reading must survive a power cut
    "secure_delete = ON",  # what retention deletes must not linger in free pages
    "journal_size_limit = 67108864",
    "wal_autocheckpoint = 8192",
    "cache_size = -16384",
)


def parse_url(text: str) -> sa.URL:
    """A SQLite or PostgreSQL URL. Anything without a scheme is the path of a SQLite file."""
    try:
        url = sa.make_url(text) if "://" in text else sa.URL.create("sqlite", database=text)
    except (sa.exc.ArgumentError, ValueError):
        raise InputError(f"the database URL cannot be read; {_URL_FORMS}") from None
    backend = url.get_backend_name()
    if backend in ("postgresql", "postgres"):
        return url.set(drivername="postgresql+psycopg")
    if backend != "sqlite":
        raise InputError(f"{backend} databases are not supported; {_URL_FORMS}")
    if url.database in (None, "", ":memory:"):
        raise InputError(f"the database must be a file; {_URL_FORMS}")
    return sa.URL.create("sqlite", database=str(Path(str(url.database)).expanduser().resolve()))


_URL_FORMS = "use sqlite:///positioning.db or postgresql://USER@HOST/NAME"


class Database:
    """Open one with `store.opening.open_database`. It may be used from any thread."""

    def __init__(self, url: sa.URL) -> None:
        self.url = url
        self.path = Path(str(url.database)) if url.get_backend_name() == "sqlite" else None
        self.engine = _sqlite_engine(url) if self.path else _postgres_engine(url)
        # SQLite has one writer at a time. Threads that queue here cannot time out on each other.
        self.write_lock: AbstractContextManager[object] = (
            threading.Lock() if self.path else nullcontext()
        )

    def __str__(self) -> str:
        """The database's name, without its password."""
        url = self.url.set(drivername="postgresql", query={})
        return str(self.path) if self.path else url.render_as_string(hide_password=True)

    @contextmanager
    def read(self) -> Iterator[sa.Connection]:
        with self._translated(), self.engine.connect() as connection:
            yield connection

    @contextmanager
    def write(self, locking: sa.Table | None = None) -> Iterator[sa.Connection]:
        """One transaction, committed on the way out. No other writes to `locking` meanwhile."""
        with self.write_lock, self._translated(), self.engine.begin() as connection:
            if self.path:
                connection.exec_driver_sql("BEGIN IMMEDIATE")
            elif locking is not None:
                connection.exec_driver_sql(f"LOCK TABLE {locking.name} IN EXCLUSIVE MODE")
            yield connection

    def execute_alone(self, statement: str) -> None:
        """Runs a SQLite statement that cannot be part of a transaction."""
        with self.write_lock, self.read() as connection:
            connection.exec_driver_sql(statement)

    def close(self) -> None:
        self.engine.dispose()

    @contextmanager
    def _translated(self) -> Iterator[None]:
        try:
            yield
        except sa.exc.TimeoutError:
            raise UnavailableError(f"the database {self} is too busy to answer") from None
        except (sa.exc.DBAPIError, self.engine.dialect.loaded_dbapi.Error) as error:
            cause = str(getattr(error, "orig", error)).strip().partition("\n")[0]
            raise UnavailableError(f"the database {self} failed: {cause}") from error


def _sqlite_engine(url: sa.URL) -> sa.Engine:
    # With no isolation level the driver begins no transactions of its own: `write` does.
    arguments = {"timeout": _SQLITE_BUSY_TIMEOUT_S, "isolation_level": None}
    # Each connection has a cache of its own, so the one used last is the one to use again.
    engine = sa.create_engine(url, connect_args=arguments, hide_parameters=True, pool_use_lifo=True)

    @sa.event.listens_for(engine, "connect")
    def configure(connection: sqlite3.Connection, _: object) -> None:
        for pragma in _SQLITE_PRAGMAS:
            connection.execute(f"PRAGMA {pragma}")

    return engine


def _postgres_engine(url: sa.URL) -> sa.Engine:
    defaults = {"connect_timeout": "5", "keepalives_idle": "10", "tcp_user_timeout": "30000"}
    try:
        return sa.create_engine(
            url.set(query=defaults | dict(url.query)), pool_pre_ping=True, hide_parameters=True
        )
    except ImportError:
        raise InputError("PostgreSQL needs an extra: pip install '.[postgres]'") from None
