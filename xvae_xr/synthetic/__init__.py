"""Data with known properties: the paper's five models, and a daily SST archive."""

from xvae_xr.synthetic.archive import sst
from xvae_xr.synthetic.paper import paper_model

__all__ = ["paper_model", "sst"]
