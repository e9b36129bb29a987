"""Estimating the dynamics from a record of normal scores."""
