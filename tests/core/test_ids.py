import pytest

from positioning.core.ids import canonical_id, id_fault, stable_hash

UUID = "e2c56db5-dffb-48d2-b060-d0f5a71096e0"


@pytest.mark.parametrize(
    ("typed", "expected"),
    [
        ("AA:BB:CC:DD:EE:0F", "aa:bb:cc:dd:ee:0f"),
        ("aa-bb-cc-dd-ee-0f", "aa:bb:cc:dd:ee:0f"),
        (" AABBCCDDEE0F ", "aa:bb:cc:dd:ee:0f"),
        (f"iBeacon:{UUID.upper()}-01-2", f"ibeacon:{UUID}-1-2"),
        (f"ibeacon:{UUID.replace('-', '')}-1-2", f"ibeacon:{UUID}-1-2"),
        ("aa:bb-cc:dd:ee:0f", "aa:bb-cc:dd:ee:0f"),
        ("Keys", "Keys"),
    ],
)
def test_an_id_has_one_spelling(typed, expected):
    assert canonical_id(typed) == expected
    assert canonical_id(expected) == expected


def test_a_key_used_as_an_id_is_hidden_and_the_same_in_either_byte_order():
    key = bytes(range(16, 32))
    hidden = canonical_id(f"irk:{key.hex()}")
    assert hidden == canonical_id(f"IRK:{key[::-1].hex().upper()}")
    assert key.hex()[:8] not in hidden


@pytest.mark.parametrize("text", ["", "x" * 129, "a\nb", "a\0", "\x1b[2J", "\ud800"])
def test_what_would_break_a_log_or_a_terminal_is_no_id(text):
    assert id_fault(text)


def test_the_hash_that_assigns_partitions_never_changes():
    # The output of `printf tag1 | b2sum -l 64`, less its lowest bit.
    assert stable_hash("tag1") == 0x017F7FDCFC9E628F >> 1
