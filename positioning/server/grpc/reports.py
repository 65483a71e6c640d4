"""ReportService."""

import asyncio

from positioning.server.grpc.guard import Context
from positioning.server.grpc.positions import period
from positioning.server.service import reports
from positioning.server.service.service import Service
from positioning.store.visits import ReportQuery
from positioning.v1 import reports_pb2 as pb
from positioning.v1.reports_pb2_grpc import ReportServiceServicer


class Reports(ReportServiceServicer):
    def __init__(self, service: Service) -> None:
        self._service = service

    async def GetDwell(self, request: pb.GetDwellRequest, context: Context) -> pb.GetDwellResponse:
        query = ReportQuery(request.device, request.zone, **period(request))
        rows = await reports.dwell(self._service, query)
        return await asyncio.to_thread(
            pb.GetDwellResponse, rows=(pb.Dwell(**vars(r)) for r in rows)
        )

    async def GetOccupancy(
        self, request: pb.GetOccupancyRequest, context: Context
    ) -> pb.GetOccupancyResponse:
        query = ReportQuery(request.device, request.zone, **period(request))
        rows = await reports.occupancy(self._service, query, request.step_s)
        messages = (pb.Occupancy(**vars(row)) for row in rows)
        return await asyncio.to_thread(pb.GetOccupancyResponse, rows=messages)
