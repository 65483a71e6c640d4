"""Alerts, and the webhooks that they call."""

from dataclasses import dataclass
from typing import Annotated

from fastapi import APIRouter, Query

from positioning.core.administration import Webhook
from positioning.core.records import Alert
from positioning.server.http.parameters import Body, LastEventId, PageSize, Since, TheService, Until
from positioning.server.http.streams import EventStream, resumable
from positioning.server.service import webhooks
from positioning.store.alerts import AlertQuery

router = APIRouter(tags=["alerts"])


@dataclass(frozen=True)
class AlertPage:
    """To go on, pass the last id as `after_id`, until a page is empty."""

    alerts: list[Alert]


@dataclass(frozen=True)
class WebhookList:
    """Ordered by name."""

    webhooks: list[Webhook]


@dataclass(frozen=True)
class WebhookTest:
    """`fault` says why the call failed, and is null if it did not."""

    fault: str | None


class WebhookAddress(Body):
    url: str


@router.get("/alerts")
async def list_alerts(
    service: TheService,
    after_id: Annotated[int, Query(description="Only alerts with a greater id.")] = 0,
    since: Since = None,
    until: Until = None,
    page_size: PageSize = 0,
) -> AlertPage:
    """Stored alerts, ordered by id."""
    return AlertPage(
        await service.queries.list_alerts(AlertQuery(after_id, since, until), page_size)
    )


@router.get("/watch/alerts", response_class=EventStream)
async def watch_alerts(
    service: TheService,
    after_id: Annotated[int | None, Query(ge=0, description="Start after this alert.")] = None,
    last_event_id: LastEventId = None,
) -> EventStream:
    """Server-sent events, each an Alert, with no gap. By default they start with the next one."""
    after = after_id if last_event_id is None else last_event_id
    return EventStream(resumable(service.queries.watch_alerts(after)))


@router.get("/webhooks")
async def list_webhooks(service: TheService) -> WebhookList:
    """The webhooks, with their addresses and secrets. For admins only."""
    return WebhookList(await webhooks.list_webhooks(service))


@router.put("/webhooks/{name:path}")
async def set_webhook(service: TheService, name: str, address: WebhookAddress) -> Webhook:
    """Adds a webhook, or changes its address and keeps its secret."""
    return await webhooks.set_webhook(service, name, address.url)


@router.delete("/webhooks/{name:path}", status_code=204)
async def remove_webhook(service: TheService, name: str) -> None:
    """Removes a webhook."""
    await webhooks.remove_webhook(service, name)


@router.post("/webhooks/{name:path}/test")
async def test_webhook(service: TheService, name: str) -> WebhookTest:
    """Calls a webhook once, with a sample alert."""
    return WebhookTest(await webhooks.test_webhook(service, name))
