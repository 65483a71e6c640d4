"""Gateways and workers on NATS JetStream and PostgreSQL. docs/cluster.md has the design."""
