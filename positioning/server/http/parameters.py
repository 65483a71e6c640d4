"""What several routes take."""

from typing import Annotated

from fastapi import Depends, Header, Query, Request
from pydantic import BaseModel, ConfigDict

from positioning.core.limits import DEFAULT_PAGE_SIZE, MAX_PAGE_SIZE
from positioning.server.service.service import Service


async def _service(request: Request) -> Service:
    service: Service = request.app.state.service
    return service


TheService = Annotated[Service, Depends(_service)]
Device = Annotated[str | None, Query(description="Only this device: its id or its name.")]
Zone = Annotated[str | None, Query(description="Only this zone, by its id or name.")]
LastEventId = Annotated[int | None, Header(ge=0, description="Overrides `after_id`.")]
Since = Annotated[float | None, Query(description="From this time on, in Unix seconds.")]
Until = Annotated[float | None, Query(description="Before this time, in Unix seconds.")]
PageSize = Annotated[
    int, Query(description=f"At most {MAX_PAGE_SIZE:,}; 0 stands for {DEFAULT_PAGE_SIZE:,}.")
]
PageToken = Annotated[str, Query(description="The `next_page_token` of the page before.")]


class Body(BaseModel):
    """A request's JSON. A misspelt field is refused, since ignoring it would lose what it says."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, hide_input_in_errors=True)
