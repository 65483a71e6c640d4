"""The addresses that rules may call. Unlike a token, a secret that signs must be kept whole."""

from dataclasses import asdict

from positioning.core.administration import Webhook
from positioning.store import bulk
from positioning.store.database import Database
from positioning.store.tables import webhooks


def put(database: Database, webhook: Webhook) -> Webhook:
    """One that is there already gets the address, and keeps its secret."""
    with database.write() as connection:
        bulk.put(connection, webhooks, replace=False, **asdict(webhook))
        connection.execute(webhooks.update().filter_by(name=webhook.name).values(url=webhook.url))
        return Webhook(*connection.execute(webhooks.select().filter_by(name=webhook.name)).one())


def read_all(database: Database) -> dict[str, Webhook]:
    with database.read() as connection:
        rows = connection.execute(webhooks.select().order_by(webhooks.c.name))
        return {row.name: Webhook(*row) for row in rows}


def remove(database: Database, name: str) -> None:
    with database.write() as connection:
        connection.execute(webhooks.delete().filter_by(name=name))
