import asyncio
import inspect
import shutil
import subprocess
import sys

import pytest

from positioning.client import AsyncClient, Client, NotFoundError, UnavailableError
from tests.support.environment import ROOT, free_port, program
from tests.support.room import ROOM, START, client_of, collect, send, standing, until, walking
from tests.support.servers import in_process


def public(kind):
    members = inspect.getmembers(kind, inspect.isfunction)
    return {name: inspect.signature(f).parameters for name, f in members if name[0] != "_"}


def test_the_two_clients_have_the_same_methods_and_parameters():
    assert public(Client) == public(AsyncClient)
    assert inspect.signature(Client) == inspect.signature(AsyncClient)


async def test_the_two_clients_give_the_same_answers_over_many_pages(tmp_path, monkeypatch):
    monkeypatch.setattr("positioning.client.calls._PAGE_SIZE", 2)
    async with in_process(tmp_path, ROOM) as server, client_of(server) as aio:
        await send(server, walking(5, 4))
        expected = [
            await aio.list_positions(),
            await collect(aio.history()),
            await collect(aio.events()),
        ]
        with Client(server.address) as sync:
            found = await asyncio.to_thread(
                lambda: [sync.list_positions(), list(sync.history()), list(sync.events())]
            )
            with pytest.raises(NotFoundError, match="'nobody'"):
                await asyncio.to_thread(sync.get_position, "nobody")
    assert min(map(len, found)) >= 5
    assert found == expected


async def test_a_client_moves_on_to_an_address_that_answers(tmp_path):
    absent = f"127.0.0.1:{free_port()}"
    async with (
        in_process(tmp_path, ROOM) as server,
        AsyncClient(f"{absent},{server.address}") as client,
    ):
        assert len(await client.list_anchors()) == 4
    with Client(absent) as alone, pytest.raises(UnavailableError, match=f"^no server at {absent}"):
        next(alone.watch_positions())


def python_example(_):
    return [sys.executable, ROOT / "clients/python/follow.py"]


def node_example(folder):
    node, npm = program("node"), program("npm")
    shutil.copytree(ROOT / "protos", folder / "protos")
    example = shutil.copytree(ROOT / "clients/node", folder / "clients/node", symlinks=True)
    install = [npm, "install", "--no-audit", "--no-fund", "--prefer-offline"]
    subprocess.run(install, cwd=example, check=True)
    return [node, example / "follow.js"]


@pytest.mark.parametrize("example", [python_example, node_example])
@pytest.mark.slow
async def test_the_example_prints_latest_and_live_positions(tmp_path, example):
    command = example(tmp_path)
    async with in_process(tmp_path, ROOM) as server, client_of(server) as client:
        await send(server, standing("keys", 2, 2))
        latest = await client.get_position("keys")
        process = await asyncio.create_subprocess_exec(
            *command, server.address, "2", stdout=subprocess.PIPE
        )
        await until(lambda: server.service.feeds.watchers)
        await send(server, standing("cart", 8, 6, START + 5))
        lines = (await process.communicate())[0].decode().splitlines()
    assert process.returncode == 0
    assert lines[0] == f"latest keys {latest.x:.2f} {latest.y:.2f} west"
    assert [line.split()[:2] for line in lines[1:]] == [["live", "cart"]] * 2
