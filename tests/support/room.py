"""One small site, and ways to put readings through it."""

import asyncio
import inspect
import math

import numpy as np

from positioning.client import AsyncClient
from positioning.client.replay import replay_with_times
from positioning.client.sender import Sender
from positioning.core.readings import Readings
from positioning.recordings.simulate import Simulation
from positioning.rpc.channels import Connection
from positioning.site.file import parse_site

START = 1_700_000_000.0
ANCHORS = {"a": (0, 0, 2), "b": (10, 0, 2), "c": (10, 8, 2), "d": (0, 8, 2)}
ROOM = """\
# Two zones side by side.
bounds: {min: [0, 0, 0], max: [10, 8, 3]}
zones:
  - {id: west, polygon: [[0, 0], [5, 0], [5, 8], [0, 8]]}
  - {id: east, polygon: [[5, 0], [10, 0], [10, 8], [5, 8]]}
anchors:
""" + "".join(f"  - {{id: {id_}, position: {list(at)}}}\n" for id_, at in ANCHORS.items())


def room(more=""):
    return parse_site(ROOM + more).site


def rssi_at(x, y):
    """What each anchor reads, with no noise, of a tag at the default height and power."""
    return [-59 - 20 * math.log10(math.dist((x, y, 1), at)) for at in ANCHORS.values()]


def standing(device, x, y, start=START, seconds=5.0):
    times = np.arange(start + 0.1, start + seconds, 0.5)
    anchors = list(ANCHORS) * len(times)
    rssi = rssi_at(x, y) * len(times)
    return Readings.named(np.repeat(times, len(ANCHORS)), anchors, [device] * len(rssi), rssi)


def walking(devices=3, seconds=30, seed=0, site=None):
    return Simulation(site or room(), devices, seed, START).run(seconds)[0]


def rows(readings):
    """Sorted, for comparing."""
    columns = (readings.time.tolist(), readings.anchors(), readings.devices())
    return sorted(zip(*columns, readings.rssi.tolist(), strict=True))


def replay(address, *chunks, **connection):
    with Sender(Connection(address, **connection)) as sender:
        replay_with_times(chunks, sender)
    return sender


async def send(server, *chunks, **connection):
    """`replay` to a server that runs on this event loop."""
    return await asyncio.to_thread(replay, server.address, *chunks, **connection)


def client_of(server, **options):
    return AsyncClient(server.address, **options)


async def collect(iterator):
    return [item async for item in iterator]


async def until(condition, timeout_s=90):
    """`eventually`, for the event loop. `condition` may be a coroutine function."""
    async with asyncio.timeout(timeout_s):
        while True:
            value = condition()
            if value := await value if inspect.isawaitable(value) else value:
                return value
            await asyncio.sleep(0.02)


def assert_history_matches(history, located):
    """The history is exactly the rows that `locate` marks as kept, to 1 mm."""
    expected = located[located.keep]
    assert [(p.time, p.device) for p in history] == list(
        zip(expected.time.tolist(), expected.device, strict=True)
    )
    np.testing.assert_allclose([(p.x, p.y, p.z) for p in history], expected.xyz, atol=1e-3, rtol=0)
    assert [p.zone for p in history] == list(expected.zone)


def touring(device, *stays, start=START):
    """Each stay is an x on the room's middle line, and its seconds."""
    parts = []
    for x, seconds in stays:
        parts.append(standing(device, x, 4, start, seconds))
        start += seconds
    return Readings.concatenate(parts)
