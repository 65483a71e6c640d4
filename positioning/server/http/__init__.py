"""The HTTP port: the JSON API, health and metrics, and the web page."""
