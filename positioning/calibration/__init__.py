"""Fits that turn recordings into a better site."""
