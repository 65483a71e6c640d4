"""The MQTT bridge: readings in from other people's nodes; rooms and events out."""
