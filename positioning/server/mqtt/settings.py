"""Which broker to use, and under which topics."""

import os
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self
from urllib.parse import unquote, urlsplit

from positioning.core.errors import InputError

PASSWORD_VARIABLE = "POSITIONING_MQTT_PASSWORD"
_PORTS = {"mqtt": 1883, "mqtts": 8883}
_PREFIX = re.compile(r"[A-Za-z0-9_-]+(/[A-Za-z0-9_-]+)*")


@dataclass(frozen=True)
class MqttSettings:
    host: str
    port: int = 1883
    username: str | None = None
    password: str | None = field(default=None, repr=False)
    tls: ssl.SSLContext | None = None
    prefix: str = "positioning"  # of our own topics; each server on a broker needs its own
    discovery_prefix: str = "homeassistant"

    @classmethod
    def parse(
        cls,
        url: str,
        password_file: Path | None = None,
        ca_file: Path | None = None,
        prefix: str = "positioning",
        discovery_prefix: str = "homeassistant",
    ) -> Self:
        """Settings from `serve`'s flags. No error repeats `url`, which may hold a password."""
        scheme, username, host, port = _split(url)
        if ca_file and scheme != "mqtts":
            raise InputError("--mqtt-ca needs an mqtts:// address")
        password = _password(password_file)
        if password and not username:
            raise InputError("an MQTT password needs a user: --mqtt mqtt://USER@HOST")
        for flag, value in ("--mqtt-prefix", prefix), ("--mqtt-discovery-prefix", discovery_prefix):
            if len(value) > 64 or not _PREFIX.fullmatch(value):
                raise InputError(f"{flag} takes up to 64 letters, digits, _ and -, with / between")
        tls = _tls(ca_file) if scheme == "mqtts" else None
        return cls(host, port, username, password, tls, prefix, discovery_prefix)

    @property
    def address(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _split(url: str) -> tuple[str, str | None, str, int]:
    wrong = InputError("--mqtt takes mqtt://[USER@]HOST[:PORT], or mqtts:// for TLS")
    try:
        parts = urlsplit(url if "://" in url else f"mqtt://{url}")
        port = parts.port
        host = (parts.hostname or "").encode("idna").decode()
    except ValueError:
        raise wrong from None
    if parts.password is not None:
        raise InputError(
            "a password in --mqtt would show in the process list; "
            f"set {PASSWORD_VARIABLE} or pass --mqtt-password-file"
        )
    extras = parts.path.strip("/") or parts.query or parts.fragment
    if parts.scheme not in _PORTS or not host or port == 0 or extras:
        raise wrong
    return parts.scheme, unquote(parts.username or "") or None, host, port or _PORTS[parts.scheme]


def _password(file: Path | None) -> str | None:
    if file is None:
        return os.environ.get(PASSWORD_VARIABLE) or None
    try:
        return file.read_text(encoding="utf-8-sig").rstrip("\r\n") or None
    except OSError as error:
        raise InputError(f"cannot read the MQTT password in {file}: {error.strerror}") from None
    except UnicodeError:
        raise InputError(f"the MQTT password in {file} is not UTF-8 text") from None


def _tls(ca_file: Path | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=ca_file)
    except ssl.SSLError:
        raise InputError(f"{ca_file} holds no certificate in PEM form") from None
    except OSError as error:
        raise InputError(f"cannot read the certificate {ca_file}: {error.strerror}") from None
