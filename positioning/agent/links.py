"""Keeps links to listed devices, and polls Read_RSSI on them. The decoder makes the readings.

- One device is dialled at a time. If all places are taken, the oldest link makes way, once it has
  had its turn.
- An absent device is tried less and less often, since paging for it deafens the radio.
- An LE device is dialled only once it is heard: the kernel takes over the scan while it looks.
"""

import asyncio
import contextlib
import logging
import struct
from collections.abc import Callable, Collection
from typing import NoReturn

from positioning.agent.channel import Channel
from positioning.agent.controller import Controller
from positioning.agent.decoder import Decoder, Reading
from positioning.agent.hci import Command, Peer, Transport
from positioning.agent.tasks import cancel
from positioning.agent.timing import Timing, backoff_s, now_s

log = logging.getLogger(__name__)

# A piconet has seven active members. LE has no fixed limit; small controllers manage four.
PLACES: dict[Transport, int] = {"classic": 7, "le": 4}
_USER_ENDED = 0x13
_PAGE_SHARE_S = 15.0  # of back-off per absent device, which keeps paging under half of the time


class Links:
    def __init__(self, controller: Controller, decoder: Decoder, timing: Timing) -> None:
        self.dialling = asyncio.Lock()  # a controller pages or inquires, not both
        self.awaited: dict[str, asyncio.Future[Reading]] = {}  # LE devices, until they are heard
        self.powers_dbm: dict[str, int] = {}  # our own transmit power, by peer
        self._controller = controller
        self._decoder = decoder
        self._timing = timing
        self._held: dict[Peer, float] = {}  # since when; the oldest comes first
        self._absent: set[Peer] = set()
        self._place_wanted: Transport | None = None

    async def keep(self, wanted: Callable[[], Collection[Peer]]) -> NoReturn:
        tasks: dict[Peer, asyncio.Task[NoReturn]] = {}
        try:
            while True:
                peers = set(wanted())
                self._absent &= peers
                await cancel([tasks.pop(peer) for peer in tasks.keys() - peers])
                for peer in sorted(peers):
                    if peer not in tasks:
                        tasks[peer] = asyncio.create_task(self._keep_one(peer))
                    elif tasks[peer].done():
                        tasks[peer].result()  # raises what ended it
                await asyncio.sleep(self._timing.redial_s)
        finally:
            await cancel(tasks.values())

    def heard(self, advertisements: list[Reading]) -> None:
        for reading in advertisements:
            if waiting := self.awaited.pop(reading.address, None):
                waiting.set_result(reading)

    async def read_powers(self) -> NoReturn:
        """On every link, since the other end may be an agent that measures us."""
        while True:
            # Events keep the table up to date. This mends it, should one have been lost.
            self._decoder.links = self._controller.adapter.links()
            powers = {}
            for handle, peer in list(self._decoder.links.items()):
                request = struct.pack("<Hx", handle)  # type 0: the current level
                status, result = await self._controller.attempt(
                    Command.READ_TRANSMIT_POWER_LEVEL, request
                )
                if status == 0 and len(result) == 3 and result[:2] == request[:2]:
                    powers[peer.address] = int.from_bytes(result[2:], signed=True)
            self.powers_dbm = powers
            await asyncio.sleep(self._timing.power_s)

    async def _keep_one(self, peer: Peer) -> NoReturn:
        failures = 0
        while True:
            failures = 0 if await self._visit(peer) else failures + 1
            longest_s = max(self._timing.max_redial_s, _PAGE_SHARE_S * len(self._absent))
            await asyncio.sleep(backoff_s(failures, self._timing.redial_s, longest_s))

    async def _visit(self, peer: Peer) -> bool:
        """Links to the device and measures for as long as it may. False if there was no link."""
        random_address = peer.transport == "le" and await self._until_heard(peer)
        async with contextlib.AsyncExitStack() as stack:
            async with self.dialling:
                await self._until_place(peer)
                ours = self._handle(peer) is None
                try:
                    connecting = self._controller.adapter.dial(peer, random_address)
                except OSError as error:
                    # Another program may hold the channel. Its link serves as well.
                    channel = None
                    trouble = f"cannot be dialled ({error.strerror}): is bluetoothd running?"
                else:
                    trouble = "does not answer; trying less and less often"
                    channel = stack.enter_context(Channel(connecting, peer.transport))
                    await self._until_settled(peer, channel)
                if self._handle(peer) is None:
                    self._note_absent(peer, trouble)
                    return False
                self._absent.discard(peer)
                self._held[peer] = now_s()
                stack.callback(self._held.pop, peer)
            if await self._measure(peer, channel) and ours:
                await self._hang_up(peer)
        return True

    def _note_absent(self, peer: Peer, trouble: str) -> None:
        if peer not in self._absent:
            self._absent.add(peer)
            log.info("%s %s", peer.address, trouble)

    async def _until_heard(self, peer: Peer) -> bool:
        """Whether its address is a random one."""
        heard = self.awaited[peer.address] = asyncio.get_running_loop().create_future()
        try:
            while not heard.done() and self._handle(peer) is None:
                await asyncio.wait([heard], timeout=self._timing.redial_s)
        finally:
            self.awaited.pop(peer.address, None)
        return heard.done() and heard.result().random_address

    async def _until_place(self, peer: Peer) -> None:
        try:
            while len(self._holders(peer.transport)) >= PLACES[peer.transport]:
                self._place_wanted = peer.transport
                await asyncio.sleep(self._timing.poll_s)
        finally:
            self._place_wanted = None

    async def _until_settled(self, peer: Peer, channel: Channel) -> None:
        """Until the device has answered: before any data, a controller may give a strength of 0."""
        deadline_s = now_s() + self._timing.dial_s
        while not channel.settled.is_set() and now_s() < deadline_s:
            if self._handle(peer) is not None:
                deadline_s = min(deadline_s, now_s() + self._timing.dial_s / 4)
                channel.probe(0.0)
            await asyncio.sleep(self._timing.poll_s / 4)

    async def _measure(self, peer: Peer, channel: Channel | None) -> bool:
        """Polls until the link is lost. True if it had to make way instead."""
        while (handle := self._handle(peer)) is not None:
            # A link outlives its device by up to 20 s, and Read_RSSI repeats the last value.
            if not channel or channel.unanswered_s() < self._timing.unanswered_s:
                await self._controller.attempt(Command.READ_RSSI, struct.pack("<H", handle))
            if channel:
                channel.probe(self._timing.probe_s)
            await asyncio.sleep(self._timing.poll_s)
            if self._must_make_way(peer):
                return True
        return False

    def _must_make_way(self, peer: Peer) -> bool:
        holders = self._holders(peer.transport)
        return (
            self._place_wanted == peer.transport
            and len(holders) >= PLACES[peer.transport]
            and holders[0] == peer
            and now_s() - self._held[peer] >= self._timing.turn_s
        )

    async def _hang_up(self, peer: Peer) -> None:
        """The kernel would keep the link, and so its place, for seconds after the channel."""
        if (handle := self._handle(peer)) is None:
            return
        await self._controller.attempt(Command.DISCONNECT, struct.pack("<HB", handle, _USER_ENDED))
        deadline_s = now_s() + self._timing.command_s
        while self._handle(peer) is not None and now_s() < deadline_s:
            await asyncio.sleep(self._timing.poll_s / 4)

    def _holders(self, transport: Transport) -> list[Peer]:
        return [peer for peer in self._held if peer.transport == transport]

    def _handle(self, peer: Peer) -> int | None:
        return next((handle for handle, end in self._decoder.links.items() if end == peer), None)
