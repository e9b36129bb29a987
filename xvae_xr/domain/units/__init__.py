"""Reading and converting units, and noticing where they change."""

from xvae_xr.domain.units.reading import (
    convert,
    converted,
    factor,
    is_absolute,
    is_amount,
    is_anomaly,
    is_sea,
    is_temperature,
    is_thermal,
    is_unit,
    symbol,
    temperature_scale,
)

__all__ = [
    "convert", "converted", "factor", "is_absolute", "is_amount", "is_anomaly",
    "is_sea", "is_temperature", "is_thermal",
    "is_unit", "symbol", "temperature_scale",
]  # fmt: skip
