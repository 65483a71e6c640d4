"""Gives a device a name, from the command line and from the web page alike."""

from positioning.site.edit import Editor
from positioning.site.identity import Identities
from positioning.site.model import Site


def name_device(editor: Editor, site: Site, device: str, name: str | None) -> None:
    """`site` is the one that `editor` began with. None takes the name away."""
    if site.devices is None and site.tracks_unlisted:
        # The first name makes a list of devices, which alone would stop all others' tracking.
        editor.set_value(["tracking", "track_unlisted"], True)
    editor.put("devices", Identities(site).device(device), {"name": name})
