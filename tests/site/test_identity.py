import base64

import pytest

from positioning.core.ids import anchor_beacon, beacon_id
from positioning.site.identity import Identities
from tests.support.room import room

# The sample data of the Core specification, Vol 3, Part H, D.7.
KEY = bytes.fromhex("ec0234a357c8ad05341010a60a397d9b")
PRIVATE = "70:81:94:0d:fb:aa"
BEACON = beacon_id("ibeacon", bytes(16), 1, 2)


def identities(devices):
    return Identities(room(f"devices: {devices}"))


@pytest.mark.parametrize("order", [KEY, KEY[::-1]])
@pytest.mark.parametrize("spell", [bytes.hex, lambda key: base64.b64encode(key).decode()])
def test_a_key_resolves_its_private_address_however_it_is_written(order, spell):
    known = identities(f"[{{id: phone, irk: '{spell(order)}'}}]")
    assert known.resolve(PRIVATE.upper()) == ("device", "phone")
    assert known.resolve(f"irk:{KEY.hex()}") == ("device", "phone")
    assert known.resolve("70:81:94:0d:fb:ab") == ("unlisted", "70:81:94:0d:fb:ab")


def test_addresses_made_by_another_stack_resolve_while_old_and_new_interleave():
    from bumble.hci import Address

    known = identities(f"[{{id: phone, irk: {KEY.hex()}}}]")
    made = [Address.generate_private_address(KEY[::-1]).to_string(False) for _ in range(5)]
    assert {known.resolve(address) for address in made * 2} == {("device", "phone")}


def test_a_beacon_is_known_by_its_id_or_by_the_address_that_sent_it():
    address = "c0:00:00:00:00:01"
    assert identities(f"[{{id: '{address}'}}]").resolve(BEACON, address) == ("device", address)
    assert identities(f"[{{id: '{BEACON}'}}]").resolve(BEACON, address) == ("device", BEACON)
    assert Identities(room()).resolve(BEACON, address) == ("device", BEACON)


def test_an_anchor_is_known_by_what_it_advertises():
    advertised = beacon_id("ibeacon", anchor_beacon("b"), 0, 0)
    assert identities("[]").resolve(advertised, PRIVATE) == ("anchor", "b")


def test_a_user_may_give_a_device_by_name_alias_or_any_spelling():
    known = identities("[{id: 'aa:bb:cc:dd:ee:ff', name: Car keys, aliases: [fob]}]")
    assert {known.device(text) for text in ("car KEYS", "fob", "AABBCCDDEEFF")} == {
        "aa:bb:cc:dd:ee:ff"
    }
