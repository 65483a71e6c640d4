"""The live agent: a radio joined to an uplink or a printer, until a signal ends it."""

import asyncio
import contextlib
import signal
import time
from collections.abc import Callable, Coroutine
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TextIO

from positioning.agent.adapter import Adapter
from positioning.agent.batches import Observer
from positioning.agent.decoder import Reading
from positioning.agent.hci import Peer
from positioning.agent.outbox import Outbox
from positioning.agent.printing import OPTIONAL_COLUMNS, Printer
from positioning.agent.radio import Radio, RadioOptions, open_adapter
from positioning.agent.spool import Spool
from positioning.agent.state import Remembered, claim
from positioning.agent.tasks import race
from positioning.agent.timing import Timing, now_s
from positioning.agent.uplink import Uplink
from positioning.rpc import systemd
from positioning.rpc.channels import Connection
from positioning.v1.ingest_pb2 import StreamReadingsRequest


@dataclass(frozen=True)
class Agent:
    observer: Observer
    options: RadioOptions = field(default_factory=RadioOptions)
    peers: frozenset[Peer] = frozenset()  # to link to, besides those that the server lists
    timing: Timing = field(default_factory=Timing)
    opener: Callable[[str, str], Adapter] = open_adapter

    async def stream(self, connection: Connection, folder: Path, max_spool_bytes: int) -> None:
        with claim(folder) as own, contextlib.closing(Spool(own, max_spool_bytes)) as spool:
            remembered = Remembered(own)
            outbox = Outbox(self.observer, spool, remembered)
            radio = self._radio(lambda: self.peers | remembered.peers, outbox.add)

            def add_status(request: StreamReadingsRequest) -> None:
                request.status.fault = radio.fault
                request.status.dropped_readings = outbox.dropped_readings
                request.status.malformed_packets = radio.decoder.malformed_packets
                for peer, power_dbm in radio.link_powers_dbm.items():
                    request.link_powers.add(peer=peer, tx_power_dbm=power_dbm)

            uplink = Uplink(connection, outbox, remembered, add_status, self.timing)
            await race(radio.run(), uplink.run())

    async def print(self, output: TextIO) -> None:
        printer = Printer(output, self.observer, OPTIONAL_COLUMNS)
        heard: asyncio.Queue[tuple[float, list[Reading]]] = asyncio.Queue()
        # Times follow the wall clock of the start, so that a jump cannot tear the recording.
        boot_time = time.time() - now_s()

        async def write() -> None:  # a task, so that a closed pipe ends the program
            while True:
                time_s, readings = await heard.get()
                for reading in readings:
                    printer.write(boot_time + time_s, reading)
                output.flush()

        radio = self._radio(lambda: self.peers, lambda *item: heard.put_nowait(item))
        await race(radio.run(), write())

    def _radio(
        self,
        peers: Callable[[], frozenset[Peer]],
        on_readings: Callable[[float, list[Reading]], None],
    ) -> Radio:
        return Radio(self.options, peers, on_readings, self.timing, self.opener)


async def until_stopped(job: Coroutine[Any, Any, None]) -> None:
    """Runs `job` as a service. SIGINT and SIGTERM let it clean up, and are no failure."""
    stop = asyncio.Event()
    for number in (signal.SIGINT, signal.SIGTERM):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)

    async def supervised() -> None:
        systemd.notify("READY=1")
        watchdog = asyncio.create_task(systemd.feed_watchdog())
        await stop.wait()
        watchdog.cancel()
        systemd.notify("STOPPING=1")

    await race(job, supervised())
