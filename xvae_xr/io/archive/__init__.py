"""The files that the command names, as one Dataset: `opening`, `conforming`, then `joining`."""

from xvae_xr.io.archive.opening import matching, open_archive, open_forecast

__all__ = ["matching", "open_archive", "open_forecast"]
