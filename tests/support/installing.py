"""Servers with tokens and TLS, and installations that stay within a folder."""

import asyncio
import os
import secrets
import subprocess
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, closing
from dataclasses import replace

from positioning.agent import joining
from positioning.cli.connecting import client_for
from positioning.rpc.channels import Connection
from positioning.rpc.invitation import Invitation
from positioning.server import certificates
from positioning.server.ports import Tls
from positioning.store import tokens
from positioning.store.opening import open_database
from tests.support.environment import ROOT, missing, program
from tests.support.servers import in_process


def secure(folder, db, hosts=()):
    """Makes certificates and an admin's token. Gives the server's `Tls`, and the token."""
    certificates.make(folder / "tls", hosts, [])
    with closing(open_database(db)) as database:
        token = tokens.create(database, "admin", "admin", [], 0.0)
    (folder / "admin.token").write_text(token)
    return Tls(folder / "tls/server.pem", folder / "tls/server.key"), token


@asynccontextmanager
async def secured(folder, site=None, db=None, **settings):
    """Gives the server, and an admin's connection to it."""
    folder.mkdir(exist_ok=True)
    db = db or str(folder / "store.db")
    tls, token = secure(folder, db)
    async with in_process(folder, site, db=db, tls=tls, **settings) as server:
        yield server, Connection(server.address, token, folder / "tls/ca.pem")


async def invited(admin, anchor, addresses=(), lifetime_s=0):
    with client_for(admin) as client:
        answer = await asyncio.to_thread(client.invite, anchor, "", addresses, lifetime_s)
    return Invitation.parse(answer.invitation)


async def redeemed(invitation, connection, own_key=None):
    """The token that a machine with this key, or a new machine, gets at the connection's server."""
    token = joining.token_for(invitation, own_key or secrets.token_bytes())
    with ThreadPoolExecutor(1) as own:  # many callers would take all of the server's threads
        call = own.submit(joining.redeem, invitation, replace(connection, token=token))
        await asyncio.wrap_future(call)
    return token


def stand_ins(folder, **scripts):
    """Programs that note their calls in `folder`/calls. Gives a PATH that finds them first."""
    (programs := folder / "stand-ins").mkdir(exist_ok=True)
    for name, script in scripts.items():
        path = programs / name.replace("_", "-")
        path.write_text(f'#!/bin/sh\necho {path.name} "$@" >>{folder}/calls\n{script}\n')
        path.chmod(0o755)
    return f"{programs}:{os.environ['PATH']}"


def install_into(root, script):
    """Runs deploy/install, or a copy of it, below `root` and with nothing to read."""
    if subprocess.run(["/usr/bin/python3", "-c", "import ensurepip"]).returncode:
        missing("python3-venv")
    for folder in ("opt", "usr/local/bin"):
        (root / folder).mkdir(parents=True, exist_ok=True)
    path = stand_ins(root, apt_get="", systemctl="")
    environment = os.environ | {"DESTDIR": str(root), "PATH": path}
    return subprocess.run(
        [script], env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True
    )


def install_agent_wheel(root):
    """Builds the wheel and installs it, up to the question for an invitation. Gives its venv."""
    subprocess.run([program("make"), "--silent", "agent-wheel"], cwd=ROOT, check=True)
    result = install_into(root, ROOT / "dist/install")
    assert "error: that is no invitation" in result.stderr, result.stderr
    return root / "opt/positioning"
