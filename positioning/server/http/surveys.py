"""The stored survey, and calibrating by it."""

from fastapi import APIRouter
from pydantic import Field

from positioning.core.administration import Survey, SurveyCalibration, SurveyPart, Waypoint
from positioning.server.http.admin import Revision
from positioning.server.http.parameters import Body, TheService
from positioning.server.service import survey_calibration, surveys

router = APIRouter(prefix="/survey", tags=["survey"])


class Place(Body):
    """A zone; or one point; or a path, whose points each have a time."""

    device: str = Field(description="The device that is carried.")
    zone: str | None = None
    floor: str | None = None
    points: tuple[Waypoint, ...] = ()
    since: float | None = Field(default=None, description="When a stay begins; by default now.")
    seconds: float | None = Field(default=None, description="By default 20, or 60 in a zone.")
    on_plan: bool = Field(default=False, description="The points follow the plan's scale.")


@router.get("")
async def get_survey(service: TheService) -> Survey:
    """The survey's parts, and where it is thin."""
    return await surveys.get_survey(service)


@router.delete("", status_code=204)
async def clear_survey(service: TheService) -> None:
    """Removes every part."""
    await surveys.clear(service)


@router.put("/parts/{id:path}")
async def put_survey_part(service: TheService, id: str, place: Place) -> SurveyPart:
    """Says where a device is, under an id of your choosing. The server keeps what is heard."""
    return await surveys.put_part(service, SurveyPart(id=id, **dict(place)))


@router.delete("/parts/{id:path}", status_code=204)
async def remove_survey_part(service: TheService, id: str) -> None:
    """Removes a part."""
    await surveys.remove_part(service, id)


@router.post("/calibration", status_code=202)
async def start_calibration(service: TheService) -> SurveyCalibration:
    """Begins to fit the site to the survey, in place of any earlier fit."""
    return await survey_calibration.start(service)


@router.get("/calibration")
async def get_calibration(service: TheService) -> SurveyCalibration:
    """How the fit stands."""
    return await survey_calibration.status(service)


@router.post("/calibration/apply")
async def apply_calibration(service: TheService) -> Revision:
    """Puts the fit into effect."""
    return Revision(await survey_calibration.apply(service))


@router.delete("/calibration", status_code=204)
async def discard_calibration(service: TheService) -> None:
    """Stops or drops the fit."""
    await survey_calibration.discard(service)
