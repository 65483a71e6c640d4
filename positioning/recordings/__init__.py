"""Recordings: read, write, simulate, locate and evaluate."""
