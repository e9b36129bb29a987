"""Paths through time, drawn lazily from the three stages."""
