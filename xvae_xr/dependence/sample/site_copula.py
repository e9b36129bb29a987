"""Moved to `sampler`."""

from xvae_xr.dependence.sample.sampler import SiteCopula

__all__ = ["SiteCopula"]
