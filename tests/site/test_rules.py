import pytest

from positioning.core.errors import InputError
from positioning.site import edit
from positioning.site.checks import site_warnings
from positioning.site.file import parse_site
from positioning.site.merge import base_of, merge
from tests.support.room import ROOM

SITE = ROOM + "devices: [{id: 'AA:BB:CC:DD:EE:01', name: Pump, groups: [pumps]}]\nrules:\n"


@pytest.mark.parametrize(
    ("rule", "reason"),
    [
        ("when: enter", "line 13.*enters"),
        ("when: enters, zone: wets", "line 13.*no zone 'wets'; did you mean 'west'"),
        ("when: missing, device: Pump", "no device 'Pump'; give the id of one of the `devices`"),
        ("when: anchor_down, anchor: z", "no anchor 'z'"),
        ("when: missing, zone: west", "zone.*has no meaning with `when: missing`"),
        ("when: stays, zone: west", "needs for_s"),
        ("when: leaves, device: x, group: y", "either a device or a group"),
        ("when: leaves, webhook: 'https://example.com/s3cret'", "takes a name"),
    ],
)
def test_a_wrong_rule_is_refused_with_its_line_and_cause(rule, reason):
    with pytest.raises(InputError, match=reason) as refusal:
        parse_site(f"{SITE}  - {{id: r, {rule}}}\n")
    assert "s3cret" not in str(refusal.value)


def test_a_rule_goes_with_what_it_names_in_any_spelling():
    file = parse_site(
        SITE + "  - {id: one, when: missing, device: aa-bb-cc-dd-ee-01}\n"
        "  - {id: all, when: leaves, group: pumps}\n"
        "  - {id: in, when: enters, zone: west}\n"
        "  - {id: down, when: anchor_down, anchor: a}\n"
    )
    for section, id_ in (("devices", "aa:bb:cc:dd:ee:01"), ("zones", "west"), ("anchors", "a")):
        file = edit.remove(file, section, id_)
    assert [rule.id for rule in file.site.rules] == ["all"]
    assert "ee-01" not in file.text
    assert "rules name a group that no device is in: all" in site_warnings(file.site)


def test_rules_from_the_file_and_from_the_page_are_merged():
    base = parse_site(SITE + "  - {id: old, when: missing}\n")
    on_page = edit.put(base, "rules", "page", {"when": "stays", "for_s": 1.5, "group": "1.50"})
    in_file = parse_site(base.text + "  - {id: file, when: anchor_down}\n")
    merged = merge(base_of(base), in_file, on_page).file.site
    assert {rule.id: rule.group for rule in merged.rules} == {
        "old": None,
        "file": None,
        "page": "1.50",
    }
