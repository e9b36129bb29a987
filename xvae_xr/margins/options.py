"""The options of `fit` that shape the record and its margins."""

from dataclasses import dataclass
from typing import Any

from xvae_xr.margins.seasonal.cycle import trend_indices


@dataclass(frozen=True)
class MarginOptions:
    """One variable's options. `XvaeAccessor.fit` describes those that a user gives."""

    kind: str
    covariates: Any
    harmonics: int | None
    margin_covariates: Any
    neighbourhood: float
    splines: int
    trend: Any
    min_coverage: Any
    response: Any
    replicates: str | None
    reference: Any
    models: Any
    site_covariates: Any
    indices: Any
    tail: Any
    bounds: Any
    seed: int
    paper: bool  # whether months and new events are as the paper has them
    scattered_coverage: float = 1.0  # see `Seasons`
    stride: int = 0  # days between those that the predictive margins read; 0 for the XVAE's days

    @property
    def forcings(self) -> dict[str, Any]:
        """Return the series that replace a straight trend in time, by name."""
        return trend_indices(self.trend)

    def given_series(self, *, with_time: bool = False) -> dict[str, Any]:
        """Return the options that hold series, by name, and `with_time` those that say "time"."""
        options = {
            "covariates": self.covariates,
            "margin_covariates": self.margin_covariates,
            "trend": self.forcings or None,
            "indices": self.indices,
        }
        return {
            name: value
            for name, value in options.items()
            if value is not None and (with_time or not isinstance(value, str))
        }
