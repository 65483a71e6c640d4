"""The site, in revisions."""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice

import sqlalchemy as sa

from positioning.store import bulk
from positioning.store.database import Database
from positioning.store.tables import assets, key_values, site_revisions

_KEPT_REVISIONS = 100
_LATEST = sa.select(sa.func.coalesce(sa.func.max(site_revisions.c.revision), 0))


@dataclass(frozen=True)
class Revision:
    number: int
    text: str
    assets: Mapping[str, bytes]
    stored_at: float = 0.0

    @property
    def digest(self) -> str:
        named = sorted((name, _digest(content)) for name, content in self.assets.items())
        return _digest(repr((self.text, named)).encode())


def latest_number(database: Database) -> int:
    with database.read() as connection:
        return int(connection.execute(_LATEST).scalar_one())


def read(database: Database, number: int) -> Revision | None:
    with database.read() as connection:
        if not (
            row := connection.execute(site_revisions.select().filter_by(revision=number)).first()
        ):
            return None
        used = assets.select().where(assets.c.digest.in_(row.assets.values()))
        content = {asset.digest: asset.content for asset in connection.execute(used)}
    named = {name: content[digest] for name, digest in row.assets.items()}
    return Revision(row.revision, row.yaml, named, row.stored_at)


def times_stored(database: Database) -> list[tuple[int, float]]:
    """Each revision that is kept, oldest first."""
    select = sa.select(site_revisions.c.revision, site_revisions.c.stored_at).order_by("revision")
    with database.read() as connection:
        return [(number, stored_at) for number, stored_at in connection.execute(select)]


def newest_first(database: Database) -> Iterator[Revision]:
    number = latest_number(database)
    while revision := read(database, number):
        yield revision
        number -= 1


def save(database: Database, revision: Revision, marks: Mapping[str, str]) -> bool:
    """Stores the next revision and `marks`, or returns False if its number has been taken."""
    digests = {name: _digest(content) for name, content in revision.assets.items()}
    with database.write(locking=site_revisions) as connection:
        if connection.scalar(_LATEST) != revision.number - 1:
            return False
        stored = set(connection.scalars(sa.select(assets.c.digest)))
        for name, digest in digests.items():
            if digest not in stored:
                bulk.put(connection, assets, digest=digest, content=revision.assets[name])
        connection.execute(
            site_revisions.insert().values(
                revision=revision.number,
                stored_at=revision.stored_at,
                yaml=revision.text,
                assets=digests,
            )
        )
        for name, value in marks.items():
            bulk.put(connection, key_values, name=name, value=value)
        _drop_before(connection, revision.number - _KEPT_REVISIONS + 1)
    return True


def rewrite_earlier(database: Database, rewrite: Callable[[Revision], str]) -> bool:
    """Gives each revision but the latest a new text, and says whether any differs."""
    has_changed = False
    for revision in islice(newest_first(database), 1, None):
        if (text := rewrite(revision)) != revision.text:
            has_changed = True
            with database.write() as connection:
                update = site_revisions.update().filter_by(revision=revision.number)
                connection.execute(update.values(yaml=text))
    return has_changed


def _drop_before(connection: sa.Connection, number: int) -> None:
    if connection.execute(
        site_revisions.delete().where(site_revisions.c.revision < number)
    ).rowcount:
        kept = connection.scalars(sa.select(site_revisions.c.assets))
        used = {digest for named in kept for digest in named.values()}
        connection.execute(assets.delete().where(assets.c.digest.not_in(used)))


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()
