"""Writes many rows at once, given as columns."""

import sqlite3
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import sqlalchemy as sa

Columns = Mapping[str, Sequence[Any]]

# The driver gives up the GIL around each statement, and may wait milliseconds to get it back, so a
# statement holds many rows. Few sizes are used, since each is compiled and cached separately.
_SQLITE_ROWS = (512, 32, 1) if sqlite3.sqlite_version_info >= (3, 32) else (32, 1)
# The rest travel as text, which is also JSON's binary form.
_POSTGRES_TYPES: dict[type, str] = {
    sa.Double: "float8",
    sa.BigInteger: "int8",
    sa.Integer: "int4",
    sa.Boolean: "bool",
    sa.LargeBinary: "bytea",
}


def insert(
    connection: sa.Connection, table: sa.Table, columns: Columns, replace: bool = False
) -> None:
    """Adds rows. Where a key is taken, the old row stays, unless `replace` is set.

    Columns that are left out are null. With `replace`, no key may be given twice.
    """
    if not len(next(iter(columns.values()))):
        return
    conflict = "ON CONFLICT DO NOTHING"
    if replace:
        keys = [column.name for column in table.primary_key]
        others = (f'"{c.name}" = excluded."{c.name}"' for c in table.c if c.name not in keys)
        conflict = f"ON CONFLICT ({_names(keys)}) DO UPDATE SET {', '.join(others)}"
    write = _insert_sqlite if connection.dialect.name == "sqlite" else _insert_postgres
    write(connection.connection.cursor(), table, columns, conflict)


def put(connection: sa.Connection, table: sa.Table, replace: bool = True, **row: Any) -> None:
    """`insert` for one row."""
    insert(connection, table, {name: [value] for name, value in row.items()}, replace)


def _insert_sqlite(cursor: Any, table: sa.Table, columns: Columns, conflict: str) -> None:
    values = _flat(columns)
    start = 0
    for rows in _SQLITE_ROWS:
        size = rows * len(columns)
        statement = _values_statement(table.name, columns, "?", rows, conflict)
        while start + size <= len(values):
            cursor.execute(statement, values[start : start + size])
            start += size


def _insert_postgres(cursor: Any, table: sa.Table, columns: Columns, conflict: str) -> None:
    rows = len(next(iter(columns.values())))
    if rows <= 16:
        cursor.execute(_values_statement(table.name, columns, "%s", rows, conflict), _flat(columns))
        return
    # COPY is the fast way in, but has no ON CONFLICT of its own.
    staged, names = f"staged_{table.name}", _names(list(columns))
    cursor.execute(f"CREATE TEMP TABLE IF NOT EXISTS {staged} (LIKE {table.name})")
    with cursor.copy(f"COPY {staged} ({names}) FROM STDIN (FORMAT BINARY)") as copy:
        copy.set_types([_POSTGRES_TYPES.get(type(table.c[name].type), "text") for name in columns])
        for row in zip(*columns.values(), strict=True):
            copy.write_row(row)
    cursor.execute(f"INSERT INTO {table.name} ({names}) SELECT {names} FROM {staged} {conflict}")
    cursor.execute(f"TRUNCATE {staged}")


def _values_statement(table: str, columns: Columns, mark: str, rows: int, conflict: str) -> str:
    row = f"({','.join([mark] * len(columns))})"
    return (
        f"INSERT INTO {table} ({_names(list(columns))}) VALUES {','.join([row] * rows)} {conflict}"
    )


def _flat(columns: Columns) -> list[Any]:
    return list(chain.from_iterable(zip(*columns.values(), strict=True)))


def _names(columns: Sequence[str]) -> str:
    return ", ".join(f'"{name}"' for name in columns)
