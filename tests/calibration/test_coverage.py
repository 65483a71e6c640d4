import numpy as np
import pytest
from scipy.optimize import least_squares

from positioning.calibration.coverage import floor_coverage
from positioning.core.errors import InputError
from positioning.site.edit import add_anchor, site_from_data
from positioning.site.geometry import Geometry
from tests.support.sites_to_calibrate import HALL


def site(points, **more):
    anchors = [{"id": f"a{i}", "position": list(p)} for i, p in enumerate(points)]
    return site_from_data({"anchors": anchors, **more})


@pytest.mark.parametrize("cell", [(45, 60), (4, 20)])
def test_the_bound_is_the_error_of_least_squares_with_unknown_power_and_little_noise(cell):
    field = floor_coverage(HALL.site, 0.1, suggestions=0)[0].error_m
    anchors, true = Geometry.of(HALL.site).anchors, [field.x[cell[1]], field.y[cell[0]], 0.0]

    def levels(x):
        return x[2] - 20 * np.log10(np.linalg.norm(anchors - [x[0], x[1], 1.0], axis=1))

    noisy = np.random.default_rng(0).normal(levels(true), 0.1, (300, 8))
    found = np.array([least_squares(lambda x, y=y: levels(x) - y, true).x for y in noisy])
    rms_m = np.sqrt(((found - true)[:, :2] ** 2).sum(axis=1).mean())
    assert field.values[cell] == pytest.approx(rms_m, rel=0.1)


def test_the_next_anchor_goes_to_the_bare_side_and_does_what_was_promised():
    bounds = {"min": [0, 0, 0], "max": [24, 8, 3]}
    file = site([(0, 0, 2), (0, 8, 2), (8, 0, 2), (8, 8, 2)], bounds=bounds)
    (before,) = floor_coverage(file.site, 4.5)
    (suggestion,) = before.suggestions
    assert suggestion.position[0] > 14
    (after,) = floor_coverage(add_anchor(file, "new", suggestion.position).site, 4.5, 0)
    assert after.error_m.mean == pytest.approx(suggestion.mean_error_m)
    assert after.error_m.mean < 0.85 * before.error_m.mean


def test_floors_are_judged_apart_and_within_their_walkable_areas():
    floors = [
        {"id": "up", "elevation": 3, "walkable": [[[0, 0], [4, 0], [4, 8], [0, 8]]]},
        {"id": "down", "walkable": [[[0, 0], [10, 0], [0, 8]]]},
    ]
    file = site([(0, 0, 2), (10, 0, 2), (0, 8, 2), (4, 4, 2)], floors=floors)
    down, up = floor_coverage(file.site, 4.5)
    assert [(f.floor, f.anchors) for f in (down, up)] == [("down", 4), ("up", 0)]
    assert np.isnan(down.error_m.values).mean() == pytest.approx(0.5, abs=0.02)
    x, _, z = up.suggestions[0].position
    assert (x <= 4, z) == (True, 5)


@pytest.mark.parametrize("points", [[], [(2, 2, 1)], [(0, 5, 1), (5, 5, 1), (10, 5, 1)]])
def test_too_few_anchors_give_a_finite_error_no_worse_than_a_guess(points):
    file = site(points, bounds={"min": [0, 0, 0], "max": [10, 10, 3]})
    values = floor_coverage(file.site, 4.5, 0)[0].error_m.values
    assert 2.5 < values.max() <= np.sqrt(200 / 12) + 1e-6


def test_a_site_with_no_area_is_refused():
    with pytest.raises(InputError, match="no area"):
        floor_coverage(site([]).site, 4.5)
