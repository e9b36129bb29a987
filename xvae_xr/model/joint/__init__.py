"""Several variables in one model."""
