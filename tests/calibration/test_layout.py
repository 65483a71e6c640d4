import numpy as np
import pytest
from scipy.spatial import procrustes

from benchmarks._faults import misread, simulated_links, unknown_but
from positioning.calibration.calibrate import calibrate
from positioning.calibration.layout import lay_out
from positioning.core.errors import InputError
from positioning.site.edit import set_value, site_from_data
from positioning.site.file import parse_site
from tests.support.sites_to_calibrate import HALL, walks

OPEN = set_value(HALL, ["bounds"], None)


def errors_m(layout, site=HALL.site):
    return np.array(
        [
            np.linalg.norm(np.subtract(each.position, site.anchors_by_id[id_].position))
            for id_, each in layout.placed.items()
        ]
    )


def ambiguities(layout):
    return {each.ambiguity for each in layout.placed.values()}


def test_three_known_anchors_pin_the_layout_despite_a_receiver_that_reads_high():
    links = misread(simulated_links(HALL.site, 0.5), "g", 18)
    layout = lay_out(links, unknown_but(OPEN, "abd").site)
    assert list(layout.placed) == list("cefgh")
    assert errors_m(layout).mean() < 1
    assert layout.offsets_db == {"g": pytest.approx(18, abs=1.5)}
    assert not layout.warnings()


@pytest.mark.slow
def test_the_reported_uncertainty_is_that_of_the_errors():
    site = unknown_but(HALL, "abc").site
    layouts = [lay_out(simulated_links(HALL.site, 3.5, seed), site) for seed in range(5)]
    error_m = np.concatenate([errors_m(layout) for layout in layouts])
    sd_m = np.array([each.sd_m for layout in layouts for each in layout.placed.values()])
    assert 0.65 < np.sqrt(np.mean((error_m / sd_m) ** 2)) < 1.35


@pytest.mark.parametrize(
    ("known", "ambiguity", "says"),
    [
        ("", "shift", "only relative"),
        ("a", "rotation", "turned about"),
        ("aeb", "mirror", "mirror"),
    ],
)
@pytest.mark.slow
def test_what_the_known_anchors_leave_open_is_said_and_the_shape_is_right(known, ambiguity, says):
    result = calibrate(unknown_but(OPEN, known), [simulated_links(HALL.site, 0.5)])
    assert ambiguities(result.layout) == {ambiguity}
    assert says in result.warnings[-1]
    assert result.file.text.endswith(f"# {result.warnings[-1]}\n")
    site = parse_site(result.file.text).site
    for id_ in known:
        assert site.anchors_by_id[id_] == HALL.site.anchors_by_id[id_]
    true, found = ([a.position[:2] for a in each.anchors] for each in (HALL.site, site))
    assert procrustes(true, found)[2] < 0.02


def test_the_bounds_rule_out_a_mirror_image():
    layout = lay_out(simulated_links(HALL.site, 0.5), unknown_but(HALL, "ab").site)
    assert ambiguities(layout) == {"none"}
    assert errors_m(layout).mean() < 1.2


@pytest.mark.slow
def test_a_corridor_whose_ends_do_not_hear_each_other_is_not_folded():
    points = {f"a{i}": [4 * i, 5 * (i % 2), 2] for i in range(16)}
    file = site_from_data({"anchors": [{"id": k, "position": v} for k, v in points.items()]})
    links = simulated_links(file.site, 2.0)
    layout = lay_out(links[links.rssi > -87], unknown_but(file, ["a0", "a7", "a14"]).site)
    assert len(layout.placed) == 13
    along = [layout.placed[f"a{i}"].position[0] for i in (2, 5, 9, 12, 15)]
    assert along == pytest.approx([8, 20, 36, 48, 60], abs=5)


def test_an_anchor_upstairs_is_placed_upstairs():
    file = site_from_data(
        {
            "floors": [{"id": "down"}, {"id": "up", "elevation": 3}],
            "anchors": [
                {"id": f"{z}-{x}-{y}", "position": [x, y, z]}
                for z in (2, 5)
                for x in (0, 5, 10)
                for y in (0, 6)
            ],
        }
    )
    known = set(file.site.anchors_by_id) - {"5-5-0", "2-10-6"}
    layout = lay_out(simulated_links(file.site, 0.5), unknown_but(file, known).site)
    assert len(layout.placed) == 2
    assert errors_m(layout, file.site).max() < 1


def test_an_anchor_with_too_few_links_stays_unknown():
    links = simulated_links(HALL.site, 0.5)
    involves = {id_: links.from_anchor(id_) | links.of_device(id_) for id_ in "abgh"}
    links = links[~involves["h"] & (~involves["g"] | involves["a"] | involves["b"])]
    result = calibrate(unknown_but(HALL, "abcde"), [links])
    assert [a.id for a in result.file.site.anchors if a.position is None] == ["g", "h"]
    assert "g: linked to fewer than 3" in result.warnings[-2]
    assert "h: no readings between anchors" in result.warnings[-1]


def test_with_no_positions_and_no_links_there_is_nothing_to_fit():
    with pytest.raises(InputError, match="no readings between anchors"):
        calibrate(unknown_but(HALL, ""), [walks()[0]])
