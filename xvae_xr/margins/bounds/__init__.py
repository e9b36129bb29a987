"""Quantities with a floor or a ceiling, at which values are censored."""
