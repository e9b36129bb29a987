"""Conditioning paths on what is known."""
