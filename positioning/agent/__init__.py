"""The program on an anchor: reads RSSI over HCI and streams it to the server."""
