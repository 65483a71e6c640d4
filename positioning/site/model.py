"""A site: everything that the tracker knows about a building. Metres, right-handed, z up."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, PrivateAttr, ValidationInfo, model_validator

from positioning.core.errors import InputError
from positioning.core.ids import canonical_id, parse_address
from positioning.core.spelling import suggestion
from positioning.site.calibration import Calibration, SurveySpot
from positioning.site.devices import Device
from positioning.site.fields import (
    AssetName,
    DeviceId,
    FieldError,
    Id,
    Items,
    Metres,
    NonNegative,
    Point3,
    Positive,
    Section,
)
from positioning.site.filters import RssiFilterSettings
from positioning.site.layout import Bounds, Floor, Zone, check_layout
from positioning.site.radio import AnchorRadio, Power, SiteRadio
from positioning.site.rules import Rule, check_rules
from positioning.site.tuning import EkfSettings, GridSettings, StationarySettings

# Of the file format. A newer file is refused with advice, before its keys are looked at.
VERSION = 1
# A site that a fit derives for its own use may lack what the rules name.
_DERIVED = "derived"

EstimatorName = Literal["ekf", "grid", "stationary", "nearest"]


def _none_if_unknown(position: object) -> object:
    return None if position == "unknown" else position


class Anchor(Section):
    id: Id
    # `unknown` in the file is None. With no zone either, its readings serve calibration alone.
    position: Annotated[Point3 | None, BeforeValidator(_none_if_unknown)] = None
    zone: Id | None = None  # by default, the zone that its position lies in
    name: Id | None = None
    aliases: tuple[DeviceId, ...] = ()  # addresses or beacon ids that it is heard under
    link: Literal["classic", "le"] | None = None  # mobile agents connect to it and poll Read_RSSI
    radio: AnchorRadio = AnchorRadio()

    @model_validator(mode="after")
    def _somewhere(self) -> Self:
        if self.zone is None and "position" not in self.model_fields_set:
            raise ValueError("'position' is missing; give it, or the `zone` that the anchor is in")
        return self

    @property
    def address(self) -> str | None:
        return next(filter(None, map(parse_address, (self.id, *self.aliases))), None)


class Tracking(Section):
    estimator: EstimatorName = "ekf"
    device_height: Metres | None = None  # above the floor; a prior on z
    epoch_s: Annotated[float, Field(ge=0.05, le=60)] = 0.5
    stale_after_s: Positive = 15.0
    away_after_s: Positive = 120.0
    min_rssi_dbm: Power = -93.0  # a device that no anchor hears this well is in no zone
    # Whether devices missing from `devices` are tracked. By default, only if there is no such list.
    track_unlisted: bool | None = None
    max_devices: Annotated[int, Field(ge=1, le=10_000_000)] = 50_000
    rssi_filter: RssiFilterSettings | None = None
    ekf: EkfSettings = EkfSettings()
    grid: GridSettings = GridSettings()
    stationary: StationarySettings = StationarySettings()


class History(Section):
    """The history keeps a position when either of these has passed since the last one it kept."""

    min_move_m: NonNegative = 0.25
    max_interval_s: NonNegative = 30.0


class Site(Section):
    """Derived values are cached, so make a changed site with `replace`, never `model_copy`."""

    version: Literal[1] = 1
    bounds: Bounds | None = None
    radio: SiteRadio = SiteRadio()
    radio_map: AssetName | None = None
    tracking: Tracking = Tracking()
    history: History = History()
    calibration: Calibration = Calibration()
    anchors: Annotated[Items[Anchor], BeforeValidator(lambda v: () if v is None else v)]
    devices: Items[Device] | None = None
    floors: Items[Floor] = ()
    zones: Items[Zone] = ()
    survey_spots: Items[SurveySpot] = ()
    rules: Items[Rule] = ()

    _assets: Mapping[str, bytes] = PrivateAttr(default_factory=dict)

    @model_validator(mode="after")
    def _consistent(self, info: ValidationInfo) -> Self:
        self._imply_zones_and_floors()
        _unique(floors=[{floor.id} for floor in self.floors])
        _unique(survey_spots=[{spot.id} for spot in self.survey_spots])
        _unique(rules=[{rule.id} for rule in self.rules])
        _unique(zones=[{zone.id} for zone in self.zones])
        _unique(
            anchors=[{canonical_id(anchor.id), *anchor.aliases} for anchor in self.anchors],
            devices=[{device.id, *device.aliases} for device in self.devices or ()],
        )
        has_heights = any(anchor.position for anchor in self.anchors)
        check_layout(self.floors, self.zones, self.bounds, has_heights)
        zones = {zone.id for zone in self.zones}
        for i, anchor in enumerate(self.anchors):
            if anchor.zone is not None and anchor.zone not in zones:
                hint = suggestion(anchor.zone, zones) or "; list it under `zones`"
                raise FieldError(f"there is no zone {anchor.zone!r}{hint}", "anchors", i, "zone")
        if self.rules and info.context != _DERIVED:
            check_rules(
                self.rules, device=self.devices_by_id, zone=zones, anchor=self.anchors_by_id
            )
        return self

    def _imply_zones_and_floors(self) -> None:
        """A site with no coordinates need not list the zones and floors that it names."""
        if not self.zones:
            named = dict.fromkeys(anchor.zone for anchor in self.anchors if anchor.zone)
            self.__dict__["zones"] = tuple(Zone(id=id_) for id_ in named)
        if not self.floors and not all(zone.polygon for zone in self.zones):
            named = dict.fromkeys(zone.floor for zone in self.zones if zone.floor)
            self.__dict__["floors"] = tuple(Floor(id=id_) for id_ in named)

    def replace(self, assets: Mapping[str, bytes] | None = None, **changes: object) -> Self:
        """A validated copy with some top-level fields, or the assets, replaced."""
        given = {name: getattr(self, name) for name in self.model_fields_set}
        site = self.model_validate(given | changes, context=_DERIVED)
        site._assets = self._assets if assets is None else assets
        return site

    def with_tracking(self, **changes: object) -> Self:
        given = {name: getattr(self.tracking, name) for name in self.tracking.model_fields_set}
        return self.replace(tracking=given | changes)

    @property
    def assets(self) -> Mapping[str, bytes]:
        """The content of the files that the site names."""
        return self._assets

    def asset(self, name: str) -> bytes:
        if name not in self._assets:
            raise InputError(f"the site names {name!r}, which was not given with it")
        return self._assets[name]

    @property
    def asset_names(self) -> list[str]:
        names = [self.radio_map, *(floor.plan.image for floor in self.floors if floor.plan)]
        return list(dict.fromkeys(filter(None, names)))

    @cached_property
    def placed_anchors(self) -> tuple[Anchor, ...]:
        """The anchors with a position."""
        return tuple(anchor for anchor in self.anchors if anchor.position is not None)

    @cached_property
    def tracked_anchors(self) -> tuple[Anchor, ...]:
        """The placed anchors, and then those with only a zone. An anchor's index is into this."""
        zoned = (anchor for anchor in self.anchors if anchor.position is None and anchor.zone)
        return (*self.placed_anchors, *zoned)

    @cached_property
    def anchors_by_id(self) -> Mapping[str, Anchor]:
        return {anchor.id: anchor for anchor in self.anchors}

    @cached_property
    def devices_by_id(self) -> Mapping[str, Device]:
        return {device.id: device for device in self.devices or ()}

    @cached_property
    def floors_upward(self) -> tuple[Floor, ...]:
        """Wherever a floor is an index, it is one into this; 0 on a site with no floors."""
        return tuple(sorted(self.floors, key=lambda floor: floor.elevation))

    @property
    def tracks_unlisted(self) -> bool:
        chosen = self.tracking.track_unlisted
        return self.devices is None if chosen is None else chosen


def _unique(**sections: Iterable[set[str]]) -> None:
    """No two items of these sections share an id. Each item is given as all of its ids."""
    owners: dict[str, str] = {}
    for section, items in sections.items():
        for index, ids in enumerate(items):
            for id_ in sorted(ids):
                if id_ in owners:
                    message = f"the id {id_!r} is used twice (first in {owners[id_]})"
                    raise FieldError(message, section, index)
                owners[id_] = section
