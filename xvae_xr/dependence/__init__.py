"""The second stage: which places are extreme together. It works on plain arrays."""
