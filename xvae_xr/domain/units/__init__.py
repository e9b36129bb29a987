"""Reading and converting units, and noticing where they change."""

from xvae_xr.domain.units.conversion import (
    convert,
    factor,
    involves_temperature,
    is_unit,
    temperature_scale,
)
from xvae_xr.domain.units.reading import (
    converted,
    is_absolute,
    is_amount,
    is_anomaly,
    is_concentration,
    is_sea,
    is_temperature,
    is_thermal,
    symbol,
    times,
)

__all__ = [
    "convert",
    "converted",
    "factor",
    "involves_temperature",
    "is_absolute",
    "is_amount",
    "is_anomaly",
    "is_concentration",
    "is_sea",
    "is_temperature",
    "is_thermal",
    "is_unit",
    "symbol",
    "temperature_scale",
    "times",
]
