"""The demo: simulated tags walk through a real server."""
