import ssl

import pytest

from positioning.core.errors import InputError
from positioning.server.mqtt.settings import PASSWORD_VARIABLE, MqttSettings


@pytest.fixture(autouse=True)
def no_password(monkeypatch):
    monkeypatch.delenv(PASSWORD_VARIABLE, raising=False)


@pytest.mark.parametrize(
    ("url", "address", "user"),
    [
        ("localhost", "localhost:1883", None),
        ("mqtt://ann%40home@localhost:1999/", "localhost:1999", "ann@home"),
        ("mqtts://[::1]", "[::1]:8883", None),
    ],
)
def test_an_address_gives_host_port_and_user(url, address, user):
    settings = MqttSettings.parse(url)
    assert (settings.address, settings.username) == (address, user)


def test_tls_checks_the_brokers_certificate_and_name():
    context = MqttSettings.parse("mqtts://localhost").tls
    assert (context.verify_mode, context.check_hostname) == (ssl.CERT_REQUIRED, True)


def test_the_password_comes_from_a_file_or_the_environment_and_is_never_shown(
    tmp_path, monkeypatch
):
    monkeypatch.setenv(PASSWORD_VARIABLE, "hunter2")
    (file := tmp_path / "password").write_bytes(b"\xef\xbb\xbfopen sesame\r\n")
    assert MqttSettings.parse("ann@localhost", file).password == "open sesame"
    settings = MqttSettings.parse("ann@localhost")
    assert settings.password == "hunter2"
    assert "hunter2" not in repr(settings)


@pytest.mark.parametrize(
    "url",
    ["mqtt://a:hunter2@localhost", "mqtt://a:hunter2/x@localhost", "http://localhost", "mqtt://"],
)
def test_a_wrong_address_is_refused_without_being_repeated(url):
    with pytest.raises(InputError, match="--mqtt") as raised:
        MqttSettings.parse(url)
    assert "hunter2" not in str(raised.value)


def test_a_prefix_cannot_hold_a_wildcard():
    with pytest.raises(InputError, match="--mqtt-prefix"):
        MqttSettings.parse("localhost", prefix="a/#")


def test_a_missing_file_is_named(tmp_path):
    for flag in "password_file", "ca_file":
        with pytest.raises(InputError, match=r"cannot read .*nowhere"):
            MqttSettings.parse("mqtts://ann@localhost", **{flag: tmp_path / "nowhere"})
