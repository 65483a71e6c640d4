"""Checks what an agent needs, without disturbing one that is running."""

import asyncio
import contextlib
import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from positioning.agent.adapter import NO_CAPABILITY, Adapter, RadioError, find_adapter, pybluez
from positioning.agent.batches import Observer
from positioning.agent.controller import Controller
from positioning.agent.hci import Features
from positioning.agent.radio import describe
from positioning.agent.timing import Timing
from positioning.agent.uplink import unknown_observer
from positioning.agent.upload import ask_config
from positioning.core.errors import PositioningError, UnauthenticatedError
from positioning.rpc.channels import Connection

_CAP_NET_RAW = 13


class Finding(NamedTuple):
    subject: str
    verdict: Literal["ok", "FAIL", "skip"]
    text: str  # for a fault, the cause and the fix


def examine(adapter: str, connection: Connection, observer: Observer | None) -> Iterator[Finding]:
    yield (library := _pybluez())
    if library.verdict == "ok":
        yield from _radio(adapter)
    else:
        yield Finding("adapter", "skip", "needs pybluez")
        yield _capability(_has_capability())
    yield from _server(connection, observer)


def _pybluez() -> Finding:
    try:
        pybluez()
    except PositioningError as error:
        return Finding("pybluez", "FAIL", str(error))
    return Finding("pybluez", "ok", "installed")


def _radio(name: str) -> Iterator[Finding]:
    may_scan = _has_capability()
    try:
        with contextlib.closing(Adapter.open(find_adapter(name))) as adapter:
            may_scan = adapter.may_scan()  # the kernel's own word: in a container the two differ
            features = asyncio.run(_features(adapter))
    except PositioningError as error:
        yield Finding("adapter", "FAIL", str(error))
    else:
        text = f"{adapter.name} ({adapter.info.address}): {describe(features)}"
        yield Finding("adapter", "ok", text)
    yield _capability(may_scan)


async def _features(adapter: Adapter) -> Features:
    with Controller(adapter, Timing().command_s, lambda _: None) as controller:
        try:
            return await controller.features()
        except RadioError as error:
            raise RadioError(f"{error}: plug it in again or reboot, and see `dmesg`") from None


def _has_capability() -> bool:
    with contextlib.suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("CapEff:"):
                return bool(int(line.split()[1], 16) >> _CAP_NET_RAW & 1)
    return False


def _capability(present: bool) -> Finding:
    if present:
        return Finding("capabilities", "ok", "CAP_NET_RAW")
    return Finding("capabilities", "FAIL", NO_CAPABILITY)


def _server(connection: Connection, observer: Observer | None) -> Iterator[Finding]:
    config = None
    for address in connection.addresses:
        try:
            config = ask_config(dataclasses.replace(connection, server=address), observer)
        except UnauthenticatedError as error:
            fix = "`positioning token create` on the server makes a new one"
            yield Finding("server", "FAIL", f"{error}; {fix}")
        except PositioningError as error:
            yield Finding("server", "FAIL", str(error))
        else:
            yield Finding("server", "ok", f"{address} answers")
    if observer is None:
        yield Finding("anchor", "skip", "pass --anchor ID to check it")
    elif config is None:
        yield Finding(observer.role, "skip", "needs the server")
    elif config.known:
        yield Finding(observer.role, "ok", f"the site has {observer.id!r}")
    else:
        yield Finding(observer.role, "FAIL", unknown_observer(observer, config))
