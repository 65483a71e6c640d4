"""Access tokens. Only their hashes are stored; 256 random bits need no slow hash."""

import hashlib
import secrets
from collections.abc import Sequence
from dataclasses import dataclass

import sqlalchemy as sa

from positioning.core.administration import Role
from positioning.core.errors import AlreadyExistsError, InputError, NotFoundError
from positioning.core.ids import id_fault
from positioning.store.database import Database
from positioning.store.tables import tokens

_PREFIX = "pos_"  # lets secret scanners, and people, recognise one


@dataclass(frozen=True)
class Token:
    name: str
    digest: str
    role: Role
    observers: Sequence[str]
    created_at: float
    revoked_at: float | None
    mobile: Sequence[str] | None  # the observers that are devices; the first release did not say


def digest(secret: str) -> str:
    return hashlib.sha256(secret.encode(errors="replace")).hexdigest()


def create(
    database: Database,
    name: str,
    role: Role,
    observers: Sequence[str],
    now: float,
    mobile: Sequence[str] | None = None,
) -> str:
    """Returns the secret, which cannot be had again. A revoked token's name may be reused."""
    for text in (name, *observers):
        if fault := id_fault(text):
            raise InputError(f"a token's name or anchor {fault}")
    if role == "agent" and not observers:
        raise InputError(
            "an agent's token is bound to what it reports as: give --anchor or --device"
        )
    if role != "agent" and observers:
        raise InputError("only an agent's token takes --anchor or --device")
    secret = _PREFIX + secrets.token_urlsafe(32)
    with database.write() as connection:
        named = tokens.c.name == name
        connection.execute(tokens.delete().where(named, tokens.c.revoked_at.is_not(None)))
        if connection.scalar(sa.select(tokens.c.name).where(named)):
            raise AlreadyExistsError(f"there is a token {name!r}: revoke it, or pick another name")
        connection.execute(
            tokens.insert().values(
                name=name,
                digest=digest(secret),
                role=role,
                observers=observers,
                created_at=now,
                mobile=mobile,
            )
        )
    return secret


def revoke(database: Database, name: str, now: float) -> None:
    """The row stays, so that revoking the last token does not leave the server open to all."""
    update = tokens.update().filter_by(name=name)
    with database.write() as connection:
        revoked = update.values(revoked_at=sa.func.coalesce(tokens.c.revoked_at, now))
        if not connection.execute(revoked).rowcount:
            raise NotFoundError(f"no token is named {name!r}; see `positioning token list`")


def read_all(database: Database) -> list[Token]:
    with database.read() as connection:
        return [Token(*row) for row in connection.execute(tokens.select().order_by(tokens.c.name))]
