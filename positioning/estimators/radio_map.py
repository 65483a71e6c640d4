"""A radio map: what a survey found that the path-loss model does not know.

The file, version 2:

    b"radiomap"   version and header length, each a little-endian uint32   a JSON header   values

The values are one zlib stream. First come the rasters, which say by how much each anchor's level
differs from the model, place by place: signed bytes in quarters of a dB, each with x as its first
axis, in the order of the header's `layers`. A floor has one layer for each anchor, and one with no
anchor that holds the standard deviation of the others' errors.

If the header has a `survey`, its fingerprints follow: for each of its anchors, a byte for each
fingerprint, in half decibels above silence; and then a `PLACE` for each. Version 1 has no survey.
"""

import struct
import zlib
from dataclasses import dataclass, field
from typing import Annotated, Self

import numpy as np
from pydantic import Field, ValidationError

from positioning.core.arrays import Floats, Ints, Records
from positioning.core.errors import InputError
from positioning.core.limits import MAX_COORDINATE_M
from positioning.site.fields import Id, Point2, Point3, Section
from positioning.site.model import Site
from positioning.site.moves import has_moved

VERSION = 2
MAX_FILE_BYTES = 32 * 2**20
MAX_CELLS = 32_000_000
_MAX_HEADER_BYTES = 4 * 2**20
_MAGIC = b"radiomap"
_PREFIX = struct.Struct("<8sII")
_STEP_DB = 0.25

# Where a fingerprint was taken: x and y or NaN, and indices into `zones` and `floors` or −1.
PLACE = np.dtype([("xy", "<f8", (2,)), ("zone", "<i2"), ("floor", "<i2")])

_Share = Annotated[float, Field(ge=0, le=1)]
_Count = Annotated[int, Field(ge=1, le=MAX_CELLS)]


class Layer(Section):
    floor: Id | None  # None on a site without floors
    anchor: Id | None
    position: Point3 | None  # of the anchor, at the time of the survey
    corner: Point2  # the lowest x and y that the raster covers
    shape: tuple[_Count, _Count]


class Survey(Section):
    """What the fingerprints are, and how far cross-validation found that they can be trusted."""

    anchors: tuple[tuple[Id, Point3 | None], ...]  # each with its position at the time
    zones: tuple[Id, ...]
    floors: tuple[Id, ...]
    count: _Count
    silent_db: Annotated[float, Field(ge=-200, le=200)]  # the level of the receivers' sensitivity
    unlike_db: Annotated[float, Field(gt=0)]  # nine in ten are this near to one of another visit
    point_share: _Share = 0.5
    room_share: _Share = 0.6
    variance_scale: Annotated[float, Field(ge=0.01, le=100)] = 1.0


class _Header(Section):
    cell_m: Annotated[float, Field(ge=0.01, le=1e6)]
    unsurveyed_db: Annotated[float, Field(ge=0.01, le=100)]
    layers: tuple[Layer, ...]
    survey: Survey | None = None


@dataclass(frozen=True)
class Fingerprints:
    survey: Survey
    levels: Ints  # (anchors, count) bytes
    places: Records


@dataclass(frozen=True)
class RadioMap:
    cell_m: float = 1.0
    unsurveyed_db: float = 1.0  # the standard deviation of the shadowing, all error off the map
    layers: tuple[Layer, ...] = ()
    values: Ints = field(default_factory=lambda: np.empty(0, np.int8))  # the rasters, joined
    fingerprints: Fingerprints | None = None

    @classmethod
    def of(cls, cell_m: float, unsurveyed_db: float, rasters: list[tuple[Layer, Floats]]) -> Self:
        steps = [np.clip(np.rint(db / _STEP_DB), -127, 127).astype(np.int8) for _, db in rasters]
        values = np.concatenate([raster.ravel() for raster in steps])
        return cls(cell_m, unsurveyed_db, tuple(layer for layer, _ in rasters), values)

    def to_bytes(self) -> bytes:
        survey, values = None, self.values.tobytes()
        if prints := self.fingerprints:
            survey, values = (
                prints.survey,
                values + prints.levels.tobytes() + prints.places.tobytes(),
            )
        header = _Header(
            cell_m=self.cell_m, unsurveyed_db=self.unsurveyed_db, layers=self.layers, survey=survey
        )
        text = header.model_dump_json().encode()
        return _PREFIX.pack(_MAGIC, VERSION, len(text)) + text + zlib.compress(values)

    @classmethod
    def from_bytes(cls, data: bytes, name: str = "the radio map") -> Self:
        if len(data) > MAX_FILE_BYTES:
            raise InputError(f"{name} is larger than the limit of {MAX_FILE_BYTES // 2**20} MiB")
        if len(data) < _PREFIX.size or not data.startswith(_MAGIC):
            raise InputError(f"{name} is not a radio map; `positioning calibrate` writes them")
        _, version, length = _PREFIX.unpack_from(data)
        if version > VERSION:
            raise InputError(
                f"{name} has format version {version}, and this release reads up to {VERSION}: "
                "upgrade positioning, or calibrate again"
            )
        damaged = InputError(f"{name} is damaged: copy it again, or calibrate again")
        if version < 1 or length > _MAX_HEADER_BYTES:
            raise damaged
        try:
            header = _Header.model_validate_json(data[_PREFIX.size :][:length])
            size = cells = sum(layer.shape[0] * layer.shape[1] for layer in header.layers)
            if survey := header.survey:
                size += survey.count * (len(survey.anchors) + PLACE.itemsize)
            if size > MAX_CELLS:
                raise InputError(f"{name} has {size:,} cells, and the limit is {MAX_CELLS:,}")
            stream = zlib.decompressobj()
            values = stream.decompress(data[_PREFIX.size + length :], size + 1)
        except (ValidationError, zlib.error):
            raise damaged from None
        if len(values) != size or not stream.eof or stream.unused_data:
            raise damaged
        prints = None
        if survey:
            levels = np.frombuffer(values, np.uint8, survey.count * len(survey.anchors), cells)
            places = np.frombuffer(values, PLACE, offset=cells + levels.size)
            prints = Fingerprints(survey, levels.reshape(-1, survey.count), places)
            if not _are_sound(places, survey):
                raise damaged
        rasters = np.frombuffer(values, np.int8, cells)
        return cls(header.cell_m, header.unsurveyed_db, header.layers, rasters, prints)

    @classmethod
    def of_site(cls, site: Site) -> Self | None:
        if site.radio_map is None:
            return None
        return cls.from_bytes(site.asset(site.radio_map), site.radio_map)


def _are_sound(places: Records, survey: Survey) -> bool:
    labels = (places["zone"], len(survey.zones)), (places["floor"], len(survey.floors))
    known = all(((index >= -1) & (index < count)).all() for index, count in labels)
    return known and not (np.abs(places["xy"]) > MAX_COORDINATE_M).any()


def surveyed_anchors(site: Site) -> frozenset[str]:
    """Those that the site's radio map knows, and that have not moved since."""
    if not (radio_map := RadioMap.of_site(site)):
        return frozenset()
    then = {layer.anchor: layer.position for layer in radio_map.layers if layer.anchor}
    if radio_map.fingerprints:
        then.update(radio_map.fingerprints.survey.anchors)
    known = (anchor for anchor in site.anchors if anchor.id in then)
    return frozenset(a.id for a in known if not has_moved(then[a.id], a.position))


def floor_index(site: Site, floor: str | None) -> int | None:
    """A site may have been given its one floor, or lost it, since the survey."""
    floors = [each.id for each in site.floors_upward]
    if len(floors) < 2 and (floor is None or not floors):
        return 0
    return floors.index(floor) if floor in floors else None


class SiteMap:
    """A radio map under one site's indices. What no longer matches the site is left out."""

    def __init__(self, site: Site, radio_map: RadioMap) -> None:
        self._map = radio_map
        self.unsurveyed_db = radio_map.unsurveyed_db
        self.knows_power = radio_map.fingerprints is not None
        layers = radio_map.layers
        # Layer −1 is empty, and so is the last value.
        self._values = np.append(radio_map.values, np.int8(0))
        self._shape = np.array([*(layer.shape for layer in layers), (0, 0)])
        self._corner = np.array([*(layer.corner for layer in layers), (0, 0)], float)
        self._start = np.cumsum(self._shape.prod(axis=1)) - self._shape.prod(axis=1)

        anchors = {anchor.id: i for i, anchor in enumerate(site.placed_anchors)}
        self.layer = np.full((max(len(site.floors), 1), len(anchors)), -1)  # by floor and anchor
        self.error_layer = np.full(len(self.layer), -1)
        for number, layer in enumerate(layers):
            if (floor := floor_index(site, layer.floor)) is None:
                continue
            if layer.anchor is None:
                self.error_layer[floor] = number
            elif (anchor := anchors.get(layer.anchor)) is not None and not has_moved(
                layer.position, site.placed_anchors[anchor].position
            ):
                self.layer[floor, anchor] = number

    def sample(self, layer: Ints, axes: Floats) -> Floats:
        """(n, N²) dB on n lattices, given by their (n, 2, N) x and y. It is 0 off a raster."""
        shape = self._shape[layer]
        cell = np.floor((axes - self._corner[layer, :, None]) / self._map.cell_m)
        within = (cell >= 0) & (cell < shape[..., None])
        cell[:, 0] = cell[:, 0] * shape[:, 1:] + self._start[layer, None]
        cell = np.where(within, cell, len(self._values)).astype(np.intp)
        steps = self._values.take(cell[:, 0, :, None] + cell[:, 1, None, :], mode="clip")
        return np.asarray(steps.reshape(len(layer), -1), np.float32) * np.float32(_STEP_DB)
