"""Ensembles at places between a network's stations."""
