"""Spatial extremes for xarray. Importing this package adds the `.xvae` accessor."""

from importlib.metadata import version as _version

from xvae_xr import accessor as _accessor  # noqa: F401
from xvae_xr import synthetic
from xvae_xr.emulator import Emulator, open_model
from xvae_xr.process import MaxIdProcess

__version__ = _version("xvae_xr")
__all__ = ["Emulator", "MaxIdProcess", "open_model", "synthetic"]
