"""Opens a database: checks it before touching it, and brings its tables up to date."""

import os
import sqlite3
from contextlib import closing
from pathlib import Path

import sqlalchemy as sa
from alembic import command
from alembic.config import Config
from alembic.script import ScriptDirectory

from positioning.core.errors import InputError, NotFoundError, UnavailableError
from positioning.store import tables
from positioning.store.database import Database, parse_url

# Checking every page takes seconds per gigabyte. A larger file has its header and schema checked.
_FULL_CHECK_BYTES = 512 * 2**20
_MIGRATION_LOCK = 0x706F7301


def open_database(url: str, create: bool = True) -> Database:
    """The database at `url`. One that is refused is left as it was."""
    database = Database(parse_url(url))
    try:
        if database.path:
            _prepare_file(database.path, create)
        _migrate(database)
    except BaseException:
        database.close()
        raise
    return database


def _prepare_file(path: Path, create: bool) -> None:
    if path.is_dir():
        raise InputError(f"{path} is a folder; give --db a file, such as {path / 'positioning.db'}")
    if path.exists():
        _check_file(path)
    elif not create:
        raise NotFoundError(f"no database at {path}; check --db")
    elif not path.parent.is_dir():
        raise InputError(f"cannot create the database {path}: its folder does not exist")
    else:
        os.close(os.open(path, os.O_CREAT, 0o600))  # it will hold keys, and where people were


def _check_file(path: Path) -> None:
    advice = "It was not changed: restore a backup, or move it away to start afresh"
    try:
        with closing(sqlite3.connect(f"{path.as_uri()}?mode=ro", uri=True)) as file:
            names = {
                name for (name,) in file.execute("SELECT name FROM sqlite_master WHERE rootpage")
            }
            if path.stat().st_size <= _FULL_CHECK_BYTES:
                (verdict,) = file.execute("PRAGMA quick_check(1)").fetchone()
                if verdict != "ok":
                    raise sqlite3.DatabaseError(verdict.splitlines()[-1])
            if "alembic_version" in names:
                _check_version(
                    path, *file.execute("SELECT max(version_num) FROM alembic_version").fetchone()
                )
            elif names:
                raise InputError(f"{path} is another program's database; check --db")
    except sqlite3.OperationalError as error:
        raise UnavailableError(f"cannot open the database {path}: {error}") from None
    except sqlite3.DatabaseError as error:
        raise InputError(f"the database {path} is corrupt ({error}). {advice}") from None


def _check_version(name: object, version: str | None) -> None:
    known = {script.revision for script in _scripts().walk_revisions()}
    if version not in known:
        raise InputError(
            f"the database {name} is from a newer release (its schema is {version!r})."
            " It was not changed: upgrade positioning, or restore a backup from this release"
        )


def _migrate(database: Database) -> None:
    with database.read() as connection:
        if _version(database, connection) == _scripts().get_current_head():
            return
    with database.write() as connection:
        if not database.path:  # the nodes of a cluster start together
            connection.execute(sa.select(sa.func.pg_advisory_xact_lock(_MIGRATION_LOCK)))
        config = _config()
        config.attributes["connection"] = connection
        command.upgrade(config, "head")


def _version(database: Database, connection: sa.Connection) -> str | None:
    names = set(sa.inspect(connection).get_table_names())
    if "alembic_version" not in names:
        if taken := sorted(names & set(tables.metadata.tables)):
            raise InputError(f"{database} has another program's table {taken[0]!r}; check --db")
        return None
    version: str | None = connection.scalar(sa.text("SELECT max(version_num) FROM alembic_version"))
    _check_version(database, version)
    return version


def _config() -> Config:
    config = Config()
    config.set_main_option("script_location", "positioning.store:migrations")
    return config


def _scripts() -> ScriptDirectory:
    return ScriptDirectory.from_config(_config())
