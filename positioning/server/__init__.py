"""The server: ingest, tracking and queries over gRPC, HTTP and MQTT."""
