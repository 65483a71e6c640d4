"""The routes that only the web page uses. They are no part of the API, and may change."""
