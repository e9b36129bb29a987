"""Cutting a long axis into pieces, or thinning it, so that the work on it stays bounded."""

from typing import Any

from xvae_xr._util.types import Array


def slices(length: int, width: int) -> list[slice]:
    """Cut `range(length)` into consecutive slices of this width."""
    return [slice(start, start + width) for start in range(0, length, width)]


def in_pieces(items: Any, size: int) -> list[Any]:
    """Cut a list or an array into consecutive pieces of at most `size` items."""
    return [items[piece] for piece in slices(len(items), size)]


def thinned(values: Array, most: int) -> Array:
    """Return evenly spaced entries along the last axis, and at `most` so many."""
    return values[..., :: -(-values.shape[-1] // most)]
