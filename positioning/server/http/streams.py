"""Long responses. Each counts as a stream, and ends when its token is revoked."""

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Sequence
from contextlib import aclosing, suppress

from pydantic_core import to_json
from starlette.responses import Response
from starlette.types import Receive, Scope, Send

from positioning.core.errors import PositioningError
from positioning.core.records import Alert, Event
from positioning.server.http.errors import describe
from positioning.server.tasks import background

# Proxies drop a connection that is silent for a minute or so.
KEEP_ALIVE_S = 15.0
_LAST_WORD_S = 1.0
BEGUN = b"retry: 1000\n"


class Stream(Response):
    """The status is sent with the first piece, so what fails before that is an ordinary error."""

    def __init__(
        self, pieces: AsyncGenerator[bytes, None], status_code: int = 200, media_type: str = ""
    ) -> None:
        self.status_code = status_code
        self.media_type = media_type or self.media_type
        self.background = None
        self.init_headers({"x-accel-buffering": "no"})  # or nginx would hold the pieces back
        self._pieces = pieces
        self._started = False

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            async with (
                scope["app"].state.gate.stream(scope["auth"]),
                background(self._send_all(send), self._keep_alive(send)),
            ):
                # This also comes once the response is complete.
                while (await receive())["type"] != "http.disconnect":
                    pass
        except PositioningError as error:
            if not self._started:
                raise
            with suppress(TimeoutError):
                await asyncio.wait_for(self._fail(send, error), _LAST_WORD_S)

    async def _send_all(self, send: Send) -> None:
        async with aclosing(self._pieces) as pieces:
            async for piece in pieces:
                if not self._started:
                    start = {"status": self.status_code, "headers": self.raw_headers}
                    await send({"type": "http.response.start", **start})
                    self._started = True
                await _send(send, piece)
        await _send(send, b"", more=False)

    async def _keep_alive(self, send: Send) -> None:
        """A file has no way to say nothing."""

    async def _fail(self, send: Send, error: PositioningError) -> None:
        """The response is left unfinished, so that a client cannot take a part for the whole."""


class Csv(Stream):
    media_type = "text/csv"


class EventStream(Stream):
    """Server-sent events."""

    media_type = "text/event-stream"

    async def _keep_alive(self, send: Send) -> None:
        while True:
            await asyncio.sleep(KEEP_ALIVE_S)
            if self._started:
                await _send(send, b":\n\n")

    async def _fail(self, send: Send, error: PositioningError) -> None:
        await _send(send, message(describe(error)[1], b"event: error\n"), more=False)


def message(value: object, fields: bytes = b"") -> bytes:
    """One server-sent event. JSON escapes line breaks, so no name can end it early."""
    return b"%sdata: %s\n\n" % (fields, to_json(value, inf_nan_mode="null"))


async def resumable(
    watch: AsyncIterator[tuple[Sequence[Event | Alert], int]],
) -> AsyncGenerator[bytes, None]:
    async for found, last_id in watch:
        # The first id comes with nothing, so that even a client that got nothing can resume.
        messages = (message(each, b"id: %d\n" % each.id) for each in found)
        yield b"".join(messages) or BEGUN + b"id: %d\n\n" % last_id


async def _send(send: Send, body: bytes, more: bool = True) -> None:
    await send({"type": "http.response.body", "body": body, "more_body": more})
