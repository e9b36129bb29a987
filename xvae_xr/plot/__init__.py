"""Drawing what the other layers compute. Only this package imports matplotlib and cartopy."""
