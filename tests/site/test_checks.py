import pytest

from positioning.site.checks import site_warnings
from positioning.site.file import load_site
from positioning.site.model import Site
from tests.support.environment import ROOT

TRIANGLE = [(0, 0, 2), (8, 0, 2), (0, 6, 2)]
BOUNDS = {"min": (0, 0, 0), "max": (8, 6, 3)}


def test_the_example_site_has_no_warnings():
    assert site_warnings(load_site(ROOT / "anchors.yaml").site) == []


@pytest.mark.parametrize(
    ("positions", "more", "expected"),
    [
        ([], {}, "the site has 0"),
        ([*TRIANGLE, "unknown"], {}, "not used for tracking: a3"),
        ([*TRIANGLE, (8, 0, 2)], {}, "share a position: a1, a3"),
        ([(0, 0, 2), (3, 3.1, 2), (6, 6, 1)], {}, "in a line"),
        ([(0, 0, 200), (800, 0, 200), (0, 600, 200)], {}, "in metres?"),
        ([*TRIANGLE, (80, 6, 2)], {"bounds": BOUNDS}, "outside the bounds: a3"),
        (TRIANGLE, {"bounds": BOUNDS, "tracking": {"device_height": 12}}, "device_height"),
        (
            TRIANGLE,
            {"bounds": BOUNDS, "zones": [{"id": "shed", "polygon": [(9, 0), (11, 0), (9, 2)]}]},
            "no device can enter them: shed",
        ),
        (TRIANGLE, {"devices": []}, "no device is tracked"),
        (TRIANGLE, {"devices": [{"id": "x", "irk": "redacted"}]}, "keys are redacted"),
        (TRIANGLE, {"devices": [{"id": "x", "name": "N"}, {"id": "y", "name": "n"}]}, "x, y"),
        (TRIANGLE, {"floors": [{"id": "low"}, {"id": "up", "elevation": 3}]}, "elevation): up"),
    ],
)
def test_a_likely_mistake_gets_one_warning(positions, more, expected):
    anchors = [{"id": f"a{i}", "position": position} for i, position in enumerate(positions)]
    [warning] = site_warnings(Site(anchors=anchors, **more))
    assert expected in warning
