"""The XVAE on plain arrays and tensors. Nothing here knows about labels or chunks."""
