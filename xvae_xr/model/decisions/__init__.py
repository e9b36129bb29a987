"""Answers from paths: risks, storylines and attributions of a statistic."""
