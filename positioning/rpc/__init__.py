"""What the server, the client and the agent share of gRPC."""
