"""What the page is told, field by field. A site is never sent whole, since it holds keys."""

import hashlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from positioning.core.records import Position
from positioning.server.service.sites import SiteInEffect
from positioning.site.checks import site_warnings
from positioning.site.following import follows_rooms
from positioning.site.geometry import Geometry
from positioning.site.layout import Floor
from positioning.site.model import Site
from positioning.site.plans import check_plan

View = dict[str, Any]

_DECIMALS = {"time": 2, "x": 2, "y": 2, "var_x": 3, "cov_xy": 3, "var_y": 3, "zone_probability": 2}
_TEXTS = ("device", "floor", "zone")


def site_view(in_effect: SiteInEffect) -> View:
    site = in_effect.file.site
    return {
        "revision": in_effect.revision,
        "bounds": site.bounds and _some(site.bounds, "min", "max"),
        "floors": [_floor(site, floor) for floor in site.floors_upward],
        "anchors": [_some(anchor, "id", "name", "position", "zone") for anchor in site.anchors],
        "zones": [_some(zone, "id", "name", "floor", "polygon") for zone in site.zones],
        "survey_spots": [_some(spot, "id", "position") for spot in site.survey_spots],
        "devices": [
            _some(device, "id", "name", "groups", "away_after_s") for device in site.devices or ()
        ],
        "rules": [rule.model_dump() for rule in site.rules],
        "bounds_follow_rooms": follows_rooms(site),
        "calibrates_itself": site.calibration.auto,
        "tracks_unlisted": site.tracks_unlisted,
        "device_height": Geometry.of(site).device_height,
        "warnings": site_warnings(site),
        **_some(site.tracking, "stale_after_s", "away_after_s", "min_rssi_dbm"),
        **_some(site.history, "max_interval_s"),
    }


def tag_columns(columns: Mapping[str, Sequence[Any]]) -> View:
    """Rounded columns take a sixth of the bytes of the API's objects."""
    numbers = {
        name: np.round(np.array(columns[name], float), decimals).tolist()
        for name, decimals in _DECIMALS.items()
    }
    return numbers | {name: columns[name] for name in _TEXTS}


def tag_columns_of(positions: Sequence[Position]) -> View:
    names = (*_DECIMALS, *_TEXTS)
    return tag_columns({name: [getattr(p, name) for p in positions] for name in names})


def _floor(site: Site, floor: Floor) -> View:
    view = _some(floor, "id", "name", "elevation", "walkable")
    if plan := floor.plan:
        content = site.asset(plan.image)
        image = check_plan(plan.image, content)
        view["plan"] = _some(plan, "image", "width_m", "origin") | {
            "height_m": plan.width_m * image.height / image.width,
            "digest": digest(content),  # tells the page when to fetch the image again
        }
    return view


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:12]


def _some(section: object, *names: str) -> View:
    return {name: getattr(section, name) for name in names}
