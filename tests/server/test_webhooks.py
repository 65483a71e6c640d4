"""Webhooks, against receivers on loopback."""

import asyncio
import logging
import ssl

import pytest
from standardwebhooks import Webhook, WebhookVerificationError

from positioning.client import InputError, NotFoundError
from positioning.server import certificates
from positioning.server.service import alerting, webhooks
from positioning.server.tasks import background
from tests.support.cluster import InProcess, Nats
from tests.support.environment import free_port
from tests.support.receivers import Receiver
from tests.support.room import ROOM, client_of, collect, send, touring, until
from tests.support.servers import in_process
from tests.support.web import bearer, new_token, served

SITE = ROOM + "rules: [{id: in, when: enters, webhook: desk}]\n"


@pytest.fixture(autouse=True)
def quick(monkeypatch):
    monkeypatch.setattr(alerting, "POLL_S", 0.05)
    monkeypatch.setattr(webhooks, "_POLL_S", 0.05)
    monkeypatch.setattr(webhooks, "FIRST_RETRY_S", 0.1)


async def alerts_once(server, condition):
    async def check():
        found = await collect(client.alerts())
        return found if found and all(map(condition, found)) else None

    async with client_of(server) as client:
        return await until(check)


async def test_a_call_is_signed_and_retried_across_a_restart_until_it_is_taken(
    either_server, caplog
):
    caplog.set_level(logging.DEBUG, "positioning")
    with Receiver(503) as receiver:
        async with either_server(SITE) as server:
            secret = (await webhooks.set_webhook(server.service, "desk", receiver.url)).secret
            await send(server, touring("Zoë", (1, 10)))
            await until(lambda: len(receiver.calls) > 1)
            (alert,) = await alerts_once(server, lambda alert: alert.delivery_fault)
            assert (alert.delivery, alert.delivery_fault) == ("pending", "it answered 503")
        receiver.status, refused = 200, len(receiver.calls)
        async with either_server(SITE) as server:
            await alerts_once(server, lambda alert: alert.delivery == "delivered")
            await asyncio.sleep(0.3)
    assert len(receiver.calls) == refused + 1
    assert {call.headers["webhook-id"] for call in receiver.calls} == {f"alert-{alert.id}"}
    last = receiver.calls[-1]
    told = Webhook(secret).verify(last.body, last.headers)
    assert (told["text"], told["rule"], told["zone"]) == ("Zoë entered west", "in", "west")
    with pytest.raises(WebhookVerificationError):
        Webhook(secret).verify(last.body.replace(b"west", b"east"), last.headers)
    assert "webhook desk, alert" in caplog.text
    assert "s3cret" not in caplog.text


async def test_a_receiver_that_never_answers_holds_up_nothing_else(tmp_path, monkeypatch):
    monkeypatch.setattr(webhooks, "TIMEOUT_S", 3600)
    site = (
        ROOM + "rules: [{id: a, when: enters, webhook: dead}, {id: b, when: enters, webhook: ok}]"
    )
    with Receiver(None) as dead, Receiver() as alive:
        async with in_process(tmp_path, site) as server:
            for name, receiver in (("dead", dead), ("ok", alive)):
                await webhooks.set_webhook(server.service, name, receiver.url)
            await send(server, touring("tag", (1, 10)))
            await until(lambda: dead.calls)
            await send(server, touring("other", (9, 10), (1, 10)))
            await until(lambda: len(alive.calls) == 3)
    assert alive.texts == ["tag entered west", "other entered east", "other entered west"]
    assert len(dead.calls) == 1


async def test_each_failure_is_named_and_no_redirect_or_proxy_is_followed(tmp_path, monkeypatch):
    monkeypatch.setattr(webhooks, "TIMEOUT_S", 1.0)
    certificates.make(tmp_path / "tls", ["127.0.0.1"], ())
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(tmp_path / "tls/server.pem", tmp_path / "tls/server.key")
    with (
        Receiver() as elsewhere,
        Receiver(307, elsewhere.url) as moved,
        Receiver(None) as mute,
        Receiver(tls=tls) as unknown,
    ):
        monkeypatch.setenv("HTTP_PROXY", elsewhere.url)
        async with in_process(tmp_path, ROOM) as server:

            async def fault(url):
                await webhooks.set_webhook(server.service, "desk", url)
                return await webhooks.test_webhook(server.service, "desk")

            assert await fault(moved.url) == "it answered 307, a redirect, which is not followed"
            assert await fault(mute.url) == "no answer within 1 s"
            assert await fault(f"http://127.0.0.1:{free_port()}/") == "it cannot be reached"
            assert await fault(unknown.url) == "its certificate is not trusted"
            assert (
                await fault(f"http://{server.address}/") == "it broke off, or does not speak HTTP"
            )
            assert (elsewhere.calls, unknown.calls) == ([], [])

            monkeypatch.setenv("SSL_CERT_FILE", str(tmp_path / "tls/ca.pem"))
            monkeypatch.setattr(webhooks, "_authorities", webhooks._authorities.__wrapped__)
            assert await fault(unknown.url) is None


async def test_calls_end_after_a_day_or_with_their_webhook(tmp_path, monkeypatch):
    monkeypatch.setattr(webhooks, "GIVE_UP_S", 0.5)
    with Receiver(500) as receiver:
        async with in_process(tmp_path, SITE) as server:
            await send(server, touring("first", (1, 10)))
            await alerts_once(server, lambda alert: alert.delivery == "failed")
            await webhooks.set_webhook(server.service, "desk", receiver.url)
            await send(server, touring("second", (1, 10)))
            await until(lambda: receiver.calls)
            found = await alerts_once(server, lambda alert: alert.delivery == "failed")
    assert [a.delivery_fault for a in found] == ["there is no such webhook", "it answered 500"]
    assert set(receiver.texts) == {"second entered west"}


async def test_two_nodes_that_both_deliver_make_each_call_once(tmp_path, db_url):
    with Receiver() as receiver:
        async with (
            in_process(tmp_path, SITE, db=db_url) as server,
            background(*(webhooks.deliver(server.service) for _ in range(3))),
        ):
            await webhooks.set_webhook(server.service, "desk", receiver.url)
            await send(server, *(touring(f"tag{n}", (1, 5)) for n in range(12)))
            await until(lambda: len(receiver.calls) >= 12)
            await alerts_once(server, lambda alert: alert.delivery == "delivered")
    assert sorted(call.alert["id"] for call in receiver.calls) == list(range(1, 13))


@pytest.mark.cluster
async def test_a_cluster_calls_once_and_goes_on_when_its_leader_stops(tmp_path, postgres):
    with Nats(tmp_path) as nats, Receiver() as receiver:
        nodes, leader_stops = InProcess(tmp_path, postgres.new_database(), nats), asyncio.Event()

        async def lead():
            async with nodes.gateway(SITE) as leader:
                await webhooks.set_webhook(leader.service, "desk", receiver.url)
                async with nodes.worker():
                    await send(leader, touring("one", (1, 10)))
                await leader_stops.wait()

        leading = asyncio.create_task(lead())
        await until(lambda: receiver.calls or leading.done())
        async with nodes.whole(SITE) as gateways:
            await send(gateways[0], touring("two", (1, 10)))
            await until(lambda: len(receiver.calls) > 1)
            await alerts_once(gateways[1], lambda alert: alert.delivery == "delivered")
            leader_stops.set()
            await leading
            await send(gateways[1], touring("three", (1, 10)))
            await until(lambda: len(receiver.calls) > 2)
            await alerts_once(gateways[0], lambda alert: alert.delivery == "delivered")
    assert receiver.texts == [f"{tag} entered west" for tag in ("one", "two", "three")]


async def test_only_an_admin_sees_or_sets_an_address_and_it_must_be_http(tmp_path):
    async with served(tmp_path, SITE) as (server, http):
        for url in ("file:///tmp/x", "localhost/x", "http://", "http://a b/", "http://a:99999", ""):
            with pytest.raises(InputError, match="like https://HOST/PATH"):
                await webhooks.set_webhook(server.service, "desk", url)
        reader, admin = [bearer(await new_token(server, role)) for role in ("reader", "admin")]

        async def put(url, headers):
            return await http.put("/v1/webhooks/desk", json={"url": url}, headers=headers)

        assert (await put("http://127.0.0.1:1/", reader)).status_code == 403
        first, second = [
            (await put(f"http://127.0.0.1:1/{p}", admin)).json() for p in ("a", "s3cret")
        ]
        assert second == first | {"url": "http://127.0.0.1:1/s3cret"}
        assert (await http.get("/v1/webhooks", headers=admin)).json() == {"webhooks": [second]}
        for path in ("/v1/site", "/page/site", "/v1/alerts", "/v1/webhooks"):
            assert "s3cret" not in (await http.get(path, headers=reader)).text
        assert (await http.delete("/v1/webhooks/desk", headers=admin)).status_code == 204
        with pytest.raises(NotFoundError, match="no webhook 'desk'"):
            await webhooks.test_webhook(server.service, "desk")
