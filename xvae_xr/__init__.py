"""Spatial extremes for xarray. Importing this package adds the `.xvae` accessor."""

import warnings as _warnings
from importlib.metadata import version as _version

# SciPy adds warning filters when it is imported; the user's stay as they were.
with _warnings.catch_warnings():
    from xvae_xr import accessor, synthetic  # noqa: F401
    from xvae_xr.emulator import Emulator, open_model
    from xvae_xr.process import MaxIdProcess
    from xvae_xr.risk.synthesis import synthesize
    from xvae_xr.tables.opening import open_table

__version__ = _version("xvae_xr")
__all__ = ["Emulator", "MaxIdProcess", "open_model", "open_table", "synthesize", "synthetic"]
