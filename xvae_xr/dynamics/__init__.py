"""The third stage: how the latent state moves from one step to the next."""
