"""The laws that turn scores into values."""
