"""The topics that the server publishes on."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Topics:
    prefix: str
    discovery_prefix: str

    @property
    def status(self) -> str:
        return f"{self.prefix}/status"

    @property
    def heartbeat(self) -> str:
        return f"{self.prefix}/heartbeat"

    @property
    def events(self) -> str:
        return f"{self.prefix}/events"

    @property
    def alerts(self) -> str:
        return f"{self.prefix}/alerts"

    @property
    def home_assistant_status(self) -> str:
        return f"{self.discovery_prefix}/status"

    def of_device(self, key: str, value: str) -> str:
        return f"{self.prefix}/devices/{key}/{value}"

    def of_room(self, key: str, value: str) -> str:
        return f"{self.prefix}/rooms/{key}/{value}"

    def unique_id(self, key: str) -> str:
        return f"{self.prefix.replace('/', '_')}_{key}"

    def config(self, component: str, key: str) -> str:
        return f"{self.discovery_prefix}/{component}/{self.unique_id(key)}/config"
