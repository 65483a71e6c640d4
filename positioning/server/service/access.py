"""Who may do what. A server that never had a token is open; after that, every call needs one."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, replace
from typing import Literal

from positioning.core.administration import Role
from positioning.core.errors import (
    ExhaustedError,
    PermissionDeniedError,
    UnauthenticatedError,
    UnavailableError,
)
from positioning.core.ids import canonical_id, stable_hash
from positioning.core.limits import MAX_STREAMS
from positioning.server.pipeline.intake import Batch
from positioning.server.pipeline.resends import scoped_run_id
from positioning.site.identity import Identities
from positioning.store import tokens
from positioning.store.database import Database
from positioning.store.tokens import Token
from positioning.tracking.screening import printable_id

# What a call needs: any token at all, or the right to ingest, read or administer.
Need = Literal["token", "ingest", "read", "admin"]

_GRANTS: dict[Role, set[Need]] = {
    "agent": {"token", "ingest"},
    "reader": {"token", "read"},
    "admin": {"token", "ingest", "read", "admin"},
}
# Unknown tokens make the server look at the store again, but no more often than this.
_LOOK_AGAIN_S = 0.1


@dataclass(frozen=True)
class Caller:
    role: Role
    digest: str | None = None  # None on an open server
    anchors: frozenset[str] = frozenset()  # that an agent may report as
    devices: frozenset[str] = frozenset()  # the same, in a mobile batch
    scope: str = ""  # of an agent's runs; it outlasts the token, if the next is bound alike

    def may(self, need: Need) -> bool:
        return need in _GRANTS[self.role]

    def check_observers(self, observers: Iterable[str], mobile: bool, site: Identities) -> None:
        """An agent may report only as the anchors or devices that its token is bound to."""
        bound, kind = (self.devices, "device") if mobile else (self.anchors, "anchor")
        for observer in observers if self.role == "agent" else ():
            # What a mobile device hears is logged as the anchors' own, so no anchor may be one.
            if canonical_id(observer) not in bound or (mobile and site.anchor(observer)):
                raise PermissionDeniedError(
                    f"this token may not report as the {kind} {printable_id(observer)!r}:"
                    f" create one with `positioning token create NAME --role agent --{kind} ID`"
                )

    def vouch_for(self, batch: Batch, site: Identities) -> Batch:
        """The batch, in a run that no other agent can number ahead and so turn into resends."""
        self.check_observers(batch.readings.anchor_ids, batch.mobile, site)
        if self.scope and batch.run_id:
            return replace(batch, run_id=scoped_run_id(batch.run_id, self.scope))
        return batch


def _caller(token: Token) -> Caller:
    anchors = devices = bound = frozenset(map(canonical_id, token.observers))
    if token.mobile is not None:
        devices = frozenset(map(canonical_id, token.mobile))
        anchors = bound - devices
    scope = f"{stable_hash(repr(sorted(bound))):x}" if bound else ""
    return Caller(token.role, token.digest, anchors, devices, scope)


class Gate:
    def __init__(self, database: Database) -> None:
        self._database = database
        self._streams: dict[asyncio.Timeout, Caller] = {}
        self._refreshing = asyncio.Lock()
        self._read_at = 0.0
        self.is_open = True
        self._take(tokens.read_all(database))

    @property
    def has_tokens(self) -> bool:
        return bool(self._callers)

    @property
    def streams(self) -> int:
        return len(self._streams)

    async def admit(self, secret: str | None, need: Need) -> Caller:
        digest = tokens.digest(secret) if secret else ""
        if secret and digest not in self._callers and not self.is_open:
            await self._look_again()  # it may have been created a moment ago
        caller = Caller("admin") if self.is_open else self._callers.get(digest)
        if caller is None:
            raise UnauthenticatedError(
                "the token is unknown or revoked"
                if secret
                else "this server needs a token: set POSITIONING_TOKEN, or pass --token-file"
            )
        if not caller.may(need):
            raise PermissionDeniedError(f"a token of role {caller.role} may not do this")
        return caller

    @asynccontextmanager
    async def stream(self, caller: Caller) -> AsyncIterator[None]:
        """Counts a long call, and interrupts it with an error if its token is revoked."""
        if len(self._streams) >= MAX_STREAMS:
            raise ExhaustedError(f"the server has its limit of {MAX_STREAMS:,} open streams")
        scope = asyncio.timeout(None)
        try:
            async with scope:
                self._streams[scope] = caller
                yield
        except TimeoutError:
            if not scope.expired():
                raise
            raise UnauthenticatedError("the token was revoked, or one is now needed") from None
        finally:
            self._streams.pop(scope, None)

    async def refresh(self) -> None:
        async with self._refreshing:
            await self._read()

    async def _look_again(self) -> None:
        asked_at = time.monotonic()
        async with self._refreshing:
            if self._read_at < asked_at:
                await asyncio.sleep(self._read_at + _LOOK_AGAIN_S - time.monotonic())
                with suppress(UnavailableError):
                    await self._read()

    async def _read(self) -> None:
        self._read_at = time.monotonic()
        self._take(await asyncio.to_thread(tokens.read_all, self._database))

    def _take(self, stored: list[Token]) -> None:
        self.is_open = self.is_open and not stored
        self._callers = {t.digest: _caller(t) for t in stored if t.revoked_at is None}
        for scope, caller in self._streams.items():
            if not self.is_open and caller.digest not in self._callers and not scope.expired():
                scope.reschedule(0)
