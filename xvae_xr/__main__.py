"""`python -m xvae_xr` is the `xvae` command."""

import sys

from xvae_xr.cli import main

sys.exit(main())
