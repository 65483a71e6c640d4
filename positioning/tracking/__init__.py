"""The tracker: epochs, device lifetime, floors and zone events."""
