"""Readiness and watchdog messages to systemd (sd_notify(3)). Outside systemd they do nothing."""

import asyncio
import contextlib
import os
import socket


def notify(state: str) -> None:
    """Sends a state such as READY=1 or STOPPING=1."""
    if not (path := os.environ.get("NOTIFY_SOCKET")):
        return
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.setblocking(False)
        sender.sendto(state.encode(), "\0" + path[1:] if path.startswith("@") else path)


async def feed_watchdog() -> None:
    """Run it as a task: if the event loop hangs, the messages stop and systemd restarts us."""
    timeout_us, pid = os.environ.get("WATCHDOG_USEC", ""), str(os.getpid())
    if not timeout_us.isdecimal() or os.environ.get("WATCHDOG_PID", pid) != pid:
        return
    while int(timeout_us):
        notify("WATCHDOG=1")
        await asyncio.sleep(int(timeout_us) / 1e6 / 4)
