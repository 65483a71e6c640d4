import logging
import re
import socket
import ssl

import httpx
import pytest
from fastapi.routing import iter_route_contexts
from starlette.datastructures import Headers

from positioning.core.errors import InputError, PermissionDeniedError
from positioning.server import certificates
from positioning.server.http.application import routes
from positioning.server.http.hosts import Hosts
from positioning.server.ports import Tls
from tests.support.web import bearer, heard_at, http_client, new_token, raw_connection, served

PUBLIC = {"GET /", "GET /static/x", "GET /healthz", "HEAD /healthz"}
SECRETS = {"GET /v1/tokens", "GET /v1/webhooks"}
AGENT = {"POST /v1/readings", "POST /v1/advertisements", "GET /openapi.json"}


def every_route():
    found = {
        f"{method} {re.sub('{.*}', 'x', route.path)}"
        for route in iter_route_contexts(routes().routes)
        for method in route.methods
    }
    assert found > {*PUBLIC, *AGENT, "PUT /v1/site", "GET /page/live"}
    return found


async def let_in(http, headers):
    """The routes that do not refuse a request with these headers."""
    admitted = set()
    for route in every_route():
        async with http.stream(*route.split(), headers=headers) as response:
            if response.status_code not in (401, 403):
                admitted.add(route)
    return admitted


async def test_every_route_needs_a_token_of_the_right_role(tmp_path, caplog):
    caplog.set_level(logging.DEBUG, "uvicorn")
    async with served(tmp_path) as (server, http):
        agent = await new_token(server, "agent", "a")
        reader, admin = [await new_token(server, role) for role in ("reader", "admin")]
        reading = {route for route in every_route() if route.startswith("GET ")}
        assert await let_in(http, {}) == PUBLIC
        assert await let_in(http, {"authorization": f"Basic {admin}", "cookie": admin}) == PUBLIC
        assert await let_in(http, bearer(agent)) == PUBLIC | AGENT
        assert await let_in(http, bearer(reader)) == PUBLIC | reading - SECRETS
        for path in ("/v1/tokens%0A", "/v1/webhooks%0A", "/v1/%77ebhooks"):
            assert (await http.get(path, headers=bearer(reader))).status_code == 403
        assert await let_in(http, bearer(admin)) == every_route()
        for headers in ({}, bearer("pos_wrong")):
            refused = await http.get(f"/v1/positions?token={admin}", headers=headers)
            assert (refused.status_code, refused.headers["www-authenticate"]) == (401, "Bearer")
    ours = [record for record in caplog.records if not record.name.startswith("httpx")]
    assert not any("pos_" in record.getMessage() for record in ours)


async def test_an_agent_reports_only_as_its_own_anchors(tmp_path):
    own, *others = heard_at("tag", 2, 2)
    async with served(tmp_path) as (server, http):
        http.headers = bearer(await new_token(server, "agent", "a"))
        refused = await http.post("/v1/readings", json={"readings": [own, *others]})
        assert (refused.status_code, server.service.counts["stored"]) == (403, 0)
        assert (await http.post("/v1/readings", json={"readings": [own]})).json()["stored"] == 1


@pytest.mark.slow
async def test_another_web_site_reaches_no_route_but_may_link_to_the_page(tmp_path):
    async with served(tmp_path) as (server, http):
        for host in ("rebound.example", "localhost.rebound.example", "localhost@x.example", ""):
            assert await let_in(http, {"host": host}) == set()
        for headers in (
            {"origin": "https://other.example"},
            {"origin": "http://127.0.0.1:1"},
            {"origin": "null"},
            {"sec-fetch-site": "cross-site"},
            {"sec-fetch-site": "same-site"},
        ):
            assert await let_in(http, headers) == {"GET /"}
        own = {"origin": server.url, "sec-fetch-site": "same-origin"}
        assert await let_in(http, own) == every_route()


async def test_no_response_may_be_framed_sniffed_or_read_by_another_site(tmp_path):
    async with served(tmp_path) as (_, http):
        for path, host in (("/", "localhost"), ("/v1/site", "[::1]:1"), ("/", "other.example")):
            headers = (await http.get(path, headers={"host": host})).headers
            assert "frame-ancestors 'none'" in headers["content-security-policy"]
            assert "unsafe" not in headers["content-security-policy"]
            assert headers["x-content-type-options"] == "nosniff"
            assert "access-control-allow-origin" not in headers
        assert (await http.get("/v1/positions")).headers["cache-control"] == "no-store"


async def test_only_the_page_may_be_framed_and_only_by_the_origins_allowed(tmp_path):
    framers = ("HTTP://Home.example:8123/", "https://192.0.2.7")
    async with served(tmp_path, allowed_framers=framers) as (_, http):
        page, api = [(await http.get(path)).headers for path in ("/", "/v1/site")]
        assert await let_in(http, {"origin": "http://home.example:8123"}) == {"GET /"}
    ancestors = "frame-ancestors http://home.example:8123 https://192.0.2.7"
    assert page["content-security-policy"].endswith(ancestors)
    assert "x-frame-options" not in page
    assert api["content-security-policy"].endswith("frame-ancestors 'none'")
    assert api["x-frame-options"] == "DENY"


@pytest.mark.parametrize(
    "text", ["*", "home.example", "https://*.example", "http://a/lovelace", "http://a; img-src *"]
)
def test_what_is_not_one_origin_cannot_be_allowed_to_frame(text):
    with pytest.raises(InputError, match="--allow-frame takes an origin"):
        Hosts("127.0.0.1", [], None, [text])


def known(hosts, host):
    try:
        hosts.check_host(Headers({"host": host}))
    except PermissionDeniedError:
        return False
    return True


def test_beyond_loopback_addresses_and_own_names_pass_but_no_other_name(tmp_path):
    certificates.make(tmp_path, ["map.example"], [])
    tls = Tls(tmp_path / "server.pem", tmp_path / "server.key")
    exposed, local = Hosts("0.0.0.0", ["Proxy.example:443"], tls), Hosts("127.0.0.1", [], None)
    for host in ("192.0.2.7:8080", "[2001:db8::1]", "map.example", "PROXY.example.:8443"):
        assert known(exposed, host)
        assert not known(local, host)
    assert known(exposed, socket.gethostname())
    for host in ("rebound.example", "192.0.2.7.rebound.example", "x.map.example"):
        assert not known(exposed, host)
    with pytest.raises(InputError, match="--allow-host takes a name"):
        Hosts("0.0.0.0", ["https://map.example/"], None)


async def test_the_page_works_behind_a_proxy_once_its_name_is_allowed(tmp_path):
    browser = {"origin": "https://map.example", "sec-fetch-site": "same-origin"}
    async with served(tmp_path, allowed_hosts=("map.example",)) as (_, http):
        for headers in (browser, browser | {"host": "map.example"}):
            assert (await http.post("/page/passersby", headers=headers)).status_code == 200
        refused = await http.get("/", headers={"host": "other.example"})
        assert "--allow-host other.example" in refused.json()["message"]


async def test_a_body_is_refused_before_it_is_read(tmp_path):
    async def status(route, size, token):
        head = f"{route} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {size}\r\n"
        async with raw_connection(server) as (reader, writer):
            writer.write(f"{head}Authorization: Bearer {token}\r\n\r\n".encode())
            return int((await reader.readline()).split()[1])

    async def chunks():
        for _ in range(17):
            yield b" " * 2**16

    async with served(tmp_path) as (server, http):
        admin = await new_token(server, "admin")
        limits = {"POST /v1/anchors": 1, "PUT /page/plan": 10, "POST /v1/readings": 16}
        for route, mib in (limits | {"PUT /v1/site": 64}).items():
            assert await status(route, mib * 2**20 + 1, admin) == 413
            assert await status(route, 100, "") == 401
        unstated = await http.post("/v1/anchors", content=chunks(), headers=bearer(admin))
        assert (unstated.status_code, unstated.json()["error"]) == (413, "too_large")


@pytest.mark.parametrize("demands_certificate", [False, True])
async def test_tls_serves_only_those_who_use_it(tmp_path, demands_certificate):
    certificates.make(tmp_path, [], ["screen"])
    ca = tmp_path / "ca.pem"
    tls = Tls(tmp_path / "server.pem", tmp_path / "server.key", ca if demands_certificate else None)
    anonymous, certified = (ssl.create_default_context(cafile=ca) for _ in range(2))
    certified.load_cert_chain(tmp_path / "screen.pem", tmp_path / "screen.key")

    async def answered(url, context=None):
        async with http_client(url, context) as http:
            try:
                return (await http.get("/healthz")).is_success
            except (httpx.TransportError, ssl.SSLError):
                return False

    async with served(tmp_path, tls=tls) as (server, _):
        assert await answered(server.url, certified)
        assert await answered(server.url, anonymous) is not demands_certificate
        assert not await answered(server.url.replace("https:", "http:"))


async def test_a_port_in_use_is_one_clear_error(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        with pytest.raises(InputError, match="choose another --http"):
            await served(tmp_path, http=address).__aenter__()
