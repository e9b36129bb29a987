"""The distributions that the max-id model is made of."""
