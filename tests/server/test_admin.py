import grpc
import pytest
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from positioning.client import AlreadyExistsError, ConflictError, InputError, NotFoundError
from positioning.core.readings import Readings
from positioning.store.positions import HistoryQuery
from tests.support.room import ROOM, START, client_of, collect, send, standing, walking
from tests.support.servers import in_process
from tests.support.wire import logged, single, stream

KEY = "ec0234a357c8ad05341010a60a397d9b"


async def test_a_site_can_be_built_from_nothing(tmp_path):
    async with in_process(tmp_path) as server, client_of(server) as client:
        assert await client.list_anchors() == []
        await stream(server, single("01", "tag"))
        assert await client.add_anchor("01", (1, -2, 3)) == 1
        await client.add_anchor("no", (0, 0, 0))
        await client.remove_anchor("no")
        anchors = await client.list_anchors()
    assert [(a.id, a.position, a.in_site) for a in anchors] == [("01", (1, -2, 3), True)]


async def test_a_refused_change_names_its_cause_and_changes_nothing(tmp_path):
    async with in_process(tmp_path, ROOM) as server, client_of(server) as client:
        before = await client.get_site()
        for kind, cause, change in [
            (AlreadyExistsError, "'a'", client.add_anchor("a", (0, 0, 0))),
            (NotFoundError, "'z'", client.move_anchor("z", (0, 0, 0))),
            (InputError, "position", client.move_anchor("a", (0, float("nan"), 0))),
            (InputError, "128", client.add_anchor("x" * 200, (0, 0, 0))),
            (InputError, r"line 2.*bounds", client.apply_site(ROOM.replace("bounds", "bonds"))),
            (InputError, "map", client.apply_site(ROOM + "radio_map: m.npz", {"m.npz": b"junk"})),
            (ConflictError, "meanwhile", client.apply_site("anchors: []", if_revision=7)),
        ]:
            with pytest.raises(kind, match=cause):
                await change
        assert await client.get_site() == before


async def test_a_key_is_never_given_out_and_survives_export_and_apply(tmp_path):
    site = f"{ROOM}devices: [{{id: phone, irk: {KEY}}}]"
    async with in_process(tmp_path, site) as server, client_of(server) as client:
        exported = await client.get_site(with_assets=True)
        assert KEY not in repr(exported)
        await client.apply_site(exported.yaml + "\n# edited")
        await stream(server, single("a", "70:81:94:0d:fb:aa"))
        assert (await logged(server)).devices() == ["phone"]


async def test_a_forgotten_device_is_gone_from_every_answer_and_from_the_file(tmp_path, db_url):
    site = ROOM + "devices: [{id: mallorys-tag, name: Mallory}, {id: keys}]"
    both = [standing(device, 1, 4) for device in ("mallorys-tag", "keys")]
    async with in_process(tmp_path, site, db=db_url) as server, client_of(server) as client:
        (tmp_path / "site.yaml").unlink()
        await send(server, *(Readings.concatenate(both)[[i, i + 40]] for i in range(40)))
        await stream(server, single("a", "mallorys-tag", age_s=[-30]))  # still pending
        await client.forget_device("mallory")
        for answer in (client.history(), client.events()):
            assert {row.device for row in await collect(answer)} == {"keys"}
        assert [position.device for position in await client.list_positions()] == ["keys"]
        assert set((await logged(server)).device_ids) == {"keys"}
        assert "allory" not in (await client.get_site()).yaml
        with pytest.raises(NotFoundError):
            await client.forget_device("mallorys-tag")
    assert not any(b"allory" in file.read_bytes() for file in tmp_path.iterdir())


async def test_pages_join_up_and_wrong_queries_are_refused(tmp_path):
    async with in_process(tmp_path, ROOM) as server:
        await send(server, walking(7, 5))
        queries = server.service.queries
        for ask in (
            queries.list_positions,
            lambda *page: queries.list_history(HistoryQuery(), *page),
        ):
            paged, token = await ask(3, "")
            while token:
                page, token = await ask(3, token)
                paged += page
            assert len(paged) >= 7
            assert paged == (await ask(0, ""))[0]
            for size, token in [(10_001, ""), (1, "junk"), (1, "W05hTiwgImEiXQ==")]:
                with pytest.raises(InputError, match="page_"):
                    await ask(size, token)
        for query in (HistoryQuery("a\0"), HistoryQuery("tag1", since=float("inf"))):
            with pytest.raises(InputError):
                await queries.list_history(query)
        assert await queries.list_history(HistoryQuery("' OR 1=1 --", START)) == ([], "")


async def test_the_server_offers_health_and_reflection(tmp_path):
    async with in_process(tmp_path) as server, grpc.aio.insecure_channel(server.address) as channel:
        health = await health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest())
        request = reflection_pb2.ServerReflectionRequest(list_services="")
        (listed,) = await collect(
            reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo(iter([request]))
        )
    assert health.status == health.SERVING
    names = {service.name for service in listed.list_services_response.service}
    assert {f"positioning.v1.{name}Service" for name in ("Ingest", "Position", "Admin")} < names


async def test_a_port_in_use_is_named(tmp_path):
    async with in_process(tmp_path) as server:
        with pytest.raises(InputError, match=f"{server.address}.*in use.*--listen"):
            async with in_process(tmp_path, db=str(tmp_path / "other.db"), listen=server.address):
                pass
