"""What the gRPC and HTTP ports have in common."""

import os
import socket
from dataclasses import dataclass
from pathlib import Path

from positioning.core.errors import InputError
from positioning.rpc.channels import check_tls_files, split_address


@dataclass(frozen=True)
class Tls:
    cert: Path
    key: Path
    client_ca: Path | None = None  # if given, clients must show a certificate that it signed

    def __post_init__(self) -> None:
        check_tls_files(self.client_ca, self.cert, self.key)


def bind(address: str, flag: str) -> socket.socket:
    """A listening socket. `flag` is the option that the user should change if there is none."""
    host, port = split_address(address)
    try:
        family = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0][0]
        if host == "localhost":
            family = socket.AF_INET
        return socket.create_server((host, port), family=family, dualstack_ipv6=host == "::")
    except OSError as error:
        known = error.errno and not isinstance(error, socket.gaierror)
        cause = os.strerror(error.errno) if known and error.errno else "no such host"
        raise InputError(f"cannot listen on {address} ({cause}); choose another {flag}") from None


def with_port(address: str, port: int) -> str:
    return f"{address.rpartition(':')[0]}:{port}"
