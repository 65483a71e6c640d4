"""Background tasks."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager, suppress
from typing import Any

log = logging.getLogger(__name__)

_RESTART_S = 10.0


@asynccontextmanager
async def background(*work: Coroutine[Any, Any, None]) -> AsyncIterator[None]:
    """Runs `work` until the block ends. If any of it fails, the block ends with that error."""
    try:
        async with asyncio.TaskGroup() as group:
            tasks = [group.create_task(coroutine) for coroutine in work]
            yield
            for task in tasks:
                task.cancel()
    except BaseExceptionGroup as errors:
        first: BaseException = errors
        while isinstance(first, BaseExceptionGroup):
            first = first.exceptions[0]
        raise first from first.__cause__


async def keep_running(name: str, start: Callable[[], Awaitable[None]]) -> None:
    """For work whose failure must not take tracking down with it."""
    while True:
        try:
            await start()
        except Exception:
            log.exception("%s failed, and starts again in %g s", name, _RESTART_S)
        await asyncio.sleep(_RESTART_S)


async def wait_for_event(event: asyncio.Event, at_most_s: float) -> None:
    with suppress(TimeoutError):
        async with asyncio.timeout(at_most_s):
            await event.wait()
