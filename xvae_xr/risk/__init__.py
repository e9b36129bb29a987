"""Areas, probabilities, return levels and their trends."""
