import pytest

from positioning.site.file import parse_site
from positioning.site.moves import moved_anchors
from tests.support.web import png

SITE = """\
floors: [{id: up, elevation: 3, plan: {image: g.png, width_m: 10, origin: [1, 0]}}, {id: down}]
zones: [{id: hall, floor: up}, {id: den, floor: up}]
anchors:
  - {id: a, position: [3, 2, 5]}
  - {id: b, position: [3, 2, 1]}
  - {id: c, zone: hall}
"""


def site(changes):
    text = SITE
    for old, new in changes.items():
        text = text.replace(old, new)
    return parse_site(text, {"g.png": png(), "h.png": png(colour="grey")}).site


@pytest.mark.parametrize(
    ("changes", "moved"),
    [
        ({"3, 2, 5": "3.1, 2, 5"}, ""),
        ({"3, 2, 5": "4, 2, 5"}, "a"),
        ({"3, 2, 1": "3, 2, 4"}, "b"),
        ({"zone: hall": "zone: den"}, "c"),
        ({"zone: hall": "position: [1, 1, 5]"}, ""),
        ({"[3, 2, 5]": "unknown", "id: b": "id: new"}, ""),
        ({"width_m: 10": "width_m: 15"}, ""),
        ({"width_m: 10": "width_m: 15", "3, 2, 5": "4, 3, 5"}, ""),
        ({"width_m: 10": "width_m: 15", "3, 2, 1": "4, 3, 1"}, "b"),
        ({"width_m: 10": "width_m: 15", "3, 2, 5": "4, 3, 5", "g.png": "h.png"}, "a"),
        ({"elevation: 3": "elevation: 4", "3, 2, 5": "3, 2, 6"}, ""),
    ],
)
def test_an_anchor_has_moved_unless_it_went_along_with_its_floor_or_plan(changes, moved):
    assert moved_anchors(site({}), site(changes)) == set(moved)
