"""AlertService."""

from collections.abc import AsyncIterator

from positioning.server.grpc.guard import Context
from positioning.server.grpc.positions import optional, period
from positioning.server.service import webhooks
from positioning.server.service.service import Service
from positioning.store.alerts import AlertQuery
from positioning.v1 import alerts_pb2 as pb
from positioning.v1.alerts_pb2_grpc import AlertServiceServicer


class Alerts(AlertServiceServicer):
    def __init__(self, service: Service) -> None:
        self._service = service

    async def ListAlerts(
        self, request: pb.ListAlertsRequest, context: Context
    ) -> pb.ListAlertsResponse:
        query = AlertQuery(request.after_id, **period(request))
        found = await self._service.queries.list_alerts(query, request.page_size)
        return pb.ListAlertsResponse(alerts=[pb.Alert(**vars(alert)) for alert in found])

    async def WatchAlerts(
        self, request: pb.WatchAlertsRequest, context: Context
    ) -> AsyncIterator[pb.WatchAlertsResponse]:
        watch = self._service.queries.watch_alerts(optional(request, "after_id"))
        async for found, last_id in watch:
            yield pb.WatchAlertsResponse(
                alerts=[pb.Alert(**vars(a)) for a in found], last_id=last_id
            )

    async def ListWebhooks(
        self, request: pb.ListWebhooksRequest, context: Context
    ) -> pb.ListWebhooksResponse:
        found = await webhooks.list_webhooks(self._service)
        return pb.ListWebhooksResponse(webhooks=[pb.Webhook(**vars(each)) for each in found])

    async def SetWebhook(
        self, request: pb.SetWebhookRequest, context: Context
    ) -> pb.SetWebhookResponse:
        stored = await webhooks.set_webhook(self._service, request.name, request.url)
        return pb.SetWebhookResponse(webhook=pb.Webhook(**vars(stored)))

    async def RemoveWebhook(
        self, request: pb.RemoveWebhookRequest, context: Context
    ) -> pb.RemoveWebhookResponse:
        await webhooks.remove_webhook(self._service, request.name)
        return pb.RemoveWebhookResponse()

    async def TestWebhook(
        self, request: pb.TestWebhookRequest, context: Context
    ) -> pb.TestWebhookResponse:
        fault = await webhooks.test_webhook(self._service, request.name)
        return pb.TestWebhookResponse(fault=fault or "")
