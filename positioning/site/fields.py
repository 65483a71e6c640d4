"""The value types that the sections of a site file are built from."""

from typing import Annotated

from pydantic import AfterValidator, BaseModel, ConfigDict, Field

from positioning.core.ids import canonical_id, id_fault
from positioning.core.limits import MAX_COORDINATE_M


class Section(BaseModel):
    """A mapping in the site file. It never changes once read, and no error repeats its input."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, hide_input_in_errors=True
    )


def _checked(text: str) -> str:
    text = text.strip()
    if fault := id_fault(text):
        raise ValueError(fault)
    return text


Id = Annotated[str, AfterValidator(_checked)]
DeviceId = Annotated[Id, AfterValidator(canonical_id)]
Metres = Annotated[float, Field(ge=-MAX_COORDINATE_M, le=MAX_COORDINATE_M)]
Point2 = tuple[Metres, Metres]
Point3 = tuple[Metres, Metres, Metres]
Positive = Annotated[float, Field(gt=0, le=1e9)]
NonNegative = Annotated[float, Field(ge=0, le=1e9)]
# The name of a file that lies beside the site file and travels with it.
AssetName = Annotated[str, Field(pattern=r"^[^/\\.\x00-\x1f][^/\\\x00-\x1f]{0,127}$")]
