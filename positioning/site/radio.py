"""The `radio` sections of a site, its anchors and its devices: the terms of the path-loss model."""

from typing import Annotated, Self

from pydantic import Field, model_validator

from positioning.site.fields import Section

Gain = Annotated[float, Field(ge=-60, le=60)]
Exponent = Annotated[float, Field(ge=0.5, le=8)]
Power = Annotated[float, Field(ge=-127, le=30)]


class DeviceRadio(Section):
    """A transmitter, given either by its strength at 1 m or by Kotanen's terms."""

    power_1m_dbm: Power | None = None
    tx_power_dbm: Power | None = None
    tx_gain_dbi: Gain | None = None
    exponent: Exponent | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        if self.power_1m_dbm is not None and self.tx_power_dbm is not None:
            raise ValueError("give power_1m_dbm or tx_power_dbm, not both")
        return self

    @property
    def states_power(self) -> bool:
        return self.power_1m_dbm is not None or self.tx_power_dbm is not None


class _Receiver(DeviceRadio):
    rx_gain_dbi: Gain | None = None
    golden_range_dbm: tuple[Power, Power] | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.golden_range_dbm and self.golden_range_dbm[0] >= self.golden_range_dbm[1]:
            raise ValueError("golden_range_dbm is [lower, upper], such as [-60, -40]")
        return self


class AnchorRadio(_Receiver):
    offset_db: Gain = 0.0  # how much too high this anchor reads


class SiteRadio(_Receiver):
    wavelength_m: Annotated[float, Field(ge=0.01, le=10)] = 0.12
    floor_loss_db: Annotated[float, Field(ge=0, le=60)] = 12.0
