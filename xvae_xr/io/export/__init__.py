"""Writing results for other programs: GeoTIFF, CSV and event sets."""
