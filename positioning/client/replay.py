"""Streams a recording to a server. Both ways take chunks that follow one another in time."""

import time
from collections.abc import Iterable, Iterator
from itertools import pairwise

import numpy as np

from positioning.client.sender import Sender
from positioning.core.arrays import run_starts
from positioning.core.limits import MAX_BATCH_READINGS
from positioning.core.readings import Readings
from positioning.tracking.epochs import epoch_end

# Small enough that a batch does not keep the server's tracker from live devices for long.
_BATCH_READINGS = 4_000
_LIVE_BATCH_S = 0.2
# A silence longer than any tag's period is a break in the recording, and is cut short.
LONGEST_SILENCE_S = 35.0
_SHORTENED_S = 2.0


def replay_with_times(chunks: Iterable[Readings], sender: Sender) -> None:
    """At full speed. Returns once all is stored and tracked."""
    for batch in whole_epochs(chunks, sender.epoch_s(), _BATCH_READINGS):
        sender.send(batch)
    sender.wait_until_tracked()


class Playback:
    """A clock that runs in a recording's own time."""

    def __init__(self) -> None:
        self._ahead_s = 0.0

    def now(self) -> float:
        return time.monotonic() + self._ahead_s

    def skip_to(self, recorded: float) -> None:
        self._ahead_s = recorded - time.monotonic()


def replay_live(chunks: Iterable[Readings], sender: Sender, playback: Playback) -> None:
    """At the recording's own pace; `sender` must be on `playback`."""
    sender.epoch_s()  # fails at once if there is no server
    previous = None
    for batch in whole_epochs(chunks, _LIVE_BATCH_S, 1):
        last = float(batch.time.max())
        if previous is None or last - previous > LONGEST_SILENCE_S:
            sender.drain()
            time.sleep(0 if previous is None else _SHORTENED_S)
            playback.skip_to(last)
        time.sleep(max(0.0, last - playback.now()))
        sender.send(batch)
        sender.drain(leave=2)
        previous = last
    sender.drain()


def whole_epochs(chunks: Iterable[Readings], epoch_s: float, size: int) -> Iterator[Readings]:
    """Batches of about `size` readings, none of which splits an epoch of a device."""
    held = Readings.empty()
    for chunk in chunks:
        held = Readings.concatenate([held.compact(), chunk])
        starts = run_starts(epoch_end(held.time, epoch_s))
        # The last epoch may go on in the next chunk.
        cuts = np.append(starts[run_starts(starts // size)], starts[-1:])
        for start, stop in pairwise(np.unique(cuts).tolist()):
            yield from _within_limit(held[start:stop], epoch_s)
        held = held[int(starts[-1]) if len(starts) else 0 :]
    if len(held):
        yield from _within_limit(held, epoch_s)


def _within_limit(readings: Readings, epoch_s: float) -> Iterator[Readings]:
    if len(readings) <= MAX_BATCH_READINGS:
        yield readings
        return
    readings = readings[np.lexsort((readings.device, epoch_end(readings.time, epoch_s)))]
    starts = run_starts(epoch_end(readings.time, epoch_s), readings.device)
    half = len(readings) // 2
    cut = int(starts[1:][np.abs(starts[1:] - half).argmin()]) if len(starts) > 1 else half
    yield from _within_limit(readings[:cut], epoch_s)
    yield from _within_limit(readings[cut:], epoch_s)
