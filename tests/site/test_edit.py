import json
import re

import numpy as np
import pytest
import yaml
from hypothesis import given, settings
from hypothesis import strategies as st

from positioning.core.errors import AlreadyExistsError, InputError, NotFoundError
from positioning.core.ids import id_fault
from positioning.site import edit
from positioning.site.fields import tidy
from positioning.site.file import parse_site
from positioning.site.model import Site

TEXT = """\
# Our flat 🏠
tracking:
  device_height: 1.10   # in a pocket

anchors:
  # By the door
  - {id: hall, position: [7.00, 7.10, 2.30]}  # on the shelf
  - id: 01
    position: [0, 0, 2]  # measured
# The end
"""
FILE = parse_site(TEXT)


def test_moving_an_anchor_changes_only_the_numbers_that_differ():
    moved = edit.move_anchor(FILE, "hall", np.array([7, 8.25, 2.3]))
    assert moved.text == TEXT.replace("7.10", "8.25")
    assert moved.site.anchors[0].position == (7, 8.25, 2.3)


def test_a_new_anchor_takes_the_style_of_its_neighbour():
    added = edit.add_anchor(FILE, "no", (1, 2, 3))
    assert added.text == TEXT.replace("# The", '  - id: "no"\n    position: [1, 2, 3]\n# The')


def test_removing_an_anchor_takes_only_its_own_lines():
    assert edit.remove_anchor(FILE, "hall").text == re.sub(r".*hall.*\n", "", TEXT)


def test_a_site_can_be_emptied_and_filled_again():
    empty = edit.remove_anchor(edit.remove_anchor(FILE, "hall"), "01")
    assert empty.text.endswith("anchors: []\n  # By the door\n# The end\n")
    assert "anchors:\n  - {id: a, position: unknown}\n" in edit.add_anchor(empty, "a", None).text


def test_setting_a_value_and_deleting_it_leaves_the_file_as_it_was():
    changed = edit.set_value(FILE, ["tracking", "stationary", "p0"], 1e-7)
    assert changed.site.tracking.stationary.p0 == 1e-7
    assert yaml.safe_load(changed.text)["tracking"]["stationary"] == {"p0": 1e-7}
    assert edit.set_value(changed, ["tracking", "stationary", "p0"], None).text == TEXT


def test_put_merges_nested_fields_and_deletes_those_that_are_none():
    file = edit.put(FILE, "anchors", "hall", {"name": "Hall", "radio": {"exponent": 2.5}})
    file = edit.put(file, "anchors", "hall", {"name": None, "radio": {"offset_db": -3}})
    assert file.text == TEXT.replace("30]}", "30], radio: {exponent: 2.5, offset_db: -3}}")


def test_a_device_is_found_under_any_spelling_of_its_address():
    file = edit.put(FILE, "devices", "AA-BB-CC-DD-EE-FF", {})
    file = edit.put(file, "devices", "aabbccddeeff", {"name": "Keys"})
    assert [(d.id, d.name) for d in file.site.devices] == [("aa:bb:cc:dd:ee:ff", "Keys")]


def test_removing_the_last_device_does_not_start_tracking_passers_by():
    file = edit.remove(edit.put(FILE, "devices", "tag", {}), "devices", "tag")
    assert not file.site.tracks_unlisted


def test_edits_that_cannot_be_made_say_why():
    with pytest.raises(NotFoundError, match="no anchor 'hal'; did you mean 'hall'"):
        edit.move_anchor(FILE, "hal", (0, 0, 0))
    with pytest.raises(NotFoundError, match="no zone"):
        edit.remove(FILE, "zones", "hall")
    with pytest.raises(AlreadyExistsError):
        edit.add_anchor(FILE, "01", (0, 0, 0))
    with pytest.raises(InputError, match=r"^anchors\[hall\].position\[0\]: must be a finite"):
        edit.move_anchor(FILE, "hall", (float("nan"), 0, 0))
    with pytest.raises(InputError, match="control character"):
        edit.add_anchor(FILE, "a\nb: 1", (0, 0, 0))
    with pytest.raises(InputError, match="cannot be set"):
        edit.set_value(FILE, ["anchors", "hall", "position", "x"], 1)
    with pytest.raises(InputError, match="not one of"):
        edit.put(FILE, "tracking", "a", {})


def test_an_edit_keeps_old_assets_takes_new_ones_and_drops_unnamed_ones():
    mapped = edit.set_value(FILE, ["radio_map"], "a.map", {"a.map": b"a"})
    assert edit.remove_anchor(mapped, "01").site.assets == {"a.map": b"a"}
    assert edit.set_value(mapped, ["radio_map"], None).site.assets == {}


def test_changing_a_shared_setting_changes_one_anchor_only():
    file = parse_site(
        "anchors:\n- {id: a, position: [0, 0, 0], radio: &pi {offset_db: 2}}  # first\n"
        "- {id: b, position: [1, 0, 0], radio: *pi}\n"
    )
    changed = edit.set_value(file, ["anchors", "a", "radio", "offset_db"], 5)
    assert [anchor.radio.offset_db for anchor in changed.site.anchors] == [5, 2]
    assert "# first" in changed.text


def test_many_edits_are_validated_once_at_the_end():
    editor = edit.Editor(FILE)
    editor.put("zones", "room", {"floor": "up", "polygon": [(0, 0), (1, 0), (0, 1)]})
    editor.put("floors", "up", {"elevation": 0})
    for number in range(2000):
        editor.put("devices", f"tag{number}", {})
    site = editor.finish().site
    assert (site.zones[0].floor, len(site.devices)) == ("up", 2000)


TRICKY = ["01", "no", "null", "~", "1e3", "12:34:56", "a: b", "a #b", "*a", "<<", "a\u2028b", '"\\']
NAMES = (st.sampled_from(TRICKY) | st.text(max_size=8)).filter(
    lambda name: name == tidy(name) and not id_fault(name)
)


@given(NAMES)
def test_any_name_is_written_so_that_every_yaml_reader_gets_the_same_text(name):
    data = {"anchors": [{"id": name, "name": name, "position": [0, 0.5, 1e-9]}]}
    file = edit.site_from_data(data | {"bounds": None})
    assert file.site.anchors[0].id == file.site.anchors[0].name == name
    assert yaml.safe_load(file.text) == data


DATA = {
    "tracking": {"epoch_s": 1, "stationary": {"p0": 2}},
    "anchors": [
        {"name": "A", "id": "a", "position": [0, 0, 1], "radio": {"offset_db": 1}},
        {"id": "b", "position": [1, 0, 1], "radio": {"offset_db": 1}},
        {"position": [2, 0, 1], "id": "c"},
    ],
}
LAYOUTS = [
    edit.site_from_data(DATA).text,
    json.dumps(DATA),
    json.dumps(DATA, indent=2),
    yaml.safe_dump(DATA, sort_keys=False).rstrip(),
    yaml.safe_dump(DATA, default_flow_style=True, width=30),
    """\
---
tracking: {epoch_s: 1, stationary: {p0: 2},}
anchors: [  # kept, with a comma
  {name: A, id: a, position: [0, 0, 1], radio: &r {offset_db: 1}},  # kept
  {id: b, position: [1, 0, 1], radio: *r},
  {position: [2, 0, 1], id: c}
]
devices:   # kept
...
""",
    """\
anchors:  # kept
  # kept - with a dash
  - &first
    name: >-
      A
    id: a
    position:
      - 0
      - 0
      - 1
    radio:
      offset_db: 1

  # kept
  -   <<: *first
      name: ~
      id: 'b'
      position: [1, 0, 1]
  - position: [2, 0,
               1]
    id: !!str c
    name:
tracking:
    epoch_s: 1
    stationary:
        p0: 2
# kept""",
]
FIELDS = st.fixed_dictionaries(
    {"position": st.sampled_from(["unknown", [0, 0, 1], [5, 0.25, 1]])},
    optional={
        "name": st.sampled_from([None, "A", "no"]),
        "aliases": st.none(),
        "radio": st.sampled_from([None, {"offset_db": 4}]),
    },
)
STEPS = st.lists(
    st.tuples(st.sampled_from("abcde"), st.none() | FIELDS, st.sampled_from([None, 2, 3.5])),
    min_size=1,
    max_size=5,
)


@settings(max_examples=300)
@given(st.sampled_from(LAYOUTS), st.sampled_from(["\n", "\r\n"]), st.booleans(), STEPS)
def test_edits_in_any_layout_equal_edits_of_the_data_and_keep_comments(text, newline, batch, steps):
    file = parse_site(text.replace("\n", newline))
    editor = edit.Editor(file)
    anchors = {anchor["id"]: anchor for anchor in DATA["anchors"]}
    for id_, fields, p0 in steps:
        if fields:
            editor.put("anchors", id_, fields)
            merged = anchors.get(id_, {"id": id_}) | fields
            anchors[id_] = {key: value for key, value in merged.items() if value is not None}
        elif anchors.pop(id_, None):
            editor.remove("anchors", id_)
        editor.set_value(["tracking", "stationary", "p0"], p0)
        editor = editor if batch else edit.Editor(editor.finish())
    edited = editor.finish()
    tracking = {"epoch_s": 1, "stationary": {"p0": p0} if p0 else {}}
    expected = Site(anchors=list(anchors.values()), tracking=tracking)
    assert edited.site.model_dump() == expected.model_dump()
    assert edited.text.count("# kept") == text.count("# kept")
    assert newline not in file.text or edited.text.count("\n") == edited.text.count(newline)
