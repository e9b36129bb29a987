"""The `.xvae` accessor."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import pandas as pd
import xarray as xr

from xvae_xr._util import checks
from xvae_xr.diagnostics import dependence
from xvae_xr.domain import Field
from xvae_xr.domain.arguments import (
    Bounds,
    CovariateValues,
    Data,
    Drivers,
    FilePath,
    Indices,
    Knots,
    Numbers,
    Period,
    Point,
    Regions,
    Statistic,
    Tails,
    Threshold,
    Times,
    Trend,
)
from xvae_xr.domain.values import HUGE
from xvae_xr.emulator import Emulator
from xvae_xr.heatwaves import climatology as normals
from xvae_xr.heatwaves import coral, tracking
from xvae_xr.heatwaves.events import Events
from xvae_xr.heatwaves.spells import spells
from xvae_xr.io.export.event_set import write_event_set
from xvae_xr.io.export.geotiff import write_geotiff
from xvae_xr.margins.gev import labelled as gev
from xvae_xr.margins.maxima import labelled as maxima
from xvae_xr.margins.options import MarginOptions
from xvae_xr.margins.seasonal import anomalies
from xvae_xr.risk import calibration, exceedance, hotspots, return_levels, trend
from xvae_xr.risk.tails import oriented, signed

if TYPE_CHECKING:
    from cartopy.crs import Projection
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from xvae_xr.plot.maps import Drawn


@xr.register_dataset_accessor("xvae")
@xr.register_dataarray_accessor("xvae")
class XvaeAccessor:
    """Spatial extremes on a Dataset or DataArray, as `.xvae`.

    On a Dataset, `variable` names the field. Without it the only field over time and space
    is taken, or else the only SST field. Dask in gives dask out; only fits, tables and plots
    compute. Distances and areas are km and km² on the sphere for latitude and longitude,
    and in the coordinates' own units for `x` and `y`.

    In the examples, `ds` is twelve years from `xvae_xr.synthetic.sst` on 9 × 10 cells, and
    `model` is `ds.xvae.fit()`.
    """

    def __init__(self, source: xr.Dataset | xr.DataArray) -> None:
        self._source = source

    def deseasonalize(
        self,
        *,
        radius: float = 30.0,
        splines: int = 12,
        trend: Trend = True,
        variable: str | None = None,
    ) -> xr.Dataset:
        """Split a series into `baseline`, `spread` and `anomaly` = (value − baseline) / spread.

        Args:
            radius: Each cell shares its season and trend, but not its level or its spread, with
                all cells nearer than this; 0 fits it alone.
            splines: Cyclic cubic splines in the phase of the year.
            trend: Whether baseline and log spread each have a straight-line trend, or indices
                over time to take its place, such as global warming and ENSO. The log spread then
                follows the index that is most like time.
            variable: The field, on a Dataset.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079, on removing seasonality.

        Examples:
            >>> parts = ds.xvae.deseasonalize()
            >>> float(abs(parts.baseline + parts.spread * parts.anomaly - ds.sst).max()) < 1e-4
            True
        """
        return anomalies.deseasonalize(self._field(variable), radius, splines, trend)

    def block_maxima(
        self,
        freq: str = "MS",
        *,
        min_coverage: float = 0.8,
        tail: str = "upper",
        variable: str | None = None,
    ) -> xr.DataArray:
        """Return the maximum of each calendar block.

        Args:
            freq: A resampling frequency, such as "MS", "QS-DEC" or "YS".
            min_coverage: A block with less than this share of its steps is NaN.
            tail: "lower" gives minima.
            variable: The field, on a Dataset.

        References:
            Coles (2001), An Introduction to Statistical Modeling of Extreme Values, chapter 3.

        Examples:
            >>> days = xr.DataArray(np.arange(65.0), {"time": xr.date_range("2001", periods=65)})
            >>> days.xvae.block_maxima().values.tolist()  # five days of March are too few
            [30.0, 58.0, nan]
        """
        extremes = maxima.block_maxima(self._field(variable, tail), freq, min_coverage)
        return signed(extremes, tail)

    def calibrate(
        self, hindcasts: Data, observed: Data | pd.Series, *, variable: str | None = None
    ) -> xr.DataArray:
        """Correct this seasonal forecast's drift and spread by its hindcasts, ready for `given`.

        For each lead and place, the observed monthly mean is regressed on the ensemble mean of the
        hindcasts that start in the same month of other years, and then on the year. The members are
        centred on the prediction, and scaled to the spread of its error. Each keeps its rank, and
        so its course in time and space. An ensemble mean gets a member from each hindcast's errors.

        The result runs over `member` and `time`, with the name and units of `observed`. It stays on
        the forecast's grid, where a cell stands for the mean of the observed places in it.

        Args:
            hindcasts: The same system's past forecasts, by start and lead. They may include this
                one, which is left out. Along a dimension `model`, each loses its own drift.
            observed: The record that the model is fitted to, by day or by month, or its
                `block_maxima` for a model of those. It must cover five hindcasts or more.
            variable: The forecast, on a Dataset.

        References:
            Van Schaeybroeck and Vannitsem (2015), Quarterly Journal of the Royal Meteorological
            Society 141, 807–818, for member-by-member calibration.

        Examples:
            >>> observed = ds.sst[:, 0, 0].resample(time="MS").mean()
            >>> junes = observed[5::12].rename(time="init")
            >>> biases = xr.DataArray([2.9, 3.0, 3.1], dims="member")
            >>> hindcasts = (junes + biases).expand_dims(lead=[0.5])
            >>> calibrated = hindcasts.isel(init=-1).xvae.calibrate(hindcasts, observed)
            >>> bool(abs(calibrated.mean() - junes[-1]) < 0.2)
            True
        """
        return calibration.calibrate(self._source, hindcasts, observed, variable)

    def fit_gev(
        self,
        *,
        method: str = "mle",
        harmonics: int | Literal["auto"] = "auto",
        covariates: Drivers | Literal["auto"] | None = "auto",
        tail: str = "upper",
        variable: str | None = None,
    ) -> xr.Dataset:
        """Fit F(x) = exp{−[1 + ξ(x − μ)/σ]^(−1/ξ)} to the maxima of every cell.

        The result holds `location`, `scale` and `shape` (ξ, minus SciPy's `c`), each with a
        standard error `_se`, then `log_likelihood` and `status`. With harmonics or covariates,
        location and scale run over time, and `location_coefficient` and
        `log_scale_coefficient` run over `term`. Covariates are centred: a slope is per unit of
        its covariate, and the intercept is the value at their means. A shape at its bound of
        −0.99 has no standard errors. Those of dated maxima allow for autocorrelation. The
        attribute `fitted` says what was fitted.

        Args:
            method: "mle", or "lmoments" with jackknife standard errors.
            harmonics: Annual harmonics in location and log scale. "auto" is up to two for blocks
                shorter than a year that show a season. Lazy ones are taken to have one, and
                anomalies none.
            covariates: "time", or a Dataset over time, for location and log scale; or None. With
                "auto", ten years or more get a `trend` where one is evident, which shifts the
                maxima, or a `log_trend` for an amount. Maps are then for the attribute `year`, the
                record's last.
            tail: "lower" for minima. `location` keeps the data's sign, and the values negated
                follow the GEV at minus that location.
            variable: The field, on a Dataset.

        References:
            Coles (2001), An Introduction to Statistical Modeling of Extreme Values, chapters 3 and
            6. Hosking (1990), J. R. Stat. Soc. B 52, 105–124, for L-moments.

        Examples:
            >>> maxima = xr.DataArray(np.random.default_rng(0).gumbel(20, 2, 50_000), dims="year")
            >>> fit = maxima.xvae.fit_gev()
            >>> [round(abs(float(fit[name])), 1) for name in ("location", "scale", "shape")]
            [20.0, 2.0, 0.0]
        """
        fit = gev.fit_gev(self._field(variable, tail), method, harmonics, covariates)
        return signed(fit, tail)

    def goodness_of_fit(
        self,
        distribution: str = "gev",
        *,
        harmonics: int | Literal["auto"] = "auto",
        covariates: Drivers | Literal["auto"] | None = "auto",
        significance: float = 0.05,
        tail: str = "upper",
        variable: str | None = None,
    ) -> xr.Dataset:
        """Test each cell's maxima by 2 Σ O log(O/E): `statistic`, `dof`, `p_value`, `rejected`.

        Cells with too few maxima for one degree of freedom (25 for the GEV) are NaN.

        Args:
            distribution: "gev", or "nct" for a non-central t with location and scale.
            harmonics: As in `fit_gev`.
            covariates: As in `fit_gev`.
            significance: The false discovery rate that `rejected` holds over the map.
            tail: As in `fit_gev`.
            variable: The field, on a Dataset.

        References:
            Chernoff and Lehmann (1954), Ann. Math. Stat. 25, 579–586. Benjamini and Hochberg
            (1995), J. R. Stat. Soc. B 57, 289–300.

        Examples:
            >>> flat = xr.DataArray(np.random.default_rng(0).random(1000), dims="year")
            >>> bool(flat.xvae.goodness_of_fit().rejected)
            True
        """
        return gev.goodness_of_fit(
            self._field(variable, tail), distribution, harmonics, covariates, significance
        )

    def return_level(
        self,
        period: Numbers,
        *,
        level: float = 0.95,
        harmonics: int | Literal["auto"] = "auto",
        covariates: Drivers | Literal["auto"] | None = "auto",
        at: CovariateValues | None = None,
        tail: str = "upper",
        variable: str | None = None,
    ) -> xr.Dataset:
        """Estimate the level that a year's maximum passes with probability 1/`period`, by a GEV.

        Gives `estimate`, `lower` and `upper` (profile likelihood) over `return_period`. The
        input is block maxima, and a cell's year is made of the blocks that it ever has. Undated
        ones count as annual and independent, and a sub-monthly series is first reduced to annual
        maxima. So are twenty years of months or seasons, unless they are `alike` all year and have
        no memory, or harmonics or covariates are given. The
        attributes `fitted` and `year` say what was fitted, and which year the level is for.

        Args:
            period: Years; one number or several.
            level: Of the interval.
            harmonics: As in `fit_gev`, for monthly maxima with a season.
            covariates: As in `fit_gev`.
            at: Their values by name, such as {"time": 2030}; by default the last step's.
            tail: "lower" for the level that a year's minimum falls below.
            variable: The field, on a Dataset.

        References:
            Coles (2001), An Introduction to Statistical Modeling of Extreme Values, section 3.3.

        Examples:
            >>> maxima = xr.DataArray(np.random.default_rng(0).gumbel(size=5000), dims="year")
            >>> found = maxima.xvae.return_level(100).squeeze()
            >>> bool(found.lower < -np.log(-np.log(0.99)) < found.upper)
            True
        """
        levels = return_levels.return_level(
            self._field(variable, tail), period, level, harmonics, covariates, at
        )
        return signed(levels, tail)

    def fit(
        self,
        *,
        kind: str = "auto",
        knots: int | Knots | None = None,
        radius: Numbers | None = None,
        covariates: Drivers | Literal["auto"] | None = "auto",
        noise: str = "auto",
        preset: str | None = None,
        seed: int = 0,
        device: str = "auto",
        progress: bool = True,
        harmonics: int | None = None,
        margin_covariates: Drivers | None = None,
        neighbourhood: float = 30.0,
        splines: int = 12,
        trend: Trend = True,
        min_coverage: float | None = None,
        max_steps: int | None = None,
        checkpoint: FilePath | None = None,
        response: str | Mapping[str, str] = "auto",
        replicates: str | None = None,
        reference: Data | None = None,
        indices: Indices | None = None,
        bounds: Bounds | Mapping[str, Bounds] = "auto",
        tail: Tails = "upper",
        variable: str | Sequence[str] | None = None,
        order: str | Sequence[tuple[str, str]] | None = "auto",
        models: xr.Dataset | Mapping[str, xr.Dataset] | None = None,
        site_covariates: str | Sequence[str] | None = "auto",
    ) -> Emulator:
        """Fit the three stages of a model: the margins, the dependence (the XVAE) and the dynamics.

        An interrupt during training returns the best model so far, marked as not converged.

        Args:
            kind: "series" (dated values, monthly or finer: deseasonalised and reduced to
                monthly maxima), "maxima" (block maxima or other replicates), "daily" (every day
                of a series, for heatwaves), "uniform" (on the copula scale) or "model" (positive,
                on the max-id model's own scale). "auto" picks one of the first two.
            knots: None to choose from the data, a count, or fixed positions: a mapping of
                coordinates, or an (n, 2) array of (x, y) or (lon, lat).
            radius: A fixed basis radius, for all knots or for each. None learns them.
            covariates: What drives α and γ: "time", None or a Dataset over time. "auto" is
                time for a series and None otherwise.
            noise: "white" is the paper's. "correlated" fits a smooth noise to the residuals,
                and "auto" does so only if they call for it.
            preset: "paper" for the paper's networks, optimiser, noise and margins.
            seed: For knots, training and calibration.
            device: A torch device; "auto" takes a CUDA card if there is one that works.
            progress: Whether to show progress bars.
            harmonics: In the GEV. By default two for ten years of months, one for six.
            margin_covariates: "time" or a Dataset over time, for the GEV's location and scale.
            neighbourhood: The `radius` of `deseasonalize`.
            splines: As in `deseasonalize`.
            trend: As in `deseasonalize`. Series become covariates under their names. For maxima
                they drive the sitewise GEV's location and scale, as time does where it has a trend.
            min_coverage: As in `block_maxima`. By default a month needs 80% of its steps, or else
                40% if they are spread over five of its six parts, as clouds leave them.
            max_steps: Training stops here at the latest; 2,000 by default.
            checkpoint: A file that keeps the maxima and the training state. The same call
                then goes on from it, without reading the archive again.
            response: How a trend acts in new events and paths. "shift" moves the mean, "scale"
                multiplies mean and spread by one factor, and "both" moves each freely. "auto" is
                a shift, or a scale for rain, flow and wind, with as much further trend in the
                spread as the data show.
            replicates: The dimension of independent runs over the same dates, which are pooled.
                An index may have it too; paths then follow the first run's unless given another.
            reference: Longer records near the sites, such as a satellite's grid beside a logger,
                in the same form. The predictive margins borrow from them, as far as the steps that
                they share support it, and two years of months or days are then enough.
            indices: Natural swings such as ONI, or a region's mean, as one series over dates or
                several by name. They join the state, so their effect has lags and seasons, and
                paths draw their future unless it is `given`. What forces the climate is `trend`.
            bounds: (low, high), either of which may be None. Values at a bound are censored, and
                none is drawn past it. "auto" takes them from the field's names and units and from
                values that pile up, and the summary says what it took. None sets no bound.
            tail: "upper", or "lower" for minima. Results keep the data's sign.
            variable: The field, on a Dataset. Several, in a list, get one joint model whose results
                are Datasets. `bounds`, `tail` and `response` may then be mappings by their names.
            order: (low, high) pairs of variables that must not cross. "auto" takes those that are
                named as a minimum, mean or maximum of one quantity, such as `tasmin` and `tasmax`.
            models: Climate models' runs of the same variable, each with the series of `trend` under
                its name: a Dataset along `model`, or Datasets by name, on their own grids and
                calendars. Their responses are the prior of the record's. Members are pooled.
            site_covariates: Coordinates of a network's stations, on which the margins are
                regressed, there and between them. "auto" takes the elevation or depth, if any.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079. For `models`, Ribes, Qasmi and Gillett
            (2021), Science Advances 7, eabc0671.

        Examples:
            >>> fitted = ds.isel(lat=slice(3), lon=slice(3)).xvae.fit(knots=3, progress=False)
            >>> dict(fitted.parameters.sizes)
            {'time': 144, 'knot': 3}
        """
        from xvae_xr.fit import pipeline

        checks.one_of("preset", preset, (None, "paper"))
        margins = MarginOptions(
            kind=kind,
            covariates=covariates,
            harmonics=harmonics,
            margin_covariates=margin_covariates,
            neighbourhood=neighbourhood,
            splines=splines,
            trend=trend,
            min_coverage=min_coverage,
            response=response,
            replicates=replicates,
            reference=reference,
            models=models,
            site_covariates=site_covariates,
            indices=indices,
            tail=tail,
            bounds=bounds,
            seed=checks.whole("seed", seed, 0),
            paper=preset == "paper",
        )
        network = pipeline.NetworkOptions(knots, radius, noise, max_steps)
        model = pipeline.check_and_fit(
            self._source, variable, order, margins, network, device, progress, checkpoint
        )
        return Emulator(model)

    def hindcast(
        self,
        *,
        first: int = 18,
        horizon: int = 6,
        stride: int = 3,
        n: int = 1000,
        seed: int = 0,
        progress: bool = True,
        variable: str | None = None,
        **options: object,
    ) -> xr.Dataset:
        """Fit the early years, and judge `project`, `simulate` and simple rivals on later ones.

        Along `source`, the result holds the shares of later values `above_99` and `above_all` of
        the members and in their `central_90`, which are 1%, 1/(n + 1) and 90% for an honest
        ensemble. It also holds the `crps`, a `rank_histogram`, and the `reliability` of levels
        that are stated to be passed with each `probability`.

        The rivals are further values of `source`: a "GEV" of each site and of each region's mean,
        a "Gaussian copula" of the sites' GEVs, and "damped persistence". The `score` along `target`
        is the CRPS of "sites" and of "regions", the variogram score of "pairs", and the absolute
        error of the median outlook for the "next step". It is NaN where a method has no answer.
        `gap` is a score less that of "projected", so it is positive where the model wins. It has
        the standard error `gap_se`, and within ±`gap_95` it is a tie. At most 1,024 sites are
        judged, spread evenly.

        The median outlook from the end of each later month is judged too, beside damped persistence
        along `forecast`. Its `outlook_correlation` and `outlook_rmse`, of the anomalies at all the
        sites together, run over `lead` and `start_month`.

        Args:
            first: Years in the first fit.
            horizon: Years that each fit is judged on.
            stride: Years that each fit has more than the one before.
            n: Members.
            seed: For the fits and the ensembles.
            progress: Whether to show a progress bar.
            variable: The field, on a Dataset.
            **options: Those of `fit`. A `trend` must cover the later years too. A `reference` is
                cut where each fit ends, and `indices` are known as far as each outlook's start.
                With the lower `tail`, ranks count from the top, so "above" means below.

        References:
            Hamill (2001), Mon. Weather Rev. 129, 550–560, on rank histograms; Scheuerer and
            Hamill (2015), Mon. Weather Rev. 143, 1321–1334, on the variogram score.

        Examples:
            >>> found = ds.isel(lat=0, lon=0).xvae.hindcast(first=10, progress=False)
            >>> found.source.values.tolist()
            ['projected', 'simulated', 'GEV', 'Gaussian copula', 'damped persistence']
            >>> found.target.values.tolist(), found.attrs["count"]
            (['sites', 'next step'], 24)
        """
        from xvae_xr.fit.hindcast import hindcast

        if isinstance(variable, list | tuple):
            raise ValueError("a hindcast judges one variable at a time; name one as `variable`")
        return hindcast(
            Field.of(self._source, variable),
            lambda early, given: XvaeAccessor(early).fit(seed=seed, progress=False, **given),
            options,
            first,
            horizon,
            stride,
            n,
            seed,
            progress,
        )

    def chi(
        self,
        reference: Point,
        u: Numbers = 0.85,
        *,
        tail: str = "upper",
        variable: str | None = None,
    ) -> xr.DataArray:
        """Map χ(u) = P(site's rank > u | reference's rank > u), pooling members and time.

        Args:
            reference: A point such as {"lat": -40, "lon": 150}; the nearest site is used.
            u: One level, or several along `u`.
            tail: "lower" for χ between ranks below 1 − u.
            variable: The field, on a Dataset.

        References:
            Coles, Heffernan and Tawn (1999), Extremes 2, 339–365.

        Examples:
            >>> point = {"lat": -42.375, "lon": 149.125}
            >>> float(model.observed("anomaly").xvae.chi(point).sel(point))
            1.0
        """
        return dependence.chi(self._field(variable, tail, math.inf), reference, u)

    def chi_by_distance(
        self,
        distance: Numbers,
        u: Numbers,
        *,
        tolerance: float = 0.2,
        band: str = "bootstrap",
        level: float = 0.95,
        tail: str = "upper",
        variable: str | None = None,
    ) -> xr.Dataset:
        """Estimate χ(u) over the pairs of sites at each distance: `estimate`, `lower`, `upper`.

        Args:
            distance: One or several.
            u: One level or several.
            tolerance: Pairs count within this share of the distance.
            band: "bootstrap" allows for dependence between pairs and between years. "binomial"
                is the paper's band, which takes pairs as independent and is far too narrow.
            level: Of the band.
            tail: As in `chi`.
            variable: The field, on a Dataset.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079, on empirical tail dependence.

        Examples:
            >>> curve = model.observed("anomaly").xvae.chi_by_distance([28, 120], 0.8).estimate
            >>> bool(curve[0] > curve[1] > 0.2)  # independence gives 1 − u
            True
        """
        field = self._field(variable, tail, math.inf)
        dependence.warn_if_few(field, u)
        return dependence.chi_by_distance(field, distance, u, tolerance, band, level)

    def are(
        self,
        reference: Point,
        u: Numbers,
        *,
        weights: Numbers | None = None,
        level: float = 0.95,
        tail: str = "upper",
        variable: str | None = None,
    ) -> xr.Dataset:
        """Estimate the averaged radius of exceedances, √(Σ area × χ(u) / π), with its band.

        Args:
            reference: As in `chi`.
            u: One level or several.
            weights: Each site's area. Bare stations default to equal shares of their hull.
            level: Of the band, as in `chi_by_distance`.
            tail: As in `chi`.
            variable: The field, on a Dataset.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079, on the areal radius of exceedance.

        Examples:
            >>> same = xr.DataArray(np.arange(50.0), dims="time").expand_dims(x=[0, 1], y=[0, 1])
            >>> radius = same.xvae.are({"x": 0, "y": 0}, 0.8).estimate
            >>> round(np.pi * float(radius) ** 2)  # all four cells exceed together
            4
        """
        field = self._field(variable, tail, math.inf)
        dependence.warn_if_few(field, u)
        return dependence.are(field, reference, u, weights, level)

    def extremal_coefficient(
        self,
        distance: Numbers,
        *,
        tolerance: float = 0.2,
        level: float = 0.95,
        variable: str | None = None,
    ) -> xr.Dataset:
        """Estimate θ by the F-madogram, from 1 (identical) to 2 (independent), with a band.

        The arguments and the result are as in `chi_by_distance`.

        References:
            Cooley, Naveau and Poncet (2006), Variograms for spatial max-stable random fields.

        Examples:
            >>> process = xvae_xr.MaxIdProcess([[0, 0]], 9.0, alpha=0.5, gamma=0)  # θ = √2
            >>> fields = process.simulate({"x": [0, 1], "y": [0, 0]}, 5000, seed=0)
            >>> round(float(fields.xvae.extremal_coefficient(1).estimate), 1)
            1.4
        """
        return dependence.extremal_coefficient(
            self._field(variable, huge=math.inf), distance, tolerance, level
        )

    def exceedance_area(
        self,
        threshold: Threshold | Mapping[str, Threshold],
        *,
        regions: Regions | None = None,
        weights: Numbers | None = None,
        tail: Tails = "upper",
        variable: str | None = None,
    ) -> xr.DataArray:
        """Return the area above a threshold, for each member, time and region.

        A cell that is missing in some fields counts there as the nearest cells with data do.

        Args:
            threshold: A number, a list of numbers, or a map. On a Dataset, a mapping with one for
                each variable asks where they all pass theirs at once.
            regions: A mapping of names to regions, one region, a GeoSeries or GeoDataFrame, or a
                labelled mask whose every label is a region.
                A region is a box such as {"lat": (-41, -37)}, a boolean
                mask or a shapely polygon. None is the whole domain.
            weights: Each site's area, for layouts that have none.
            tail: "lower" for the area below. With several variables, it may be a mapping.
            variable: The field, on a Dataset.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079, on hotspots in the Red Sea.

        Examples:
            >>> field = xr.DataArray([[20, 23], [24, 25]], {"y": [0, 10], "x": [0, 10]})
            >>> float(field.xvae.exceedance_area(22))
            300.0
        """
        return exceedance.exceedance_area(
            exceedance.Event.of(self._source, variable, threshold, tail), regions, weights
        )

    def threshold_for_area(
        self,
        area: Numbers,
        *,
        regions: Regions | None = None,
        weights: Numbers | None = None,
        tail: str = "upper",
        variable: str | None = None,
    ) -> xr.DataArray:
        """Return the highest level that this much area reaches; NaN where a region is smaller.

        `area` is one number or several; the rest is as in `exceedance_area`. For the lower `tail`,
        it is the lowest level that the area falls to.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079, on hotspots in the Red Sea.

        Examples:
            >>> field = xr.DataArray([[20, 23], [24, 25]], {"y": [0, 10], "x": [0, 10]})
            >>> float(field.xvae.threshold_for_area(200))
            24.0
        """
        levels = exceedance.threshold_for_area(self._field(variable, tail), area, regions, weights)
        return signed(levels, tail)

    def exceedance_probability(
        self,
        threshold: Threshold | Mapping[str, Threshold],
        *,
        tail: Tails = "upper",
        variable: str | None = None,
    ) -> xr.DataArray:
        """Map the share of members, or else of steps, above a number or a map.

        `threshold` and `tail` are as in `exceedance_area`, so they can name a joint event.

        References:
            Wilks (2019), Statistical Methods in the Atmospheric Sciences, on ensemble forecasts.

        Examples:
            >>> members = xr.DataArray([20, 23, 24, 25], dims="member")
            >>> float(members.xvae.exceedance_probability(23))
            0.5
            >>> both = xr.Dataset({"heat": members, "rain": ("member", [0, 0, 0, 9])})
            >>> hot_and_dry = {"heat": 23, "rain": 1}
            >>> float(both.xvae.exceedance_probability(hot_and_dry, tail={"rain": "lower"}))
            0.25
        """
        return exceedance.exceedance_probability(
            exceedance.Event.of(self._source, variable, threshold, tail)
        )

    def hotspots(
        self,
        threshold: Threshold | Mapping[str, Threshold],
        *,
        confidence: float = 0.95,
        tail: Tails = "upper",
        variable: str | None = None,
    ) -> xr.Dataset:
        """Map each cell's `probability`, and two regions that hold as wholes in a new member.

        With this `confidence`, the cells of `inner` all pass together. With the same, `outer` holds
        every cell that passes. Both are masks, false on land, and each time and threshold has its
        own. The rest is as in `exceedance_probability`. `plot_map` draws both regions.

        References:
            French and Sain (2013), Ann. Appl. Stat. 7, 1421–1449. Bolin and Lindgren (2015),
            J. R. Stat. Soc. B 77, 85–106.

        Examples:
            >>> dims = ["member", "site"]
            >>> apart = xr.DataArray(np.random.default_rng(0).random((99_999, 3)), dims=dims)
            >>> spots = apart.xvae.hotspots(xr.DataArray([0.01, 0.02, 0.04], dims="site"))
            >>> spots.inner.values.tolist()  # each has 95%, but 0.99 × 0.98 × 0.96 is less
            [True, True, False]
        """
        return hotspots.hotspots(
            exceedance.Event.of(self._source, variable, threshold, tail), confidence
        )

    def trend(self, *, level: float = 0.95, variable: str | None = None) -> xr.Dataset:
        """Estimate the straight-line trend per year: `estimate`, `lower`, `upper`.

        Members are averaged first, each calendar month has its own intercept, and the
        interval allows for autocorrelation.

        References:
            Santer and others (2000), J. Geophys. Res. 105, 7337–7356.

        Examples:
            >>> years = xr.DataArray(0.02 * np.arange(30), {"year": np.arange(1990, 2020)})
            >>> round(float(years.xvae.trend().estimate), 3)
            0.02
        """
        return trend.trend(self._field(variable), level)

    def climatology(
        self,
        baseline: Period | None = None,
        *,
        percentile: float = 90,
        window: int = 11,
        smoothing: int = 31,
        variable: str | None = None,
    ) -> xr.Dataset:
        """Return the normal that heatwaves are judged by: `seasonal`, `threshold` and `mmm`.

        `seasonal` and `threshold` are the mean and the percentile of the values around each
        `dayofyear`, which runs from 1 to 366 with 1 March always 61. `mmm` is the mean of the
        warmest calendar month.

        Args:
            baseline: A first and a last date, such as ("1982", "2011"); None is the whole record.
            percentile: 10 for cold spells.
            window: The days pooled around each day of the year.
            smoothing: The days of a running mean over the result; 1 for none.
            variable: The field, on a Dataset.

        References:
            Hobday and others (2016), Prog. Oceanogr. 141, 227–238.

        Examples:
            >>> time = xr.date_range("1981", "2010-12-31")
            >>> days = xr.DataArray(np.arange(len(time)) % 2, {"time": time})
            >>> normal = days.xvae.climatology(("1981", "2010")).sel(dayofyear=61)
            >>> round(float(normal.seasonal), 2), float(normal.threshold)
            (0.5, 1.0)
        """
        return normals.climatology(self._field(variable), baseline, percentile, window, smoothing)

    def heatwaves(
        self,
        climatology: xr.Dataset | None = None,
        *,
        min_duration: int = 5,
        max_gap: int = 2,
        max_fill: int = 5,
        cold: bool = False,
        variable: str | None = None,
    ) -> xr.Dataset:
        """Say whether each day is in an `event`, and give its `intensity` and its `category`.

        Intensity is the value less the seasonal mean. Within an event the category is
        ⌊1 + (value − threshold) / (threshold − seasonal)⌋, from 0 to 4, and elsewhere it is 0.

        Args:
            climatology: From `climatology`. None takes the field's own, but not an ensemble's.
            min_duration: Days in a row beyond the threshold that make an event.
            max_gap: Events this many days apart or fewer are then joined.
            max_fill: Gaps of up to this many missing days are first interpolated. marineHeatWaves
                and heatwaveR fill none by default, which 0 matches.
            cold: Cold spells, below a low percentile. Their intensities are negative.
            variable: The field, on a Dataset.

        References:
            Hobday and others (2016), Prog. Oceanogr. 141, 227–238, and (2018), Oceanography 31,
            162–173.

        Examples:
            >>> found = ds.xvae.heatwaves(ds.xvae.climatology())
            >>> bool(0.03 < found.event.isel(lat=0, lon=0).mean() < 0.12)
            True
        """
        events = self._events(variable, climatology, min_duration, max_gap, max_fill, cold)
        return events.by_day()

    def heatwave_summary(
        self,
        climatology: xr.Dataset | None = None,
        freq: str = "YS",
        *,
        min_duration: int = 5,
        max_gap: int = 2,
        max_fill: int = 5,
        cold: bool = False,
        variable: str | None = None,
    ) -> xr.Dataset:
        """Events by calendar block of `freq`, such as "YS-JUL"; the rest is as in `heatwaves`.

        `count` is of the events that start in a block. `days`, `longest`, `max_intensity`,
        `cumulative_intensity` and `category` are of the event days that lie in it. `missing`
        counts its days without data, and a block with none at all is NaN.

        References:
            Oliver and others (2018), Nat. Commun. 9, 1324.

        Examples:
            >>> days = ds.xvae.heatwave_summary().days.sum()
            >>> bool(days == ds.xvae.heatwaves().event.sum())
            True
        """
        events = self._events(variable, climatology, min_duration, max_gap, max_fill, cold)
        return events.by_block(freq)

    def heatwave_events(
        self,
        climatology: xr.Dataset | None = None,
        *,
        min_duration: int = 5,
        max_gap: int = 2,
        max_fill: int = 5,
        cold: bool = False,
        variable: str | None = None,
    ) -> pd.DataFrame:
        """List the events in a table, computed at once. Arguments are as in `heatwaves`.

        After its place and member come `start`, `peak`, `end`, `duration`, `max_intensity`,
        `mean_intensity`, `cumulative_intensity`, `onset_rate` and `decline_rate` (a day),
        `category`, and the count of its `missing` days.

        References:
            Hobday and others (2016), Prog. Oceanogr. 141, 227–238.

        Examples:
            >>> events = ds.xvae.heatwave_events()
            >>> list(events.columns[:4]), int(events.duration.min())
            (['lat', 'lon', 'start', 'peak'], 5)
        """
        events = self._events(variable, climatology, min_duration, max_gap, max_fill, cold)
        return events.table()

    def track(
        self,
        climatology: xr.Dataset | None = None,
        *,
        min_area: float | None = None,
        min_duration: int = 5,
        max_gap: int = 2,
        max_fill: int = 5,
        cold: bool = False,
        variable: str | None = None,
    ) -> xr.Dataset:
        """Follow heatwaves as objects in space and time. Other arguments are as in `heatwaves`.

        Cells in a heatwave belong to one object if they share an edge on one day, also across the
        date line or a fold, or are the same cell on consecutive days. Parts that split or merge are
        one object. `label` numbers them from 1, in order of appearance, and is 0 elsewhere.

        By `object`, the result holds `start`, `end`, `duration`, `max_area`, and `severity`: the
        size of the anomaly, summed over area and days. By `object` and time, it holds the `area`
        and its centre, `centre_lat` and `centre_lon`. Each member of an ensemble numbers its own
        objects, and those that it lacks have a `duration` of 0.

        The field is read once at the call, chunk by chunk, to count the objects. `label`, `area`
        and the centres stay lazy.

        Args:
            climatology: As in `heatwaves`.
            min_area: Objects that never cover this much, in km², are left out.
            min_duration: Of each cell's heatwaves.
            max_gap: Likewise.
            max_fill: Likewise.
            cold: Whether to follow cold spells.
            variable: The field, on a Dataset.

        References:
            Sun and others (2023), Prog. Oceanogr. 211, 102947.

        Examples:
            >>> found = ds.xvae.track(min_area=20_000)
            >>> worst = found.sel(object=found.severity.idxmax())
            >>> int((found.label == worst.object).any(["lat", "lon"]).sum()) == int(worst.duration)
            True
        """
        events = self._events(variable, climatology, min_duration, max_gap, max_fill, cold)
        return tracking.track(events, min_area)

    def spells(
        self,
        above: Threshold | None = None,
        below: Threshold | None = None,
        min_duration: int = 1,
        freq: str | None = None,
        *,
        max_fill: int = 5,
        variable: str | None = None,
    ) -> xr.Dataset:
        """Sum up the runs of at least `min_duration` days strictly beyond a threshold.

        The result holds their `count`, their `days`, the `longest`, and their `excess` over the
        threshold, summed over those days. All are 0 where there is no spell, and NaN where there
        are no data. Shorter steps become daily means or totals, and longer ones, such as months,
        are counted in place of days.

        Args:
            above: A number, a list, a map, a text such as "27 degC", or values over `dayofyear`.
            below: Likewise, in place of `above`.
            min_duration: In days.
            freq: Calendar blocks, such as "YS-JUL"; None is all the time. A spell is judged whole
                and counted where it starts, and each block has its own days of it.
            max_fill: In gaps of up to this many missing days, the days are taken from a like
                stretch nearby. A longer gap ends a spell.
            variable: The field, on a Dataset.

        References:
            Zhang and others (2011), WIREs Clim. Change 2, 851–870, on indices of duration.

        Examples:
            >>> time = xr.date_range("2001", periods=7)
            >>> days = xr.DataArray([19.0, 20, 17, 19, 19, 21, 18], {"time": time})
            >>> [float(x) for x in days.xvae.spells(above=18, min_duration=2).values()]
            [2.0, 5.0, 3.0, 8.0]
        """
        return spells(self._field(variable), above, below, min_duration, max_fill, freq)

    def degree_heating_weeks(
        self, mmm: float | str | xr.DataArray, *, variable: str | None = None
    ) -> xr.Dataset:
        """Coral heat stress in °C, whatever the field's units: `hotspot`, `dhw` and alerts.

        A HotSpot is the value less `mmm`, if positive. `dhw` is the sum of those of 1 °C or more
        over the last 84 days, divided by 7, and so is NaN for the first 83. `alert` is 0 with no
        HotSpot, 1 under 1 °C, and otherwise 2, plus one for each 4 °C weeks up to 20.
        `alert_7day` is the highest of the last seven days, which NOAA's maps show.

        Args:
            mmm: The warmest month's mean, as a number or a map: `climatology().mmm`, or NOAA's.
            variable: The field, on a Dataset.

        References:
            Skirving and others (2020), Remote Sens. 12, 3856.

        Examples:
            >>> days = xr.DataArray(np.full(84, 30.0), {"time": xr.date_range("2001", periods=84)})
            >>> last = days.xvae.degree_heating_weeks(29).isel(time=-1)
            >>> float(last.dhw), int(last.alert)
            (12.0, 5)
        """
        return coral.degree_heating_weeks(self._field(variable), mmm)

    def to_geotiff(
        self,
        path: FilePath,
        *,
        crs: str | int | None = None,
        overwrite: bool = False,
        variable: str | None = None,
    ) -> None:
        """Write a map on a regular grid as a GeoTIFF, north up. It needs the extra `gis`.

        Further dimensions become bands, which are named by their labels. Longitudes run from −180°
        to 180°, or on past 180° for a region that lies across it.

        Args:
            path: The file.
            crs: The coordinate system of `x` and `y`, such as "EPSG:32755", if the field has no
                `grid_mapping`. Latitude and longitude are taken as WGS 84.
            overwrite: Whether to replace a file.
            variable: The field, on a Dataset.

        References:
            The OGC GeoTIFF standard, version 1.1, as rioxarray writes it.

        Examples:
            >>> import rasterio
            >>> ds.sst.max("time").xvae.to_geotiff("warmest.tif")
            >>> with rasterio.open("warmest.tif") as file:
            ...     tuple(file.bounds)
            (148.0, -43.0, 150.5, -40.75)
        """
        write_geotiff(
            Field.of(self._source, variable), Path(path).expanduser(), crs, overwrite=overwrite
        )

    def to_event_set(
        self,
        path: FilePath,
        *,
        window: str | None = None,
        loss: Statistic | None = None,
        tail: str = "upper",
        overwrite: bool = False,
        variable: str | None = None,
    ) -> None:
        """Write an event for each member and year, in NetCDF for impact models such as CLIMADA.

        The file holds `intensity` over `latitude` and `longitude`, or over the sites. CLIMADA looks
        for events along `time`, so they are numbered there. A footprint is each place's highest
        value. For another, such as the longest spell, first reduce time to a step a year. Each
        event's `frequency` is one over the years of all members. Years run from the first step.

        Args:
            path: The file.
            window: A length such as "3D" or "72h", for an event for each storm or heatwave, with
                its `member` and its first step's `date`. Each year gives its worst window, then the
                worst that overlaps none, and so on. A footprint is then the window's sum for totals
                such as rain, its peak for wind, and otherwise its mean.
            loss: What makes a window the worst: a function of the footprints that sums over places.
                By default it is their mean. A window with no loss, or no rain, is no event.
            tail: "lower" takes each place's lowest value, or the lowest windows.
            overwrite: Whether to replace a file.
            variable: The field, on a Dataset.

        References:
            Aznar-Siguan and Bresch (2019), Geosci. Model Dev. 12, 3085–3097.

        Examples:
            >>> model.project(50, time="2013", seed=0).xvae.to_event_set("events.nc")
            >>> events = xr.load_dataset("events.nc")
            >>> events.intensity.dims, float(events.frequency[0])
            (('time', 'latitude', 'longitude'), 0.02)
        """
        field = Field.of(self._source, variable).screened()
        write_event_set(field, Path(path).expanduser(), window, loss, tail, overwrite)

    def plot_map(
        self,
        *,
        ax: "Axes | None" = None,
        projection: "Projection | None" = None,
        col: str | None = None,
        row: str | None = None,
        col_wrap: int | None = None,
        censor: float | None = None,
        title: str | None = None,
        variable: str | None = None,
        **style: object,
    ) -> "Drawn":
        """Draw a map, and return its artist, or an xarray `FacetGrid` for several.

        The result of `hotspots` is drawn as its two regions, unless `variable` names one map.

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

        References:
            Cartopy's projections, https://cartopy.readthedocs.io.

        Examples:
            >>> ds.sst[45].xvae.plot_map(censor=18.0).axes.get_title()
            '2001-02-15'
        """
        from xvae_xr.plot.maps import plot_map

        options: dict[str, Any] = style
        field = Field.of(self._source if variable else hotspots.as_one_map(self._source), variable)
        return plot_map(
            field, ax=ax, projection=projection, col=col, row=row,
            col_wrap=col_wrap, censor=censor, title=title, **options,
        )  # fmt: skip

    def plot_density(self, *, ax: "Axes | None" = None, variable: str | None = None) -> "Axes":
        """Draw the density of a statistic, such as an area, by region, and return the axes.

        References:
            Scott (1992), Multivariate Density Estimation, for the bandwidth.

        Examples:
            >>> areas = model.simulate(200, time="2010-02", seed=0).xvae.exceedance_area(19.0)
            >>> areas.xvae.plot_density().get_xlabel()
            'Area above 19 °C [km²]'
        """
        from xvae_xr.plot.curves import plot_density

        return plot_density(Field.of(self._source, variable), ax)

    def plot_band(
        self, x: str | None = None, *, level: float = 0.95, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw curves with bands against the dimension `x`, and return the axes.

        A Dataset of `estimate`, `lower` and `upper` is drawn as it is. An ensemble's
        statistic, such as a threshold against `area` or `time`, is drawn as its median and
        its central share `level` of members. Other dimensions give a curve each.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079, on hotspots in the Red Sea.

        Examples:
            >>> new = model.simulate(200, time="2010-02", seed=0)
            >>> new.xvae.threshold_for_area([1e3, 1e4, 2e4]).xvae.plot_band().get_title()
            '2010-02, 95% bands'
        """
        from xvae_xr.plot.curves import plot_band

        return plot_band(self._source, x, level, ax)

    def plot_fan(
        self, observed: xr.DataArray | None = None, *, members: int = 1, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw one series of an ensemble of paths as a fan of its central 50%, 80% and 95%.

        Args:
            observed: A series to draw over it.
            members: How many single paths to draw too.
            ax: Axes to draw in.

        References:
            Britton, Fisher and Whitley (1998), Bank of England Quarterly Bulletin 38, 30–37.

        Examples:
            >>> paths = model.project(200, time=slice("2012-07", "2013-06"), after=ds, seed=0)
            >>> len(paths.isel(lat=0, lon=0).xvae.plot_fan().collections)
            3
        """
        from xvae_xr.plot.forecasts import plot_fan

        return plot_fan(Field.of(self._source), observed, members, ax)

    def plot_heatwaves(
        self,
        climatology: xr.Dataset | None = None,
        *,
        time: Times | None = None,
        ax: "Axes | None" = None,
        min_duration: int = 5,
        max_gap: int = 2,
        max_fill: int = 5,
        cold: bool = False,
        variable: str | None = None,
    ) -> "Axes":
        """Draw one series with its climatology, its threshold and its events by category.

        `time` picks the days to show, and the rest is as in `heatwaves`. For maps, call `plot_map`
        on a `category` or an `alert`.

        References:
            Hobday and others (2018), Oceanography 31, 162–173.

        Examples:
            >>> ds.isel(lat=0, lon=0).xvae.plot_heatwaves(time="2012").get_xlabel()
            'Month'
        """
        from xvae_xr.plot.heatwaves import plot_heatwaves

        events = self._events(variable, climatology, min_duration, max_gap, max_fill, cold)
        return plot_heatwaves(events, time, ax)

    def plot_hindcast(self) -> "Figure":
        """Draw the result of `hindcast` as a rank histogram and a reliability plot.

        References:
            Hamill (2001), Mon. Weather Rev. 129, 550–560.

        Examples:
            >>> found = ds.isel(lat=0, lon=0).xvae.hindcast(first=10, progress=False)
            >>> [ax.get_title() for ax in found.xvae.plot_hindcast().axes]
            ['Rank histogram', 'Reliability']
        """
        from xvae_xr.plot.forecasts import plot_hindcast

        return plot_hindcast(self._source)

    def plot_outlook_skill(self) -> "Figure":
        """Draw the skill of outlooks in the result of `hindcast`, by lead and starting month.

        References:
            Barnston and others (2012), Bull. Amer. Meteor. Soc. 93, 631–651.

        Examples:
            >>> found = ds.isel(lat=0, lon=0).xvae.hindcast(first=10, n=20, progress=False)
            >>> [ax.get_title() for ax in found.xvae.plot_outlook_skill().axes[1:3]]
            ['Outlook', 'Damped persistence']
        """
        from xvae_xr.plot.dynamics import plot_outlook_skill

        return plot_outlook_skill(self._source)

    def plot_risk(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the result of `Emulator.risk`: the return levels and their intervals.

        A few `values` that lie on the curve are marked, with their chances.

        References:
            Coles (2001), An Introduction to Statistical Modeling of Extreme Values, chapter 3.

        Examples:
            >>> def mean(paths):
            ...     return paths.mean(["lat", "lon"]).rename("regional mean")
            >>> model.risk(mean, time="2013-02", n=12_800).xvae.plot_risk().get_ylabel()
            'Regional mean [°C]'
        """
        from xvae_xr.plot.decisions import plot_risk

        return plot_risk(self._source, ax)

    def plot_attribution(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the result of `Emulator.attribute`: value against return period in both climates.

        The result of `synthesize` is drawn as bars, with boxes for the outer ends: the ratios in
        `ax`, or without one the ratios and the changes side by side.

        References:
            Philip and others (2020), Adv. Stat. Clim. Meteorol. Oceanogr. 6, 177–203.

        Examples:
            >>> def mean(paths):
            ...     return paths.mean(["lat", "lon"])
            >>> found = model.attribute(mean, 19.5, time="2012-02", counterfactual={"time": 2001})
            >>> found.xvae.plot_attribution().get_xlabel()
            'Return period [years]'
        """
        from xvae_xr.plot.decisions import plot_attribution

        return plot_attribution(self._source, ax)

    def _field(self, variable: str | None, tail: str = "upper", huge: float = HUGE) -> Field:
        """Return the screened field, negated for the lower `tail`."""
        return oriented(Field.of(self._source, variable).screened(huge).with_names_aside(), tail)

    def _events(self, variable: str | None, *definition: Any) -> Events:
        """Return the field with the `definition` of its heatwaves, as `Events.of` takes that."""
        return Events.of(self._field(variable), *definition)
