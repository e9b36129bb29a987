"""The `.xvae` accessor."""

from os import PathLike
from typing import TYPE_CHECKING, Any

import xarray as xr

from xvae_xr.diagnostics import dependence
from xvae_xr.domain.field import Field
from xvae_xr.margins import extremes, maxima, seasonal
from xvae_xr.risk import exceedance, return_levels, trend

if TYPE_CHECKING:
    from xvae_xr.emulator import Emulator


@xr.register_dataset_accessor("xvae")
@xr.register_dataarray_accessor("xvae")
class XvaeAccessor:
    """Spatial extremes on a Dataset or DataArray, as `.xvae`.

    On a Dataset, `variable` names the field. Without it the only field over time and space
    is taken, or else the only SST field. Dask in gives dask out; only `fit` and the plots
    compute. Distances and areas are km and km² on the sphere for latitude and longitude,
    and in the coordinates' own units for `x` and `y`.
    """

    def __init__(self, source: xr.Dataset | xr.DataArray) -> None:
        self._source = source

    def deseasonalize(
        self,
        *,
        radius: float = 30.0,
        splines: int = 12,
        trend: bool = True,
        variable: str | None = None,
    ) -> xr.Dataset:
        """Split a series into `baseline`, `spread` and `anomaly` = (value − baseline) / spread.

        Args:
            radius: Each cell is fitted to all cells nearer than this; 0 fits it alone.
            splines: Cyclic cubic splines in the phase of the year.
            trend: Whether baseline and log spread each have a straight-line trend.
            variable: The field, on a Dataset.
        """
        return seasonal.deseasonalize(
            self._field(variable), radius=radius, splines=splines, trend=trend
        )

    def block_maxima(
        self, freq: str = "MS", *, min_coverage: float = 0.8, variable: str | None = None
    ) -> xr.DataArray:
        """The maximum of each calendar block.

        Args:
            freq: A resampling frequency, such as "MS", "QS-DEC" or "YS".
            min_coverage: A block with less than this share of its steps is NaN.
            variable: The field, on a Dataset.
        """
        return maxima.block_maxima(self._field(variable), freq, min_coverage=min_coverage)

    def fit_gev(
        self,
        *,
        method: str = "mle",
        harmonics: int = 0,
        covariates: Any = None,
        variable: str | None = None,
    ) -> xr.Dataset:
        """Fit F(x) = exp{−[1 + ξ(x − μ)/σ]^(−1/ξ)} to the maxima of every cell.

        The result holds `location`, `scale` and `shape` (ξ, minus SciPy's `c`), each with a
        standard error `_se`, then `log_likelihood` and `status`. With harmonics or covariates,
        location and scale run over time, and `location_coefficient` and
        `log_scale_coefficient` run over `term`.

        Args:
            method: "mle", or "lmoments" with jackknife standard errors.
            harmonics: Annual harmonics in location and log scale.
            covariates: "time", or a Dataset over time, for location and log scale.
            variable: The field, on a Dataset.
        """
        return extremes.fit_gev(
            self._field(variable), method=method, harmonics=harmonics, covariates=covariates
        )

    def goodness_of_fit(
        self,
        distribution: str = "gev",
        *,
        harmonics: int = 0,
        covariates: Any = None,
        significance: float = 0.05,
        variable: str | None = None,
    ) -> xr.Dataset:
        """Test each cell's maxima by 2 Σ O log(O/E): `statistic`, `dof`, `p_value`, `rejected`.

        Cells with too few maxima for one degree of freedom (25 for the GEV) are NaN.

        Args:
            distribution: "gev", or "nct" for a non-central t with location and scale.
            harmonics: As in `fit_gev`.
            covariates: As in `fit_gev`.
            significance: The false discovery rate that `rejected` holds over the map.
            variable: The field, on a Dataset.
        """
        return extremes.goodness_of_fit(
            self._field(variable),
            distribution,
            harmonics=harmonics,
            covariates=covariates,
            significance=significance,
        )

    def return_level(
        self,
        period: Any,
        *,
        level: float = 0.95,
        harmonics: int = 0,
        covariates: Any = None,
        at: Any = None,
        variable: str | None = None,
    ) -> xr.Dataset:
        """The level that a year's maximum passes with probability 1/`period`, from a GEV fit.

        Gives `estimate`, `lower` and `upper` (profile likelihood) over `return_period`. The
        input is block maxima, taken as independent; undated ones count as annual, and a
        sub-monthly series is first reduced to annual maxima.

        Args:
            period: Years; one number or several.
            level: Of the interval.
            harmonics: As in `fit_gev`, for monthly maxima with a season.
            covariates: As in `fit_gev`.
            at: Their values by name, such as {"time": 2030}; by default the last step's.
            variable: The field, on a Dataset.
        """
        return return_levels.return_level(
            self._field(variable),
            period,
            level=level,
            harmonics=harmonics,
            covariates=covariates,
            at=at,
        )

    def fit(
        self,
        *,
        kind: str = "auto",
        knots: Any = None,
        radius: Any = None,
        covariates: Any = "auto",
        noise: str = "auto",
        preset: str | None = None,
        seed: int = 0,
        device: str = "auto",
        progress: bool = True,
        harmonics: int | None = None,
        margin_covariates: Any = None,
        neighbourhood: float = 30.0,
        splines: int = 12,
        trend: bool = True,
        min_coverage: float = 0.8,
        max_steps: int | None = None,
        checkpoint: str | PathLike[str] | None = None,
        variable: str | None = None,
    ) -> "Emulator":
        """Fit the margins and train the XVAE.

        An interrupt during training returns the best model so far, marked as not converged.

        Args:
            kind: "series" (dated values, monthly or finer: deseasonalised and reduced to
                monthly maxima), "maxima" (block maxima or other replicates), "uniform" (on the
                copula scale) or "model" (positive, on the max-id model's own scale). "auto"
                picks one of the first two.
            knots: None to choose from the data, a count, or fixed positions: a mapping of
                coordinates, or an (n, 2) array of (x, y) or (lon, lat).
            radius: A fixed basis radius, for all knots or for each. None learns them.
            covariates: What drives α and γ: "time", None or a Dataset over time. "auto" is
                time for a series and None otherwise.
            noise: "white" is the paper's. "correlated" fits a smooth noise to the residuals,
                and "auto" does so only if they call for it.
            preset: "paper" for the paper's networks, optimiser, noise and margins.
            seed: For knots, training and calibration.
            device: A torch device; "auto" takes a GPU if there is one.
            progress: Whether to show progress bars.
            harmonics: In the GEV. By default two for ten years of months, one for six.
            margin_covariates: "time" or a Dataset over time, for the GEV's location and scale.
            neighbourhood: The `radius` of `deseasonalize`.
            splines: As in `deseasonalize`.
            trend: As in `deseasonalize`.
            min_coverage: As in `block_maxima`.
            max_steps: Training stops here at the latest; 2,000 by default.
            checkpoint: A file that keeps the maxima and the training state. The same call
                then goes on from it, without reading the archive again.
            variable: The field, on a Dataset.
        """
        from xvae_xr import pipeline

        return pipeline.fit(
            self._field(variable), kind=kind, knots=knots, radius=radius, covariates=covariates,
            noise=noise, preset=preset, seed=seed, device=device, progress=progress,
            harmonics=harmonics, margin_covariates=margin_covariates, neighbourhood=neighbourhood,
            splines=splines, trend=trend, min_coverage=min_coverage, max_steps=max_steps,
            checkpoint=checkpoint,
        )  # fmt: skip

    def chi(self, reference: Any, u: Any = 0.85, *, variable: str | None = None) -> xr.DataArray:
        """The map of χ(u) = P(site's rank > u | reference's rank > u), pooling members and time.

        Args:
            reference: A point such as {"lat": -40, "lon": 150}; the nearest site is used.
            u: One level, or several along `u`.
            variable: The field, on a Dataset.
        """
        return dependence.chi(self._field(variable), reference, u)

    def chi_by_distance(
        self,
        distance: Any,
        u: Any,
        *,
        tolerance: float = 0.2,
        band: str = "bootstrap",
        level: float = 0.95,
        seed: int = 0,
        variable: str | None = None,
    ) -> xr.Dataset:
        """χ(u) over the pairs of sites at each distance: `estimate`, `lower`, `upper`.

        Args:
            distance: One or several.
            u: One level or several.
            tolerance: Pairs count within this share of the distance.
            band: "bootstrap" resamples years, or else replicates. "binomial" is the paper's
                band, which takes pairs as independent and is far too narrow.
            level: Of the band.
            seed: For the resampling.
            variable: The field, on a Dataset.
        """
        return dependence.chi_by_distance(
            self._field(variable),
            distance,
            u,
            tolerance=tolerance,
            band=band,
            level=level,
            seed=seed,
        )

    def are(
        self,
        reference: Any,
        u: Any,
        *,
        weights: Any = None,
        level: float = 0.95,
        seed: int = 0,
        variable: str | None = None,
    ) -> xr.Dataset:
        """The averaged radius of exceedances, √(Σ area × χ(u) / π): `estimate`, `lower`, `upper`.

        Args:
            reference: As in `chi`.
            u: One level or several.
            weights: Each site's area. Bare stations default to equal shares of their hull.
            level: Of the band, which resamples years, or else replicates.
            seed: For the resampling.
            variable: The field, on a Dataset.
        """
        return dependence.are(
            self._field(variable), reference, u, weights=weights, level=level, seed=seed
        )

    def extremal_coefficient(
        self,
        distance: Any,
        *,
        tolerance: float = 0.2,
        level: float = 0.95,
        seed: int = 0,
        variable: str | None = None,
    ) -> xr.Dataset:
        """θ from the F-madogram, from 1 (identical) to 2 (independent), with a band.

        The arguments and the result are as in `chi_by_distance`.
        """
        return dependence.extremal_coefficient(
            self._field(variable), distance, tolerance=tolerance, level=level, seed=seed
        )

    def exceedance_area(
        self,
        threshold: Any,
        *,
        regions: Any = None,
        weights: Any = None,
        variable: str | None = None,
    ) -> xr.DataArray:
        """The area above a threshold, for each member, time and region.

        Args:
            threshold: A number, a list of numbers, or a map.
            regions: A mapping of names to regions, one region, or a labelled mask whose every
                label is a region. A region is a box such as {"lat": (-41, -37)}, a boolean
                mask or a shapely polygon. None is the whole domain.
            weights: Each site's area, for layouts that have none.
            variable: The field, on a Dataset.
        """
        return exceedance.exceedance_area(
            self._field(variable), threshold, regions=regions, weights=weights
        )

    def threshold_for_area(
        self, area: Any, *, regions: Any = None, weights: Any = None, variable: str | None = None
    ) -> xr.DataArray:
        """The highest level that this much area reaches; NaN where a region is smaller.

        `area` is one number or several; the rest is as in `exceedance_area`.
        """
        return exceedance.threshold_for_area(
            self._field(variable), area, regions=regions, weights=weights
        )

    def exceedance_probability(
        self, threshold: Any, *, variable: str | None = None
    ) -> xr.DataArray:
        """The map of the share of members, or else of steps, above a number or a map."""
        return exceedance.exceedance_probability(self._field(variable), threshold)

    def trend(self, *, level: float = 0.95, variable: str | None = None) -> xr.Dataset:
        """The straight-line trend per year: `estimate`, `lower`, `upper`.

        Members are averaged first, each calendar month has its own intercept, and the
        interval allows for autocorrelation.
        """
        return trend.trend(self._field(variable), level=level)

    def plot_map(
        self,
        *,
        ax: Any = None,
        projection: Any = None,
        col: str | None = None,
        row: str | None = None,
        col_wrap: int | None = None,
        censor: float | None = None,
        title: str | None = None,
        variable: str | None = None,
        **style: Any,
    ) -> Any:
        """Draw a map, and return its artist, or an xarray `FacetGrid` for several.

        Args:
            ax: Axes to draw in.
            projection: A cartopy projection for new axes.
            col: A dimension to lay out in columns; by default any that is left over.
            row: A dimension to lay out in rows.
            col_wrap: Panels to a row.
            censor: Colour only the values above this.
            title: In place of the coordinates' values.
            variable: The field, on a Dataset.
            **style: `cmap`, `vmin`, `vmax`, `norm`, `robust`, `figsize`, `add_colorbar`,
                `cbar_kwargs`, or options for matplotlib's artist.
        """
        from xvae_xr.plot.maps import plot_map

        return plot_map(
            self._field(variable), ax=ax, projection=projection, col=col, row=row,
            col_wrap=col_wrap, censor=censor, title=title, **style,
        )  # fmt: skip

    def plot_density(self, *, ax: Any = None, variable: str | None = None) -> Any:
        """Draw the density of a statistic, such as an area, by region, and return the axes."""
        from xvae_xr.plot.curves import plot_density

        return plot_density(self._field(variable), ax)

    def plot_band(self, x: str | None = None, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw curves with bands against the dimension `x`, and return the axes.

        A Dataset of `estimate`, `lower` and `upper` is drawn as it is. An ensemble's
        statistic, such as a threshold against `area` or `time`, is drawn as its median and
        its central share `level` of members. Other dimensions give a curve each.
        """
        from xvae_xr.plot.curves import plot_band

        return plot_band(self._source, x, level, ax)

    def _field(self, variable: str | None) -> Field:
        return Field.of(self._source, variable)
