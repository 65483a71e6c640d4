"""Which of a server's addresses to use, and when to give up."""

import os
import random
from collections.abc import Callable
from typing import Generic, TypeVar

import grpc

from positioning.core.errors import PositioningError, UnavailableError
from positioning.rpc.channels import Connection
from positioning.rpc.status import from_rpc_error

C = TypeVar("C")
File = str | os.PathLike[str] | None


class Route(Generic[C]):
    def __init__(self, connection: Connection, open_channel: Callable[[str], C]) -> None:
        self.metadata = connection.metadata
        self.channels: dict[str, C] = {}
        self.closed = False
        self.addresses = connection.addresses
        self._open = open_channel

    @property
    def channel(self) -> C:
        if self.closed:
            raise PositioningError("the client is closed")
        address = self.addresses[0]
        if address not in self.channels:
            self.channels[address] = self._open(address)
        return self.channels[address]

    def explain(self, error: grpc.RpcError) -> PositioningError:
        return from_rpc_error(error, self.addresses[0])

    def fail_over(self, error: grpc.RpcError, failures: int, persist: bool = False) -> float:
        """Moves on after the `failures`th failure in a row, and says how long to pause.

        Raises if another try is pointless, or, unless `persist` is set, once all have been tried.
        """
        ours = self.explain(error)
        if not isinstance(ours, UnavailableError):
            raise ours from None
        self.addresses.append(self.addresses.pop(0))
        if failures < len(self.addresses):
            return 0.0
        if not persist:
            raise ours from None
        return random.uniform(0.25, 1.0)
