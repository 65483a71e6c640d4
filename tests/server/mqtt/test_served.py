"""`positioning serve --mqtt` as a process of its own."""

import time

import pytest

from tests.support.brokers import Broker, Peer
from tests.support.environment import eventually, run
from tests.support.servers import ServerProcess

AWAY_AFTER_S = 4
SITE = f"""
tracking: {{away_after_s: {AWAY_AFTER_S}}}
anchors: [{{id: den, position: [0, 0, 1]}}]
"""
STATUS, EVENTS = "positioning/status", "positioning/events"


@pytest.mark.slow
def test_a_killed_server_shows_as_offline_and_its_restart_sends_no_tag_away(tmp_path):
    (tmp_path / "site.yaml").write_text(SITE)

    def hear(*devices):
        for device in devices:
            peer.publish(f"espresense/devices/{device}/den", {"rssi": -60})

    with (
        Broker(tmp_path) as broker,
        Peer(broker, "positioning/#") as peer,
        ServerProcess(tmp_path, "--site", "site.yaml", "--mqtt", broker.url) as server,
    ):
        with server.client() as client:
            eventually(lambda: hear("stays", "stops") or len(list(client.history())) >= 2)
        server.kill()
        eventually(lambda: peer.texts(STATUS) == ["online", "offline"])
        time.sleep(AWAY_AFTER_S)  # the outage has to outlast the time-out
        restarted_at = time.time()
        server.start()
        (event,) = eventually(lambda: hear("stays") or peer.objects(EVENTS))
        server.stop()
    assert (event["device"], event["kind"]) == ("stops", "away")
    assert event["time"] >= restarted_at + AWAY_AFTER_S - 1


@pytest.mark.slow
def test_tls_connects_only_to_a_broker_whose_certificate_is_trusted(tmp_path):
    run("certs", tmp_path, "--host", "127.0.0.1")
    files = f"certfile {tmp_path}/server.pem", f"keyfile {tmp_path}/server.key"
    with Broker(tmp_path, "allow_anonymous true", *files) as broker:
        flags = "--mqtt", f"mqtts://127.0.0.1:{broker.port}"
        with ServerProcess(tmp_path, *flags) as server:
            eventually(lambda: "certificate verify failed" in server.log)
            server.stop()
        with ServerProcess(tmp_path, *flags, "--mqtt-ca", "ca.pem") as server:
            eventually(lambda: "connected to the MQTT broker" in server.log)
            server.stop()
