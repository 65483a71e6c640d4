"""Tasks that live and die together.

Not `asyncio.TaskGroup`: before Python 3.13 a failure in it leaves the parent marked as cancelled,
and these parents catch the failure and carry on for months.
"""

import asyncio
from collections.abc import Collection, Coroutine
from typing import Any, TypeVar

T = TypeVar("T")


async def race(*jobs: Coroutine[Any, Any, T]) -> T:
    """The result or exception of the first job to end. The others are cancelled."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        return next(task for task in tasks if task.done()).result()
    finally:
        await cancel(tasks)


async def cancel(tasks: Collection[asyncio.Task[Any]]) -> None:
    """Returns once they have cleaned up."""
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
