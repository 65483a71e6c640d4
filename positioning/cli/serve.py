"""`serve`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from positioning.cli.options import DEFAULT_DB, DEFAULT_SERVER, DEFAULT_SITE, Db
from positioning.cli.times import duration_s

app = typer.Typer()


def _option(name: str, metavar: str, help_: str, **more: Any) -> Any:
    return typer.Option(metavar=metavar, envvar=f"POSITIONING_{name}", help=help_, **more)


@app.command()
def serve(
    site: Annotated[
        Path | None,
        _option(
            "SITE", "FILE", "Applied if it has changed. By default anchors.yaml, if it exists."
        ),
    ] = None,
    db: Db = DEFAULT_DB,
    listen: Annotated[str, _option("LISTEN", "HOST:PORT", "The gRPC port.")] = DEFAULT_SERVER,
    http: Annotated[
        str, _option("HTTP", "HOST:PORT", "The web page and JSON API, or `off`.")
    ] = "127.0.0.1:8080",
    keep_readings: Annotated[
        float, _option("KEEP_READINGS", "TIME", "How long readings are kept.", parser=duration_s)
    ] = "24h",  # type: ignore[assignment]
    keep_positions: Annotated[
        float, _option("KEEP_POSITIONS", "TIME", "And positions and events.", parser=duration_s)
    ] = "30d",  # type: ignore[assignment]
    tls_cert: Annotated[Path | None, _option("TLS_CERT", "FILE", "TLS on both ports.")] = None,
    tls_key: Annotated[Path | None, _option("TLS_KEY", "FILE", "The certificate's key.")] = None,
    client_ca: Annotated[
        Path | None, _option("CLIENT_CA", "FILE", "Demand client certificates signed by this.")
    ] = None,
    insecure: Annotated[
        bool,
        typer.Option(
            "--insecure",
            envvar="POSITIONING_INSECURE",
            help="Listen beyond loopback even without tokens and TLS.",
        ),
    ] = False,
    allow_host: Annotated[
        list[str] | None,
        _option("ALLOW_HOST", "NAME", "Another name under which the page is reached."),
    ] = None,
    mqtt: Annotated[
        str | None, _option("MQTT", "URL", "A broker: mqtt[s]://[USER@]HOST[:PORT].")
    ] = None,
    mqtt_password_file: Annotated[
        Path | None, _option("MQTT_PASSWORD_FILE", "FILE", "Or set POSITIONING_MQTT_PASSWORD.")
    ] = None,
    mqtt_ca: Annotated[Path | None, _option("MQTT_CA", "FILE", "The broker's authority.")] = None,
    mqtt_prefix: Annotated[
        str, _option("MQTT_PREFIX", "TOPIC", "Where the server publishes.")
    ] = "positioning",
    mqtt_discovery_prefix: Annotated[
        str, _option("MQTT_DISCOVERY_PREFIX", "TOPIC", "Where Home Assistant listens.")
    ] = "homeassistant",
) -> None:
    """Run the server."""
    from positioning.server import process
    from positioning.server.mqtt.settings import MqttSettings
    from positioning.server.ports import Tls
    from positioning.server.settings import Settings
    from positioning.store.retention import Retention

    if bool(tls_cert) != bool(tls_key) or (client_ca and not tls_cert):
        raise typer.BadParameter("TLS needs both --tls-cert and --tls-key")
    broker = None
    if mqtt:
        broker = MqttSettings.parse(
            mqtt, mqtt_password_file, mqtt_ca, mqtt_prefix, mqtt_discovery_prefix
        )
    process.run(
        Settings(
            db=db,
            site=site or (DEFAULT_SITE if DEFAULT_SITE.exists() else None),
            listen=listen,
            http=None if http == "off" else http,
            tls=Tls(tls_cert, tls_key, client_ca) if tls_cert and tls_key else None,
            insecure=insecure,
            allowed_hosts=tuple(allow_host or ()),
            retention=Retention(keep_readings, keep_positions),
            mqtt=broker,
        )
    )
