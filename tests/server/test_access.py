import asyncio
import time

import grpc
import pytest
from google.protobuf import descriptor_pool
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from positioning.client import (
    AsyncClient,
    ExhaustedError,
    InputError,
    UnauthenticatedError,
    UnavailableError,
)
from positioning.server import certificates
from positioning.server.app import check_exposure
from positioning.server.ports import Tls
from positioning.server.service import access
from positioning.server.service.access import Gate
from positioning.server.settings import Settings
from positioning.store import tokens
from tests.support.room import ROOM, client_of, collect, until
from tests.support.servers import in_process
from tests.support.wire import batch, ingest_stub, logged, single, stream

EVERYONE = {"agent", "reader", "admin"}
SENDERS, READERS, ADMINS = {"agent", "admin"}, {"reader", "admin"}, {"admin"}
ALLOWED = {
    **dict.fromkeys(["Check", "RedeemInvitation"], frozenset({*EVERYONE, "nobody", "forger"})),
    **dict.fromkeys(["Watch", "List", "ServerReflectionInfo"], EVERYONE),
    **dict.fromkeys(["StreamReadings", "GetSenderConfig", "WaitUntilTracked"], SENDERS),
    **dict.fromkeys(["GetPosition", "ListPositions", "WatchPositions", "ListHistory"], READERS),
    **dict.fromkeys(["ListEvents", "WatchEvents", "ExportReadings"], READERS),
    **dict.fromkeys(["GetSite", "ListSiteRevisions", "ListAnchors", "GetClusterStatus"], READERS),
    **dict.fromkeys(["ExplainPosition", "GetDwell", "GetOccupancy"], READERS),
    **dict.fromkeys(["ListAlerts", "WatchAlerts", "GetSurvey", "GetCalibration"], READERS),
}
REFUSED = {grpc.StatusCode.UNAUTHENTICATED, grpc.StatusCode.PERMISSION_DENIED}


async def create(server, role, name=None):
    bound = ["a"] if role == "agent" else []
    secret = tokens.create(server.service.database, name or role, role, bound, time.time())
    await server.gate.refresh()
    return secret


def bearer(secret):
    return [("authorization", f"Bearer {secret}")] if secret else []


async def served_methods(channel, secret):
    """Asks the server itself, so that a new RPC cannot be overlooked."""
    request = reflection_pb2.ServerReflectionRequest(list_services="")
    info = reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo
    (listed,) = await collect(info(iter([request]), metadata=bearer(secret)))
    pool = descriptor_pool.Default()
    services = (pool.FindServiceByName(s.name) for s in listed.list_services_response.service)
    return [f"/{s.full_name}/{method.name}" for s in services for method in s.methods]


async def gets_in(channel, method, secret):
    call = channel.unary_stream(method)(b"", metadata=bearer(secret))
    try:
        await call.read()
    except grpc.aio.AioRpcError as error:
        return error.code() not in REFUSED
    call.cancel()
    return True


async def test_every_rpc_lets_in_its_roles_and_nobody_else(tmp_path):
    async with in_process(tmp_path, ROOM) as server:
        secrets = {role: await create(server, role) for role in EVERYONE}
        secrets |= {"nobody": None, "forger": "pos_guess"}
        async with grpc.aio.insecure_channel(server.address) as channel:
            methods = await served_methods(channel, secrets["admin"])
            assert len(methods) >= 20
            for method in methods:
                answers = await asyncio.gather(
                    *(gets_in(channel, method, s) for s in secrets.values())
                )
                let_in = {who for who, got_in in zip(secrets, answers, strict=True) if got_in}
                expected = ALLOWED.get(method.rpartition("/")[2], ADMINS)
                assert let_in == expected, method


async def test_an_agent_reports_only_as_its_own_anchors(tmp_path):
    async with in_process(tmp_path, ROOM) as server:
        agent, reader = await create(server, "agent"), await create(server, "reader")
        await stream(server, single("a", "tag"), token=agent)
        for forged in (single("b", "tag"), batch(), single("tag", "a", mobile=True)):
            with pytest.raises(grpc.aio.AioRpcError, match="may not report as"):
                await stream(server, forged, token=agent)
        assert (await logged(server, token=reader)).anchors() == ["a"]


async def test_revoking_ends_open_streams_and_does_not_open_the_server(tmp_path, db_url):
    async with in_process(tmp_path, ROOM, db=db_url) as server, ingest_stub(server) as stub:
        secret = await create(server, "admin")
        async with client_of(server, token=secret) as client, client_of(server) as anonymous:
            watching = asyncio.ensure_future(anext(client.watch_positions("nobody")))
            sending = stub.StreamReadings(metadata=bearer(secret))
            await sending.write(batch())
            await sending.read()
            await until(lambda: server.gate.streams == 2)
            tokens.revoke(server.service.database, "admin", time.time())
            with pytest.raises(UnauthenticatedError, match="revoked"):
                await watching
            assert await sending.code() == grpc.StatusCode.UNAUTHENTICATED
            with pytest.raises(UnauthenticatedError, match="POSITIONING_TOKEN"):
                await anonymous.list_positions()
    assert not any(secret.encode() in file.read_bytes() for file in tmp_path.iterdir())


async def test_the_first_token_ends_streams_that_have_none(tmp_path):
    async with in_process(tmp_path, ROOM) as server, client_of(server) as client:
        watching = asyncio.ensure_future(anext(client.watch_events()))
        await until(lambda: server.gate.streams)
        await create(server, "reader")
        with pytest.raises(UnauthenticatedError):
            await watching


async def test_a_new_token_works_at_once(tmp_path):
    async with in_process(tmp_path, ROOM) as server:
        await create(server, "admin")
        secret = tokens.create(server.service.database, "new", "reader", [], time.time())
        assert (await server.gate.admit(secret, "read")).role == "reader"


async def test_streams_past_the_limit_are_refused_and_ended_ones_make_room(tmp_path, monkeypatch):
    monkeypatch.setattr(access, "MAX_STREAMS", 2)
    async with in_process(tmp_path, ROOM) as server, client_of(server) as client:
        watches = [asyncio.ensure_future(anext(client.watch_positions())) for _ in range(2)]
        await until(lambda: server.service.feeds.watchers == 2)
        with pytest.raises(ExhaustedError, match="limit of 2"):
            await anext(client.watch_positions())
        for watch in watches:
            watch.cancel()
        await until(lambda: server.gate.streams == server.service.feeds.watchers == 0)


@pytest.mark.parametrize("port", ["listen", "http"])
async def test_listening_beyond_loopback_needs_a_token_and_tls_or_insecure(tmp_path, port):
    certificates.make(tmp_path, [], [])
    tls, wide = Tls(tmp_path / "server.pem", tmp_path / "server.key"), {port: "0.0.0.0:0"}
    with pytest.raises(InputError, match=r"token.*TLS.*--insecure"):
        async with in_process(tmp_path, **wide):
            pass
    async with in_process(tmp_path) as server:
        with pytest.raises(InputError, match="needs a token"):
            check_exposure(Settings("", tls=tls, **wide), server.gate)
        check_exposure(Settings("", insecure=True, **wide), server.gate)
        await create(server, "admin")
        gate = Gate(server.service.database)
        with pytest.raises(InputError, match="needs TLS"):
            check_exposure(Settings("", **wide), gate)
        check_exposure(Settings("", tls=tls, **wide), gate)


async def test_tls_needs_the_sites_authority_and_if_asked_its_client_certificate(tmp_path):
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    certificates.make(ours, ["pi.local"], [])
    for folder in (ours, theirs):
        certificates.make(folder, [], ["laptop"])  # a second call keeps the authority

    async def works(server, ca=None, signer=None):
        files = {"cert": signer / "laptop.pem", "key": signer / "laptop.key"} if signer else {}
        async with AsyncClient(server.address, ca=ca and ca / "ca.pem", **files) as client:
            return len(await client.list_anchors()) == 4

    files = ours / "server.pem", ours / "server.key"
    async with in_process(tmp_path, ROOM, tls=Tls(*files)) as server:
        assert await works(server, ours)
        for ca in (None, theirs):
            with pytest.raises(UnavailableError, match="--ca"):
                await works(server, ca)
    async with in_process(tmp_path, ROOM, tls=Tls(*files, ours / "ca.pem")) as server:
        assert await works(server, ours, ours)
        for signer in (None, theirs):
            with pytest.raises(UnavailableError):
                await works(server, ours, signer)
    assert {key.stat().st_mode & 0o777 for key in ours.glob("*.key")} == {0o600}
    with pytest.raises(InputError, match="not a PEM certificate and its"):
        Tls(ours / "server.pem", theirs / "server.key")
