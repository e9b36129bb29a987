"""The law of each day's anomaly, through the seasons."""
