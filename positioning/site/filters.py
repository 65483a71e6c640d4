"""The `tracking.rssi_filter` section: the filter that each link passes before the estimator."""

from typing import Annotated, Literal, Self

from pydantic import Field, model_validator

from positioning.site.fields import NonNegative, Section

_PARAMETERS = {
    "gm": ("p0", "sigma", "beta", "r", "reset_s"),
    "gmrb": ("p0", "sigma_b", "sigma", "beta", "r", "reset_s"),
    "igm": ("p0", "sigma", "beta", "r", "reset_s"),
    "rate": ("p0", "q", "r", "predict_s", "reset_s"),
}


class RssiFilterSettings(Section):
    """A parameter that is left out has the filter's default: see signal/rssi_filters.py."""

    name: Literal["gm", "gmrb", "igm", "rate"]
    p0: NonNegative | None = None
    sigma: NonNegative | None = None
    sigma_b: NonNegative | None = None
    beta: NonNegative | None = None
    q: NonNegative | None = None
    r: Annotated[float, Field(ge=1e-9, le=1e9)] | None = None
    predict_s: NonNegative | None = None
    reset_s: NonNegative | None = None

    @model_validator(mode="before")
    @classmethod
    def _name_alone(cls, given: object) -> object:
        return {"name": given} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _its_own(self) -> Self:
        known = _PARAMETERS[self.name]
        for name in self.parameters:
            if name not in known:
                raise ValueError(f"{self.name} has no {name}; it has {', '.join(known)}")
        return self

    @property
    def parameters(self) -> dict[str, float]:
        return self.model_dump(exclude={"name"}, exclude_none=True)
