import base64

import pytest

from positioning.core.errors import InputError
from positioning.site.file import parse_site
from positioning.site.identity import Identities
from positioning.site.secrets import redact, restore_keys

# The sample data of the Core specification, Vol 3, Part H, D.7.
KEY = bytes.fromhex("ec0234a357c8ad05341010a60a397d9b")
ADDRESS = "70:81:94:0d:fb:aa"
SPELLINGS = [
    spell(key)
    for key in (KEY, KEY[::-1])
    for spell in (
        bytes.hex,
        lambda key: "0x" + key.hex().upper(),
        lambda key: key.hex(":"),
        lambda key: key.hex(" "),
        lambda key: base64.b64encode(key).decode(),
    )
]


@pytest.mark.parametrize("key", SPELLINGS)
@pytest.mark.parametrize(
    "device",
    ["{{id: phone, irk: '{}'}}", "id: irk:{}", "id: irk {}", "{{id: phone, aliases: ['IRK:{}']}}"],
)
def test_a_key_in_any_form_resolves_is_hidden_and_survives_export_then_apply(device, key):
    stored = parse_site(f"anchors: []\ndevices:\n- {device.format(key)}  # Ann's\n")
    shown = redact(stored.text)
    assert not any(spelling.lower() in shown.lower() for spelling in SPELLINGS)
    assert "# Ann's" in shown
    assert parse_site(shown).site.devices[0].key is None
    assert redact(shown) == shown
    id_ = stored.site.devices[0].id
    for file in (stored, parse_site(restore_keys(shown, stored))):
        assert Identities(file.site).resolve(ADDRESS) == ("device", id_)


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_key_repeated_in_a_comment_is_hidden(spelling):
    text = "# copied {} from the phone\nanchors: []\ndevices: [{{id: a, irk: {}}}]\n"
    assert redact(text.format(spelling, KEY.hex())) == text.format("redacted", "redacted")


@pytest.mark.parametrize(
    "comment", ["- {{id: old, irk: {}}}", "- id: irk:{}", "the old key was {}", "old IRK:\n#   {}"]
)
def test_the_key_of_a_device_that_is_commented_out_is_hidden(comment):
    text = f"anchors: []\n# {comment}\n"
    assert redact(text.format(KEY.hex())) == text.format("redacted")


def test_a_beacon_is_not_taken_for_a_key():
    beacon = f"ibeacon:{KEY.hex()}-1-2"
    text = f"anchors: []\ndevices:\n- id: {beacon}\n# key ring {beacon}\n"
    assert redact(text) == text


def test_a_key_shared_through_a_yaml_alias_is_hidden():
    text = f"anchors: []\ndevices:\n- &a {{id: a, irk: {KEY.hex()}}}\n- {{<<: *a, id: b}}\n"
    stored = parse_site(text)
    assert KEY.hex() not in redact(text)
    assert parse_site(restore_keys(redact(text), stored)).site == stored.site


@pytest.mark.parametrize("stored", [None, parse_site("anchors: []\ndevices: [{id: new}]")])
def test_a_redacted_key_that_is_not_stored_is_an_error_with_its_line(stored):
    with pytest.raises(InputError, match="line 3: no key is stored for the device 'new'"):
        restore_keys("anchors: []\ndevices:\n- {id: new, irk: redacted}", stored)


def test_showing_a_site_file_object_shows_no_key():
    assert KEY.hex() not in repr(parse_site(f"anchors: []\ndevices: [{{id: a, irk: {KEY.hex()}}}]"))
