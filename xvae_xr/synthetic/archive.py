"""A lazy archive of synthetic daily sea-surface temperature."""

import numpy as np
import xarray as xr
from scipy.special import stdtr

from xvae_xr._util import Array, checks
from xvae_xr._util.scores import uniform_to_gumbel
from xvae_xr.domain import Grid, Sites, Timeline, axis, with_history
from xvae_xr.domain.generated import Source, generated
from xvae_xr.domain.space.grid import load
from xvae_xr.margins.laws.gev import Parameters

_SCALES = {600.0: 0.45, 150.0: 0.35, 55.0: 0.17, 25.0: 0.03}  # km: share of the variance
_WAVES = 160  # random Fourier features for each scale
_MEMORY = np.array([1.0, 0.55, 0.3, 0.15])  # weights of this and earlier months' weather
_DOF = 12  # of the Student-t copula, which keeps some dependence in the tail
_GEV = {"location": 0.5, "scale": 0.9, "shape": -0.2}
_CELLS_AT_ONCE = 4096


def sst(
    mask: xr.DataArray | None = None,
    *,
    years: int = 20,
    start: int = 1996,
    gev: xr.Dataset | None = None,
    calendar: str = "standard",
    seed: int = 0,
) -> xr.Dataset:
    """Make daily `sst` in °C, with a season, a warming trend, eddies and basin-wide events.

    Nothing is computed until it is asked for, and then a year at a time.

    Args:
        mask: True at sea, on any grid with latitude and longitude. By default a small
            quarter-degree sea with a coast and an island.
        years: Length of the record.
        start: Its first year.
        gev: Maps of `location`, `scale` and `shape` for the monthly maxima of the anomaly.
            Its valid cells serve as the mask if none is given.
        calendar: Any CF calendar.
        seed: The same seed gives the same archive.

    References:
        Rahimi and Recht (2007), Random features for large-scale kernel machines, for the eddies.

    Examples:
        >>> xvae_xr.synthetic.sst(years=2, calendar="360_day").sst.shape
        (720, 20, 24)
    """
    if mask is None:
        mask = _small_sea() if gev is None else gev["location"].notnull()
    grid = Grid.of(mask)
    if not grid.geographic:
        raise ValueError("`mask` needs latitude and longitude")
    sites = Sites(grid, np.flatnonzero(np.nan_to_num(grid.flat(load(mask)))))
    law = [np.full(len(sites), default) for default in _GEV.values()]
    if gev is not None:
        maps = (grid.flat(load(grid.conform(gev[name], "`gev`"))) for name in _GEV)
        law = [values[sites.cells].astype(float) for values in maps]
    first = checks.whole("start", start, 1, 9998)
    end = first + checks.whole("years", years, 1, 9999 - first)
    dates = xr.date_range(
        f"{first:04d}-01-01", f"{end:04d}-01-01", calendar=calendar, inclusive="left"
    )
    timeline = Timeline.of("time", dates.values)
    sea = _Sea(sites, law, timeline, checks.whole("seed", seed, 0))
    days = tuple(np.bincount(timeline.months // 12 - first).tolist())
    values = generated(
        _year, [Source.of(sea)], (days,), tuple((n,) for n in grid.shape), "synthetic-sst"
    )
    field = grid.label(values, timeline.labels).assign_attrs(
        long_name="synthetic sea surface temperature",
        units="degC",
        standard_name="sea_surface_temperature",
    )
    return with_history(xr.Dataset({"sst": field}), {}, "synthetic.sst", years=years, seed=seed)


def _small_sea() -> xr.DataArray:
    """Return the default mask: a quarter-degree sea east of Tasmania, with an invented shore."""
    lat = axis("lat", np.arange(-43.875, -39, 0.25), units="degrees_north")
    lon = axis("lon", np.arange(148.125, 154, 0.25), units="degrees_east")
    island = (lat + 42.5) ** 2 + (lon - 152.2) ** 2 < 0.15
    coast = lon < 148.3 + 0.25 * (lat + 42).clip(min=0) ** 2
    return ~(island | coast)


class _Sea:
    """A synthetic sea, whose monthly maxima come from random waves on the sphere."""

    def __init__(self, sites: Sites, law: list[Array], timeline: Timeline, seed: int) -> None:
        self.cells = sites.cells
        self.points = sites.points
        self.size = sites.grid.size
        self.latitude = sites.grid.xy[sites.cells, 1]
        self.law = Parameters(*law)
        self.seed = seed
        self.months = timeline.months
        self.years = timeline.years

    def weather(self, months: Array) -> tuple[Array, Array]:
        """Draw the (month, site) maximum anomalies, and the phases in the month at which they fall.

        The maxima have GEV margins and a Student-t copula. Each month has its own random stream, so
        any span of months can be drawn alone.
        """
        rng = np.random.default_rng([self.seed, 0])
        waves = np.hstack([rng.standard_normal((3, _WAVES)) / scale for scale in _SCALES])
        amplitude = np.tile(np.repeat(np.sqrt(np.array([*_SCALES.values()]) / _WAVES), _WAVES), 2)
        lags = len(_MEMORY) - 1
        streams = [
            np.random.default_rng([self.seed, 1, month])
            for month in range(months[0] - lags, months[-1] + 1)
        ]
        shocks = np.array([stream.standard_normal((2, len(amplitude))) for stream in streams])
        divisor = np.sqrt([stream.chisquare(_DOF) / _DOF for stream in streams])[lags:, None]
        level = sum(w * shocks[lags - lag : len(shocks) - lag, 0] for lag, w in enumerate(_MEMORY))
        # Only the longest waves set the timing.
        timing = shocks[lags:, 1] * (np.arange(len(amplitude)) % waves.shape[1] < _WAVES)
        weights = np.vstack([level / np.linalg.norm(_MEMORY), 2 * timing]) * amplitude
        weights = weights.astype(np.float32)
        parts = []
        for start in range(0, len(self.points), _CELLS_AT_ONCE):
            phase = (self.points[start : start + _CELLS_AT_ONCE] @ waves).astype(np.float32)
            parts.append(weights @ np.hstack([np.cos(phase), np.sin(phase)]).T)
        normal, peak = np.split(np.hstack(parts), 2)
        return self.law.value(uniform_to_gumbel(stdtr(_DOF, normal / divisor))), peak


def _year(sea: _Sea, days: range) -> Array:
    """Compute one year's (day, cell) temperatures, with NaN on land.

    Each is the sum of a mean by latitude, a season, a warming, and an anomaly that falls away on
    both sides of the month's maximum.
    """
    months = sea.months[days]
    years = sea.years[days]
    distinct = np.unique(months)
    temperatures = np.full((len(months), sea.size), np.nan, np.float32)
    sine = np.sin(np.radians(sea.latitude))
    for month, maximum, peak in zip(distinct, *sea.weather(distinct), strict=True):
        rows = np.flatnonzero(months == month)[:, None]
        when = years[rows]
        fall = 1 - np.cos(np.linspace(0, 2 * np.pi, len(rows), dtype=np.float32)[:, None] - peak)
        noise = np.random.default_rng([sea.seed, 2, month]).random(fall.shape, np.float32)
        anomaly = maximum - fall * (0.6 + 0.1 * noise)
        season = 5 * sine * np.cos(2 * np.pi * (when - 0.62))
        values = 30 - 32 * sine**2 + season + 0.025 * (when - sea.years[0]) + 0.7 * anomaly
        temperatures[rows, sea.cells] = np.round(values, 2)
    return temperatures
