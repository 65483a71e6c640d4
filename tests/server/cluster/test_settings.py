import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

from positioning.cli.main import app
from positioning.core.errors import InputError
from positioning.server.cluster.settings import PASSWORD_VARIABLE, NatsSettings
from tests.support.environment import module


@pytest.fixture(autouse=True)
def no_password(monkeypatch):
    monkeypatch.delenv(PASSWORD_VARIABLE, raising=False)


def test_addresses_are_taken_as_people_write_them():
    settings = NatsSettings.parse("one, nats://two:5000/,[::1]")
    assert settings == NatsSettings(("one:4222", "two:5000", "[::1]:4222"))
    assert NatsSettings.parse("tls://one").tls


def test_a_password_comes_from_the_environment_and_is_not_shown(monkeypatch):
    monkeypatch.setenv(PASSWORD_VARIABLE, "sesame")
    settings = NatsSettings.parse("nats://us@one,two")
    assert (settings.user, settings.password) == ("us", "sesame")
    assert "sesame" not in repr(settings)


@pytest.mark.parametrize(
    ("urls", "cause"),
    [
        ("nats://us:sesame@one", "process list"),
        ("nats://sesame@one", "needs a password"),
        ("nats://us:sesame@one:port", "--nats takes"),
        ("nats://a@one,nats://b@two", "different users"),
        ("http://one", "--nats takes"),
        ("one,", "--nats takes"),
    ],
)
def test_a_wrong_address_is_refused_without_being_repeated(urls, cause):
    with pytest.raises(InputError, match=cause) as caught:
        NatsSettings.parse(urls)
    assert "sesame" not in str(caught.value)


@pytest.mark.parametrize("flags", ["--role worker", "--nats one", "--partitions 8"])
def test_a_role_and_nats_go_together(flags):
    result = CliRunner().invoke(app, ["serve", *flags.split()])
    assert result.exit_code == 2
    assert "--role" in result.output


@given(st.sets(st.text(min_size=1), min_size=1, max_size=9), st.integers(1, 64))
def test_the_workers_shares_are_even_and_cover_every_partition(workers, partitions):
    module("nats")
    from positioning.server.cluster.worker import quota

    shares = [quota(worker, workers, partitions) for worker in workers]
    assert sum(shares) == partitions
    assert max(shares) - min(shares) <= 1
    assert quota("", workers, partitions) == 0
