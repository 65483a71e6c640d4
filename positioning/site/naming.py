"""Gives a device a name, from the command line and from the web page alike."""

from positioning.site.edit import Editor
from positioning.site.fields import device_id
from positioning.site.identity import Identities
from positioning.site.keys import parse_key, written_as_key
from positioning.site.model import Site

STRANGERS_ARE_STORED = (
    "devices that the site does not list, such as passers-by, are still tracked and stored. Once"
    " yours are named, `positioning device forget --unlisted` stops that and erases them"
)


def name_device(
    editor: Editor, site: Site, device: str, name: str | None, groups: list[str] | None = None
) -> None:
    """`site` is the one that `editor` began with. None takes the name away, but not the groups."""
    if site.devices is None and site.tracks_unlisted:
        # The first name makes a list of devices, which alone would stop all others' tracking.
        editor.set_value(["tracking", "track_unlisted"], True)
    id_ = Identities(site).device(device_id(device))
    # `irk:KEY` stands for an id that hides the key. Without the key, it would never be heard.
    key = parse_key(device) if written_as_key(device) else None
    editor.put("devices", id_, {"name": name} | ({"irk": key.hex()} if key else {}))
    if groups is not None:
        editor.put("devices", id_, {"groups": groups or None})
