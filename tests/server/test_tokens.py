import grpc

from positioning.v1 import tokens_pb2
from positioning.v1.tokens_pb2_grpc import TokenServiceStub
from tests.support.web import bearer, heard_at, served


async def test_an_admin_makes_and_revokes_tokens_but_cannot_lock_every_admin_out(tmp_path):
    async with served(tmp_path) as (server, http):

        async def create(name, role, **bound):
            return (
                await http.post("/v1/tokens", json={"name": name, "role": role, **bound})
            ).json()

        assert "make an admin's first" in (await create("wall", "reader"))["message"]
        http.headers = own = bearer((await create("me", "admin"))["secret"])
        assert (await create("me", "admin"))["error"] == "already_exists"
        assert "last admin's" in (await http.delete("/v1/tokens/me")).json()["message"]

        agent = bearer((await create("pi/1", "agent", anchors=["a"]))["secret"])
        batch = {"readings": heard_at("tag", 2, 2)[:1]}
        assert (await http.post("/v1/readings", json=batch, headers=agent)).status_code == 200
        assert (await http.delete("/v1/tokens/pi%2F1")).status_code == 204
        assert (await http.post("/v1/readings", json=batch, headers=agent)).status_code == 401

        async with grpc.aio.insecure_channel(server.address) as channel:
            stub, metadata = TokenServiceStub(channel), list(own.items())
            request = tokens_pb2.CreateTokenRequest(name="phone", role="agent", devices=["keys"])
            secret = (await stub.CreateToken(request, metadata=metadata)).secret
            listed = await stub.ListTokens(tokens_pb2.ListTokensRequest(), metadata=metadata)
        assert [
            (t.name, t.anchors, t.devices, t.HasField("revoked_at")) for t in listed.tokens
        ] == [
            ("me", [], [], False),
            ("phone", [], ["keys"], False),
            ("pi/1", ["a"], [], True),
        ]
        text = (await http.get("/v1/tokens")).text
        assert "phone" in text
        assert secret not in text
        assert "digest" not in text
