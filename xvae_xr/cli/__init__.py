"""The `xvae` command: its flags, a module for each job, and the report of a fit."""

from xvae_xr.cli.command import main

__all__ = ["main"]
