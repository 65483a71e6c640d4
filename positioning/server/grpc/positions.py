"""PositionService."""

from collections.abc import AsyncIterator
from contextlib import aclosing
from dataclasses import asdict
from typing import Any

from positioning.rpc import columns, messages
from positioning.server.grpc.guard import Context
from positioning.server.service.queries import Queries
from positioning.store.events import EventQuery
from positioning.store.positions import HistoryQuery
from positioning.v1 import positions_pb2 as pb
from positioning.v1.positions_pb2_grpc import PositionServiceServicer

_WATCH_PIECE = 2_500


def optional(request: Any, field: str) -> Any:
    return getattr(request, field) if request.HasField(field) else None


def period(request: Any) -> dict[str, Any]:
    return {field: optional(request, field) for field in ("since", "until")}


class PositionQueries(PositionServiceServicer):
    def __init__(self, queries: Queries) -> None:
        self._queries = queries

    async def GetPosition(
        self, request: pb.GetPositionRequest, context: Context
    ) -> pb.GetPositionResponse:
        response = pb.GetPositionResponse()
        messages.fill_position(response.position, await self._queries.get_position(request.device))
        return response

    async def ExplainPosition(
        self, request: pb.ExplainPositionRequest, context: Context
    ) -> pb.ExplainPositionResponse:
        found = await self._queries.explain(request.device)
        return pb.ExplainPositionResponse(explanation=pb.Explanation(**asdict(found)))

    async def ListPositions(
        self, request: pb.ListPositionsRequest, context: Context
    ) -> pb.ListPositionsResponse:
        page, token = await self._queries.list_positions(request.page_size, request.page_token)
        response = pb.ListPositionsResponse(next_page_token=token)
        messages.add_positions(response.positions, page)
        return response

    async def WatchPositions(
        self, request: pb.WatchPositionsRequest, context: Context
    ) -> AsyncIterator[pb.WatchPositionsResponse]:
        queries = self._queries
        async with aclosing(queries.watch_columns(request.devices, _WATCH_PIECE)) as watch:
            async for tracked in watch:
                names = queries.names(tracked.device.tolist())
                stale = tracked.time < queries.stale_before()
                for response in columns.watch_responses(tracked, names, stale):
                    yield response

    async def ListHistory(
        self, request: pb.ListHistoryRequest, context: Context
    ) -> pb.ListHistoryResponse:
        query = HistoryQuery(request.device, **period(request))
        page, token = await self._queries.list_history(query, request.page_size, request.page_token)
        response = pb.ListHistoryResponse(next_page_token=token)
        messages.add_positions(response.positions, page)
        return response

    async def ListEvents(
        self, request: pb.ListEventsRequest, context: Context
    ) -> pb.ListEventsResponse:
        query = EventQuery(request.device, request.after_id, zone=request.zone, **period(request))
        events = await self._queries.list_events(query, request.page_size)
        return pb.ListEventsResponse(events=map(messages.from_event, events))

    async def WatchEvents(
        self, request: pb.WatchEventsRequest, context: Context
    ) -> AsyncIterator[pb.WatchEventsResponse]:
        watch = self._queries.watch_events(
            request.device, optional(request, "after_id"), request.zone
        )
        async for events, last_id in watch:
            yield pb.WatchEventsResponse(events=map(messages.from_event, events), last_id=last_id)
