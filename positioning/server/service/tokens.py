"""Tokens, for an admin who is not at the database. Nothing here can lock every admin out."""

import asyncio
import time
from collections.abc import Sequence
from typing import cast, get_args

from positioning.core.administration import AccessToken, Role
from positioning.core.errors import InputError
from positioning.core.ids import id_fault
from positioning.server.service.access import Gate
from positioning.store import tokens
from positioning.store.database import Database


async def list_tokens(database: Database) -> list[AccessToken]:
    return [
        AccessToken(
            token.name,
            token.role,
            tuple(id_ for id_ in token.observers if id_ not in (token.mobile or ())),
            tuple(token.mobile or ()),
            token.created_at,
            token.revoked_at,
        )
        for token in await asyncio.to_thread(tokens.read_all, database)
    ]


async def create_token(
    database: Database,
    gate: Gate,
    name: str,
    role: str,
    anchors: Sequence[str],
    devices: Sequence[str],
) -> str:
    """Returns the secret, which cannot be had again."""
    if role not in get_args(Role):
        raise InputError(f"a token's role is one of {', '.join(get_args(Role))}")
    if gate.is_open and role != "admin":
        raise InputError("once there is a token every call needs one, so make an admin's first")
    asked = name.strip(), cast(Role, role), [*anchors, *devices], time.time(), [*devices]
    secret = await asyncio.to_thread(tokens.create, database, *asked)
    await gate.refresh()
    return secret


async def revoke_token(database: Database, gate: Gate, name: str) -> None:
    if fault := id_fault(name):
        raise InputError(f"a token's name {fault}")
    admins = [t.name for t in await list_tokens(database) if t.role == "admin" and not t.revoked_at]
    if admins == [name]:
        raise InputError("this is the last admin's token; make another first")
    await asyncio.to_thread(tokens.revoke, database, name, time.time())
    await gate.refresh()
