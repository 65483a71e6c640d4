"""Copies a whole store, for a backup or for a move to another database."""

import os
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import sqlalchemy as sa

from positioning.core.errors import InputError
from positioning.store import bulk, cluster, restores, tables
from positioning.store.database import Database, parse_url
from positioning.store.opening import open_database

Progress = Callable[[float], None]
_ROWS = 5_000
# These tables' rows may be megabytes each.
_LARGE_ROWS = {
    "reading_log": 50,
    "survey_parts": 50,
    "assets": 1,
    "site_revisions": 1,
    "partitions": 1,
}


def backup(source: Database, path: Path, progress: Progress = lambda _: None) -> None:
    """One moment of `source`, which may be in use, as a SQLite file that a server can run on."""
    if path.exists():
        raise InputError(f"{path} exists already; a backup never replaces a file")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: its folder does not exist")
    draft = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        if source.path:
            _snapshot_file(source, draft)
        else:
            with closing(open_database(str(draft))) as target:
                copy(source, target, progress)
        with closing(Database(parse_url(str(draft)))) as copied:
            restores.flag_as_backup(copied)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def copy(source: Database, target: Database, progress: Progress = lambda _: None) -> int:
    """Fills an empty `target` in one transaction. Returns the number of rows.

    The copy of a cluster's store belongs to no cluster, so it can never take that one's readings.
    """
    every = tables.metadata.sorted_tables
    with _snapshot(source) as reader, target.write() as writer:
        if any(writer.execute(sa.select(1).select_from(table).limit(1)).first() for table in every):
            raise InputError(f"{target} holds data already; give an empty database")
        total = sum(reader.scalar(sa.select(sa.func.count()).select_from(t)) or 0 for t in every)
        done = 0
        for table in every:
            size = _LARGE_ROWS.get(table.name, _ROWS)
            # JSON passes through as the text that it is stored as.
            columns = (c.cast(sa.Text) if isinstance(c.type, sa.JSON) else c for c in table.c)
            select = sa.select(*columns).execution_options(yield_per=size)
            for rows in reader.execute(select).partitions():
                bulk.insert(
                    writer, table, dict(zip(table.c.keys(), zip(*rows, strict=True), strict=True))
                )
                done += len(rows)
                progress(done / total)
        cluster.dissolve(writer)
    return done


@contextmanager
def _snapshot(database: Database) -> Iterator[sa.Connection]:
    with database.read() as connection:
        connection.exec_driver_sql(
            "BEGIN" if database.path else "SET TRANSACTION ISOLATION LEVEL REPEATABLE READ"
        )
        yield connection


def _snapshot_file(source: Database, draft: Path) -> None:
    os.close(os.open(draft, os.O_CREAT | os.O_EXCL, 0o600))
    with source.read() as connection:
        connection.exec_driver_sql("VACUUM INTO ?", (str(draft),))
    with open(draft, "rb") as file:
        os.fsync(file.fileno())
