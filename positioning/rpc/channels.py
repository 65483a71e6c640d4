"""How to reach a server: its addresses, the token, and TLS."""

import ipaddress
import os
import re
import ssl
from dataclasses import dataclass, field
from pathlib import Path

import grpc

from positioning.core.errors import InputError
from positioning.core.limits import MAX_MESSAGE_BYTES

_OPTIONS = (
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    # Without pings, a server that lost power would look like a slow one for ever.
    ("grpc.keepalive_time_ms", 15_000),
    ("grpc.keepalive_timeout_ms", 15_000),
    ("grpc.http2.ping_timeout_ms", 15_000),
    ("grpc.http2.max_pings_without_data", 0),
    ("grpc.initial_reconnect_backoff_ms", 200),
    ("grpc.max_reconnect_backoff_ms", 2_000),
    # A new channel tries at once, rather than inheriting an old one's back-off.
    ("grpc.use_local_subchannel_pool", 1),
    ("grpc.enable_http_proxy", 0),
)


def split_address(address: str) -> tuple[str, int]:
    """The host, without brackets, and the port of HOST:PORT."""
    match = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):([0-9]{1,5})", address)
    if not match or int(match[3]) > 65_535:
        raise InputError(f"{address!r} is not HOST:PORT, such as 127.0.0.1:50051")
    return match[1] or match[2], int(match[3])


def is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host.lower() == "localhost"


@dataclass(frozen=True)
class Connection:
    """`server` is HOST:PORT, or several with commas between. Giving `ca` turns TLS on."""

    server: str
    token: str | None = field(default=None, repr=False)
    ca: str | os.PathLike[str] | None = None
    cert: str | os.PathLike[str] | None = None
    key: str | os.PathLike[str] | None = None

    def __post_init__(self) -> None:
        for address in self.addresses:
            split_address(address)
        if self.token and not re.fullmatch(r"[!-~]+", self.token):
            raise InputError("the token holds a space or a character that no token has")
        if bool(self.cert) != bool(self.key) or (self.cert and not self.ca):
            raise InputError("a client certificate needs all of --cert, --key and --ca")
        if self.ca:
            check_tls_files(self.ca, self.cert, self.key)

    @property
    def addresses(self) -> list[str]:
        return [address.strip() for address in self.server.split(",")]

    @property
    def metadata(self) -> tuple[tuple[str, str], ...]:
        """Pass this with every call."""
        return (("authorization", f"Bearer {self.token}"),) if self.token else ()

    def channel(self, address: str) -> grpc.Channel:
        if self.ca:
            return grpc.secure_channel(address, self._credentials(), _OPTIONS)
        return grpc.insecure_channel(address, _OPTIONS)

    def aio_channel(self, address: str) -> grpc.aio.Channel:
        if self.ca:
            return grpc.aio.secure_channel(address, self._credentials(), _OPTIONS)
        return grpc.aio.insecure_channel(address, _OPTIONS)

    def _credentials(self) -> grpc.ChannelCredentials:
        ca, key, cert = (
            Path(p).read_bytes() if p else None for p in (self.ca, self.key, self.cert)
        )
        return grpc.ssl_channel_credentials(ca, key, cert)


def check_tls_files(
    ca: str | os.PathLike[str] | None,
    cert: str | os.PathLike[str] | None,
    key: str | os.PathLike[str] | None,
) -> None:
    """gRPC reports a bad certificate file as a failed connection, so look at them first."""
    for path in filter(None, (ca, cert, key)):
        if not os.access(path, os.R_OK):
            raise InputError(f"{path}: no such file, or no permission to read it")
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        if ca:
            context.load_verify_locations(ca)
    except OSError:
        raise InputError(f"{ca} is not a PEM certificate") from None
    try:
        if cert:
            context.load_cert_chain(cert, key, password="")
    except OSError:
        raise InputError(f"{cert} and {key} are not a PEM certificate and its plain key") from None
