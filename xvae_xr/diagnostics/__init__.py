"""Dependence statistics and forecast scores, for observed and generated fields alike."""
