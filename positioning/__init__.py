"""A Bluetooth indoor positioning server."""
