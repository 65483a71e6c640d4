import io
import re
import stat
import traceback

import pytest
from PIL import Image

from positioning.core.errors import InputError
from positioning.site.document import MAX_YAML_BYTES
from positioning.site.file import load_site, parse_site, save_site
from tests.support.environment import ROOT, real_data

SITE = """\
# Café
tracking:
  device_height: 1.2
anchors:
  - id: café
    position: [1, 2, 3]
  - {id: hall, position: [4.5, 5, 2]}
"""
KEY = "0123456789abcdeffedcba9876543210"
PLANNED = SITE + "floors:\n  - {id: ground, plan: {image: plan.png, width_m: 10}}\n"


def png():
    Image.new("L", (4, 3)).save(out := io.BytesIO(), "png")
    return out.getvalue()


def refusal(text, **options):
    with pytest.raises(InputError) as caught:
        parse_site(text, **options)
    return str(caught.value)


def test_the_example_site_loads():
    assert load_site(ROOT / "anchors.yaml").site.anchors_by_id["hall"].position == (6, 0.3, 2)


@pytest.mark.parametrize(("name", "anchors"), [("office", 12), ("lab", 22)])
def test_the_sites_of_the_real_recordings_load_as_they_are(name, anchors):
    assert len(load_site(real_data(f"{name}/anchors.yaml")).site.anchors) == anchors


@pytest.mark.parametrize(
    "text", ["anchors: []", "anchors:\ntracking:\n  # estimator: grid\nzones:"]
)
def test_an_empty_site_is_valid(text):
    assert parse_site(text).site.anchors == ()


@pytest.mark.parametrize(
    "id_",
    [
        "01",
        "7",
        "-0",
        "no",
        "True",
        "null",
        "~",
        "1e3",
        "1.50",
        "0x1F",
        "1_000",
        "2024-01-01",
        ".inf",
    ],
)
def test_an_id_that_yaml_would_convert_stays_the_text_typed(id_):
    site = parse_site(f"anchors: [{{id: {id_}, position: [0, 0, 0]}}]\nfloors:\n- id: {id_}").site
    assert site.anchors[0].id == site.floors[0].id == id_


def test_addresses_of_digits_are_not_read_as_numbers():
    site = parse_site(
        "anchors: []\ndevices: [{id: 12:34:56:01:02:03, aliases: [001122334455]}]"
    ).site
    assert site.devices[0].id == "12:34:56:01:02:03"
    assert site.devices[0].aliases == ("00:11:22:33:44:55",)


@pytest.mark.parametrize(
    "content",
    [
        SITE.encode("utf-8-sig"),
        SITE.encode("utf-16"),
        SITE.encode("utf-16-be"),
        SITE.encode("utf-32"),
        SITE.encode("cp1252"),
        SITE.replace("é", "e\u0301").encode(),
        SITE.replace("\n", "\r\n").encode(),
        SITE.replace("\n", "\r").encode(),
        SITE.replace("  ", "\t").encode(),
        SITE.replace("  ", "\xa0\xa0").replace(": ", ":\xa0").encode(),
        f"---\n\n{SITE}\n\n---\n".encode(),
    ],
)
def test_a_site_file_is_the_same_however_it_was_saved(tmp_path, content):
    (tmp_path / "site.yaml").write_bytes(content)
    assert load_site(tmp_path / "site.yaml").site == parse_site(SITE).site


@pytest.mark.parametrize(
    ("old", "new", "expected"),
    [
        ("    position", "    positon", "line 6: anchors[café]: unknown key 'positon'; did you"),
        ("    position", "    point", "did you mean 'position'?"),
        ("anchors", "Anchors", "line 4: unknown key 'Anchors'; did you mean 'anchors'?"),
        ("device_height", "height", "'height'; did you mean 'device_height'?"),
        ("  device_height", "device_height", "'device_height'; it belongs under 'tracking'"),
        ("device_height: 1.2", "estimator: efk", "did you mean 'ekf'?"),
        ("1.2", "1,2", "device_height: must be a number, not '1,2'; write decimals"),
        ("1.2", "nan", "line 3: tracking.device_height: must be a finite number"),
        ("1.2", "true", "line 3: tracking.device_height: must be a number"),
        ("[1, 2, 3]", "[1, 2]", "line 6: anchors[café].position: must be [x, y, z]"),
        ("[1, 2, 3]", "[1,5, 2, 3]", "write decimals with a point"),
        ("[1, 2, 3]", "[1, two, 3]", "line 6: anchors[café].position[1]: must be a number"),
        ("[1, 2, 3]", "[1, 2, 3", "line 6: not valid YAML"),
        ("[1, 2, 3]", "", "line 6: anchors[café].position: is empty"),
        ("    position: [1, 2, 3]\n", "", "line 5: anchors[café]: 'position' is missing"),
        ("id: hall", "id: café", "line 7: anchors[café]: the id 'café' is used twice"),
        ("id: hall", "id:hall", "put a space after the colon"),
        ("id: hall", "id: a, id: b", "line 7: 'id' is given twice (first on line 7)"),
        ("# Café", "anchors: []", "line 4: 'anchors' is given twice (first on line 1)"),
        ("# Café", "version: 2\nnovelty: 1", "upgrade positioning"),
        ("# Café", "radio_map: ../secret", "line 1: radio_map: must be the name of a file"),
        ("# Café", "zones: [{id: a, floor: b, polygon: [[0, 0], [1, 0], [0, 1]]}]",
         "line 1: zones[a].floor"),
        ("# Café", "\n\x07", "line 2: unprintable character"),
        ("# Café", "a: 1\n---", "line 3: a second document"),
        ("1.2", "*nothing", "line 3: the alias *nothing"),
        (SITE, "", "is empty"),
        (SITE, "time,anchor,device,rssi", "is not a site file"),
    ],
)  # fmt: skip
def test_a_wrong_site_names_the_line_the_field_and_the_fix(old, new, expected):
    message = refusal(SITE.replace(old, new), source="home.yaml")
    assert message.startswith("home.yaml")
    assert expected in message


def test_aliases_and_merge_keys_share_settings():
    site = parse_site(
        "anchors:\n- &a {id: a, position: [0, 0, 0], radio: {offset_db: 2}}\n- {<<: *a, id: b}"
    ).site
    assert [(a.id, a.radio.offset_db) for a in site.anchors] == [("a", 2), ("b", 2)]


def laughs(levels, width):
    lines = (f"a{i + 1}: &a{i + 1} [{', '.join([f'*a{i}'] * width)}]" for i in range(levels))
    return "a0: &a0 [x]\n" + "\n".join(lines)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        pytest.param(laughs(12, 10), "with aliases expanded", id="billion laughs"),
        pytest.param(
            f"a: &a {'x' * 10**5}\nb: [{'*a,' * 1000}]", "aliases expanded", id="long text"
        ),
        pytest.param(laughs(5000, 1), "nested deeper", id="deep by aliases"),
        pytest.param("a: " + "[" * 10**6, "nested deeper", id="deep"),
        pytest.param("a: &a [*a]", "no complete &a", id="circular"),
        pytest.param("#" * (MAX_YAML_BYTES + 1), "over the limit of 8 MiB", id="large"),
    ],
)
def test_yaml_past_a_limit_is_refused(text, expected):
    assert expected in refusal(text)


@pytest.mark.parametrize(
    "device",
    [
        f"{{id: a, irk: {KEY[:-1]}}}",
        f"{{id: a, irk:{KEY}}}",
        f"{{id: a, link: {KEY}}}",
        f"{{id: a, height: {KEY}x}}",
        f"{{id: a, name: irk:{KEY}}}",
        f"{{id: {KEY}, irk: {KEY}}}",
        f"{{id: irk:{KEY[:-2]}}}",
        f"{{id: irk:{KEY}, nmae: b}}",
        f"{{id: irk:{KEY}, irk: {KEY[::-1].replace('0', '5')}}}",
        f"{{id: irk:{KEY}}}, {{id: irk:{KEY}}}",
        f"{{id: a, irk: [{KEY}}}",
        f"{{id: a, irk: *{KEY}}}",
        f"{{id: a, {KEY}: 1, {KEY}: 2}}",
    ],
)
def test_no_error_quotes_a_key(device):
    with pytest.raises(InputError) as caught:
        parse_site(f"anchors: []\ndevices: [{device}]")
    assert KEY[4:16] not in "".join(traceback.format_exception(caught.value))


def test_a_site_carries_exactly_the_assets_that_it_names():
    assert parse_site(PLANNED, {"plan.png": png(), "other": b""}).site.assets == {"plan.png": png()}
    assert "line 9: the file 'plan.png' is missing" in refusal(PLANNED)
    assert "not a PNG" in refusal(PLANNED, assets={"plan.png": b"<svg>"})


def test_a_saved_site_loads_again_with_its_assets(tmp_path):
    file = parse_site(PLANNED, {"plan.png": png()})
    save_site(file, tmp_path / "site.yaml")
    assert load_site(tmp_path / "site.yaml") == file
    assert sorted(path.name for path in tmp_path.iterdir()) == ["plan.png", "site.yaml"]


def test_a_site_with_keys_is_saved_for_its_owner_alone(tmp_path):
    path = tmp_path / "site.yaml"
    path.touch()
    path.chmod(0o644)
    save_site(parse_site(SITE), path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o644
    save_site(parse_site(SITE + f"devices: [{{id: a, irk: {KEY}}}]"), path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=re.escape(f"cannot read {tmp_path / 'none.yaml'}")):
        load_site(tmp_path / "none.yaml")
