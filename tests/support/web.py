"""A server's HTTP port, as a program sees it."""

import asyncio
import io
import json
import ssl
from contextlib import asynccontextmanager
from functools import cache

import httpx
from PIL import Image

from positioning.store import tokens
from tests.support.room import ANCHORS, ROOM, rssi_at
from tests.support.servers import in_process

KEY = "00112233445566778899aabbccddeeff"


@cache
def _no_authorities():
    """Loading the system's authorities would take longer than most tests."""
    return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)


def http_client(url, verify=None):
    verify = verify or _no_authorities()
    return httpx.AsyncClient(base_url=url, verify=verify, trust_env=False, timeout=60)


@asynccontextmanager
async def served(folder, site=ROOM, **settings):
    """Gives the server and a client of its HTTP port."""
    async with (
        in_process(folder, site, **{"http": "127.0.0.1:0", **settings}) as server,
        http_client(server.url) as http,
    ):
        yield server, http


async def new_token(server, role, *anchors):
    """The token is named for its role."""
    secret = tokens.create(server.service.database, role, role, anchors, 0.0)
    await server.gate.refresh()
    return secret


async def revoke(server, name):
    tokens.revoke(server.service.database, name, 1.0)
    await server.gate.refresh()


def bearer(secret):
    return {"authorization": f"Bearer {secret}"}


def heard_at(device, x, y):
    """The readings of a POST in which each anchor hears one device."""
    strengths = zip(ANCHORS, rssi_at(x, y), strict=True)
    return [{"anchor": anchor, "device": device, "rssi": rssi} for anchor, rssi in strengths]


async def server_sent(response):
    """Each event's fields, with `data` parsed."""
    fields = {}
    async for line in response.aiter_lines():
        name, _, value = line.partition(": ")
        if line:
            fields[name] = json.loads(value) if name == "data" else value
        elif fields:
            yield fields
            fields = {}


@asynccontextmanager
async def raw_connection(server):
    host, _, port = server.url.partition("://")[2].rpartition(":")
    reader, writer = await asyncio.open_connection(host, port)
    try:
        yield reader, writer
    finally:
        writer.transport.abort()


def png(width=400, height=320, colour="white"):
    out = io.BytesIO()
    Image.new("RGB", (width, height), colour).save(out, "PNG")
    return out.getvalue()
