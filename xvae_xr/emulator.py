"""The fitted model."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd
import xarray as xr

from xvae_xr._util import checks
from xvae_xr.domain.arguments import (
    CovariateValues,
    Data,
    Fields,
    FilePath,
    Indices,
    Numbers,
    Places,
    Point,
    SiteList,
    Statistic,
    Times,
)
from xvae_xr.io import storage
from xvae_xr.model import ensembles, summary
from xvae_xr.model.request import Request
from xvae_xr.model.results import dynamics_table, parameters, predictive_table
from xvae_xr.model.results.verdicts import verdicts
from xvae_xr.model.stages import Model
from xvae_xr.model.training_fields import TrainingFields, observed
from xvae_xr.model.variables import of_each, together
from xvae_xr.process import MaxIdProcess

if TYPE_CHECKING:
    from xvae_xr.plot.model import ModelPlots


class Emulator:
    """A fitted XVAE with its margins. Made by `.xvae.fit()` or `open_model`.

    Ensembles are lazy float32 DataArrays over (`member`, time, grid). The same seed gives
    the same values for a member and month, whatever else is asked for and whichever
    scheduler runs it; a path depends on its first step too.
    Their `scale` is "data" (the input's units), "anomaly" (standardised
    maxima; the same as "data" unless the input was a series) or "uniform".

    A joint model of several variables gives Datasets in their place. Its other results have each
    variable's name in front, as in `pr_shape`, and `model["pr"]` is that variable's model alone.

    `stages` holds the fitted margins, dependence and dynamics. It is for reading, and its form may
    change between releases.

    In the examples, `ds` is twelve years from `xvae_xr.synthetic.sst` on 9 × 10 cells, and
    `model` is `ds.xvae.fit()`.
    """

    def __init__(self, stages: Model) -> None:
        self.stages = stages

    def __getitem__(self, variable: str) -> "Emulator":
        """Return the model of one of the variables, as if it had been fitted alone."""
        models = {x.record.name: x for x in self.stages.variables}
        if variable not in models:
            raise KeyError(f"the model has no variable {variable!r}; it has {list(models)}")
        return Emulator(models[variable])

    def emulate(
        self,
        n: int = 1,
        *,
        time: Times | None = None,
        sites: Places | pd.DataFrame | None = None,
        data: xr.DataArray | xr.Dataset | None = None,
        covariates: CovariateValues | None = None,
        scale: str = "data",
        seed: int | None = None,
    ) -> Fields:
        """Draw variations on observed months. For the risk of a new month, use `project`.

        Args:
            n: Members.
            time: Selects as `.sel` does, and keeps the dimension. None is every step.
            sites: A table or a Dataset of coordinates, scattered or gridded, at which to predict.
                A grid's margins are interpolated there, and a network's kriged as in `project`.
            data: New months on the model's grid, in the form of the training input. They
                are read and encoded now, without training again. A daily model needs its days here.
            covariates: Their values for `data`, if the model has any but time.
            scale: "data", "anomaly" or "uniform".
            seed: None draws one, and records it in the `history` attribute.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079.

        Examples:
            >>> dict(model.emulate(5, time="2010-02", seed=0).sizes)
            {'member': 5, 'time': 1, 'lat': 9, 'lon': 10}
        """
        request = Request.checked(n, scale, seed)
        return ensembles.emulate(self.stages, request, time, sites, data, covariates)

    def simulate(
        self,
        n: int = 1,
        *,
        time: Times | None = None,
        covariates: CovariateValues | None = None,
        dependence: str = "auto",
        uncertainty: bool = True,
        scale: str = "data",
        seed: int | None = None,
    ) -> Fields:
        """Draw new months, each independent of the others, with the season and trend of `time`.

        Args:
            n: Members.
            time: Dates such as "2016-02" or "2030", a list or a slice of them, in or beyond
                the record; beyond it there is a warning. None is every step of the record.
            covariates: Values by name, each a number or a series over time.
            dependence: "independent" draws latents from the paper's prior, "copula" takes the
                shrunk copula, and "auto" the one with the better score on years left out.
            uncertainty: Each member takes a posterior draw of the `predictive_margins`, as in
                `project`. False takes their estimates. The paper's preset has the sitewise margins.
            scale: "data", "anomaly" or "uniform".
            seed: None draws one, and records it in the `history` attribute.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079, for the independent prior.

        Examples:
            >>> new = model.simulate(4000, time="2010-02", scale="uniform", seed=0)
            >>> round(float(new.xvae.exceedance_probability(0.9).mean()), 1)
            0.1
        """
        request = Request.checked(n, scale, seed)
        request = request if uncertainty else replace(request, draws=0)
        return ensembles.simulate(self.stages, request, time, covariates, dependence)

    def project(
        self,
        n: int = 1,
        *,
        time: Times | None,
        after: Data | None = None,
        sites: SiteList | None = None,
        given: Indices | None = None,
        covariates: CovariateValues | None = None,
        uncertainty: bool = True,
        scale: str = "data",
        seed: int | None = None,
    ) -> Fields:
        """Draw paths through time, with memory and parameter uncertainty. Use these for risk.

        With one seed, more members or a later end extend an ensemble and change none of it.

        Args:
            n: Members.
            time: As in `simulate`. A path runs through every step between the first and the
                last, and gives those that are asked for.
            after: A field in the form of the training input. Members go on from its end, and the
                steps that it covers come back as observed. With None, each member starts from its
                own draw of the climate. Any `indices` are known as far as it goes.
            sites: Places, which alone are drawn: coordinates as for `emulate`, a DataFrame with
                `lat` and `lon`, a GeoDataFrame, or a network's own names. A table's index, or its
                first column of text, names them and their dimension. Each takes the nearest cell
                with data, at the distance `cell_distance`. There is a warning if that is not its
                own cell, and an error if it is over two cells away. A grid of places keeps NaN
                off the data. A network of eight stations or more draws the places between them,
                which need its `site_covariates`. A seed gives other paths for another list.
            given: What is known or supposed, at any dates: a field that is NaN elsewhere or has
                only some of the sites, or a mapping from the variable's and the indices' names to
                their values. They come back as they were, and inform the sites and steps around
                them. With a `member` dimension it is an ensemble forecast, of which each path
                takes one member, numbered in the coordinate `given_member`. A seasonal forecast
                may come as it is published, with one start and its leads. Values that are named as
                anomalies are added to the model's normal, a coarser grid's cell is the mean of the
                sites in it, and a daily model takes monthly means.
            covariates: Values by name, each a number or a series over time, such as a scenario.
                Otherwise a step takes each series as `fit` was given it, even past the record.
            uncertainty: Each member takes one of 256 posterior draws of the `predictive_margins`
                and of the correlation, for its whole path. They are numbered in the coordinate
                `refit`. False keeps the estimates.
            scale: "data", "anomaly", or "uniform" under each member's own margins.
            seed: None draws one, and records it in the `history` attribute.

        References:
            Durbin and Koopman (2002), Biometrika 89, 603–616, for conditioning a path.

        Examples:
            >>> paths = model.project(1000, time=slice("2013-01", "2013-03"), seed=0)
            >>> first, second, _ = paths.isel(lat=0, lon=0).T.values
            >>> bool(np.corrcoef(first, second)[0, 1] > 0.3)
            True
            >>> outlook = model.project(5, time=slice("2012-12", "2013-02"), after=ds)
            >>> bool((outlook[0, 0] == model.observed()[-1]).sum() == ds.sst[0].count())
            True
            >>> warm = 1 + model.observed().isel(time=[-11], lat=0, lon=0)
            >>> around = model.project(200, time=warm.time, given=warm, seed=0)
            >>> bool((around[..., 0, 0] == warm).all()), bool(around[..., 0, 1].std() < 0.3)
            (True, True)
        """
        from xvae_xr.model.paths.projection import project

        request = Request.checked(n, scale, seed)
        return project(
            self.stages, request, time, covariates, bool(uncertainty), after, given, sites
        )

    def risk(
        self,
        statistic: Statistic,
        *,
        time: Times,
        values: Numbers | str | Sequence[str] | None = None,
        periods: Numbers = (2, 5, 10, 20, 50, 100, 200),
        level: float = 0.95,
        n: int | None = None,
        seed: int = 0,
        tail: str | None = None,
        **keywords: object,
    ) -> xr.Dataset:
        """Give the return levels, exceedance probabilities and mean of `statistic(paths)`.

        The result holds `return_level` over `period`, `probability` over `value`, and `mean`. Each
        has `_lower` and `_upper` ends, which hold the uncertainty of the fitted margins and not the
        noise of a finite ensemble. `.xvae.plot_risk()` draws it.

        Args:
            statistic: Reduces paths to one number a member. Further dimensions, such as `region`,
                are kept, and a `time` of one step is dropped. Its own name, `long_name` and
                `units` label the results.
            time: The steps, as in `project`.
            values: `probability` is the chance that the statistic reaches each within `time`.
                They may have units, as in "27 degC".
            periods: Return periods in years. Where `time` has several years, counted from its first
                step, the levels are those of the statistic of each whole year.
            level: Of the intervals.
            n: Members, shared equally between 256 posterior draws, or 64 to 128 if that leaves
                under 200 for each. By default 12,800 to 204,800, by a path's size. It is
                rounded up so that each draw meets every member of a `given` forecast.
            seed: Of the weather.
            tail: "lower" if low values of the statistic are the extreme ones. That is the default
                for a level of a variable whose lower tail was fitted, and not for a count or a
                loss. A model of monthly maxima refuses a question about minima.
            **keywords: Those of `project`, such as `sites`, `after`, `given` and `covariates`.

        References:
            Ochi and Prentice (1984), Biometrika 71, 531–543, for the probit-normal intervals.

        Examples:
            >>> farms = {"lat": [-42.6, -42.1], "lon": [148.4, 149.9]}
            >>> def farms_hit(paths):
            ...     return (paths > 19.5).sum("site")
            >>> found = model.risk(farms_hit, time="2013-02", sites=farms, values=[1, 2], n=12_800)
            >>> one, both = found.probability.values
            >>> bool(np.isclose(one + both, found["mean"])), found.value.long_name
            (True, 'farms hit')
        """
        from xvae_xr.model.decisions import risk

        wanted = risk.checked_periods("periods", periods)
        level = checks.probability("level", level)
        outcomes = risk.Study(self.stages, time, keywords, n, seed, tail).outcomes(statistic)
        return risk.risk(outcomes, values, wanted, level)

    def storylines(
        self,
        statistic: Statistic,
        *,
        period: float,
        time: Times,
        n: int = 10,
        seed: int = 0,
        members: int | None = None,
        tail: str | None = None,
        **keywords: object,
    ) -> Fields:
        """Draw `n` paths whose statistic is at a return `period`, nearest first.

        They are members of the ensemble that `risk` draws with the same arguments, and have the
        statistic of their worst year as the coordinate `value`. The coordinate `period` is the
        level's true one, which differs where many members tie. `members` is the size of that
        ensemble, and the rest is as in `risk`.

        References:
            Shepherd and others (2018), Climatic Change 151, 555–571.

        Examples:
            >>> def mean(paths):
            ...     return paths.mean(["time", "lat", "lon"])
            >>> rare = model.storylines(mean, period=20, time="2013-02", n=3, members=2560)
            >>> bool(np.allclose(mean(rare), rare.value)), float(np.ptp(rare.value.values)) < 0.05
            (True, True)
        """
        from xvae_xr.model.decisions import risk

        period = risk.checked_periods("period", period).item()
        n = checks.whole("n", n, 1)
        study = risk.Study(self.stages, time, keywords, members, seed, tail)
        return risk.storylines(study, study.outcomes(statistic), period, n)

    def attribute(
        self,
        statistic: Statistic,
        value: float | str | xr.DataArray | None = None,
        *,
        period: float | None = None,
        time: Times,
        counterfactual: CovariateValues,
        factual: CovariateValues | None = None,
        n: int | None = None,
        level: float = 0.95,
        seed: int = 0,
        tail: str | None = None,
        **keywords: object,
    ) -> xr.Dataset:
        """Estimate how likely it is that `statistic(paths)` reaches `value`, in two climates.

        The result holds `probability` and `return_period` (years) over `climate`;
        `probability_ratio`, factual over counterfactual, whose lower end is the result where it
        is infinite; `change`, how far the statistic has moved at the event's factual
        probability; and `return_level` over `climate` and `period`. Each has `_lower` and
        `_upper` ends, from the posterior draws of the margins. A statistic of several years
        together, such as their total, has no return periods or levels.

        Args:
            statistic: As in `risk`.
            value: The event, such as the statistic of the observations.
            period: In place of `value`, the event's factual return period in years. Use it for a
                climate model, whose values cannot be compared with observed ones.
            time: The event's steps, as in `project`.
            counterfactual: Covariate values, such as {"warming": 0}, or {"time": 1982} for a
                straight trend.
            factual: Likewise; by default those of `time`.
            n: Members in each climate, as in `risk`. By default 12,800 to 102,400, and more for a
                `period` if paths are small.
            level: Of the intervals.
            seed: Both climates have the same weather.
            tail: "lower" if the event is that the statistic falls to `value`. The default is that
                of `risk`.
            **keywords: Those of `project`, such as `sites` and `given`, for both climates.

        References:
            Philip and others (2020), Adv. Stat. Clim. Meteorol. Oceanogr. 6, 177–203.

        Examples:
            >>> found = model.attribute(
            ...     lambda new: new.xvae.exceedance_area(19.0),
            ...     10_000,
            ...     time="2012-02",
            ...     counterfactual={"time": 2001},
            ... )
            >>> factual, counterfactual = found.probability.values
            >>> bool(np.isclose(found.probability_ratio, factual / counterfactual))
            True
        """
        from xvae_xr.model.decisions.attribution import attribute
        from xvae_xr.model.decisions.risk import Study

        if "covariates" in keywords:
            raise TypeError("`attribute` takes its covariates as `factual` and `counterfactual`")
        study = Study(self.stages, time, keywords, n, seed, tail, most=0, steady=False)
        level = checks.probability("level", level)
        return attribute(study, statistic, value, period, factual, counterfactual, level)

    def observed(self, scale: str = "data") -> Fields:
        """Return the training fields; for a series, each month's maximum.

        A daily model keeps only the few days of each month that its network was trained on.
        With `replicates`, this and `emulate` have the runs' dimension before time.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079, on monthly maxima.

        Examples:
            >>> month = ds.sst.sel(time="2010-02").max("time")
            >>> float(abs(model.observed().sel(time="2010-02") - month).max())
            0.0
        """
        return together(self.stages, [observed(x, scale) for x in self.stages.variables])

    @property
    def parameters(self) -> xr.Dataset:
        """`alpha(time)`, `gamma(time, knot)`, `radius(knot)`, `alpha0`, `tau` and the knots.

        On a domain of several seas `alpha` is the mean of `local_alpha(time, knot)`.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079, on the max-id model.

        Examples:
            >>> bool(0 < model.parameters.alpha.mean() < 1)
            True
        """
        return of_each(self.stages, parameters.estimates)

    def parameter_intervals(self, level: float = 0.95) -> xr.Dataset:
        """Return intervals for `alpha` (sandwich) and `gamma` (profile likelihood), along `bound`.

        Knots and radii are taken as known. A lower bound of zero for γ means that
        dependence near that knot may last into the tail. They hold their level for kind
        "model", and warn for the others.

        References:
            White (1982), Econometrica 50, 1–25, for the sandwich.

        Examples:
            >>> lower, upper = model.parameter_intervals().alpha.isel(time=0)
            >>> bool(lower < model.parameters.alpha[0] < upper)
            True
        """
        level = checks.probability("level", level)
        return of_each(self.stages, parameters.intervals, level)

    def tilting_trend(self, level: float = 0.95) -> xr.Dataset:
        """Estimate β in γ_kt = γ_k exp(βt), as `estimate`, `lower` and `upper`.

        t is in years for dated steps and in the steps' own labels otherwise. A positive
        trend means that extremes are becoming more local. The interval holds its level for
        kind "model"; for other kinds it can be too narrow, and there is a warning.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079, on the tilting parameters over time.

        Examples:
            >>> model.tilting_trend().estimate.units
            'year-1'
        """
        level = checks.probability("level", level)
        return of_each(self.stages, parameters.tilting_trend, level)

    def process(self, time: Times | None = None, *, level: float | None = 0.95) -> MaxIdProcess:
        """Return the paper's max-id process at the fitted parameters, averaged over `time`.

        A γ whose interval at `level` reaches zero is set to zero, since the limits χ and η
        turn on exact zeros; None keeps the estimates.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079, on the max-id model.

        Examples:
            >>> point = {"lat": -42.4, "lon": 149.1}
            >>> process = model.process()
            >>> round(float(process.cdf(process.quantile(0.9, point), point)), 6)
            0.9
        """
        self._require_one_variable("process")
        level = None if level is None else checks.probability("level", level)
        return parameters.process(self.stages, time, level)

    @property
    def margins(self) -> xr.Dataset:
        """The paper's sitewise GEV, as from `fit_gev`, its χ² test, and each cell's `status`.

        On a large grid, the maps that run over time are lazy.

        References:
            Coles (2001), An Introduction to Statistical Modeling of Extreme Values, chapter 3.

        Examples:
            >>> int((model.margins.status == 0).sum()) == int(ds.sst[0].count())
            True
        """
        return of_each(self.stages, parameters.margins)

    @property
    def predictive_margins(self) -> xr.Dataset:
        """The margins of `simulate`, `project` and `attribute`, in which sites borrow from others.

        By calendar `month`, at the record's mean covariates, it holds the `mean`, the `spread`
        (√π times the L-scale) and the L-moment ratios, and the parameters of the law that has them.
        By `covariate` it holds the `mean_trend`, or for a scale response the `log_factor`, and the
        `spread_trend`, which stretches the law about a level `pivot` spreads above the mean; time
        is in years. Over ten years of months give the first two `_by_month` too. Moments and trends
        each have a standard error, such as `mean_trend_error`.
        Each site has its `years` of data, its correlation with any longer records that it has
        `borrowed` from, and the `jump_year` and size of any `jump`.

        References:
            Hosking and Wallis (1997), Regional Frequency Analysis. Jóhannesson and others (2022),
            Ann. Appl. Stat. 16, 905–935.

        Examples:
            >>> warming = model.predictive_margins.sel(covariate="time")
            >>> warming.mean_trend.units, bool((warming.mean_trend_error > 0).any())
            ('degC', True)
        """
        return of_each(self.stages, predictive_table.labelled)

    @property
    def dynamics(self) -> xr.Dataset:
        """The leading patterns that paths move by, as `plot.dynamics()` draws them.

        By `pattern`, it holds the map of its `loading`, its `variance_share`, its `autocorrelation`
        in paths by `lag`, and the `time_scale` at which that falls to 1/e. One that oscillates has
        the `period` of its spectrum's peak, and the others have NaN. A pattern is `coupled` if it
        moves with the others and with any indices, and otherwise fades by itself.

        References:
            Penland and Sardeshmukh (1995), J. Climate 8, 1999–2024, on linear inverse models.

        Examples:
            >>> first = model.dynamics.sel(pattern=1)
            >>> first.time_scale.units, bool(first.variance_share > 0.3)
            ('month', True)
        """
        return dynamics_table.labelled(self.stages)

    @property
    def history(self) -> xr.Dataset:
        """`elbo(step)`, whether it `converged`, and the `retries` after non-finite steps.

        References:
            Kingma and Welling (2014), arXiv:1312.6114, for the ELBO.

        Examples:
            >>> bool(model.history.converged)
            True
        """
        return of_each(self.stages, parameters.history)

    @property
    def verdicts(self) -> pd.DataFrame:
        """Predictive checks, which set the record beside paths with the same steps and gaps.

        A row holds what was `compared`, the `record`'s figure, the `lower` and `upper` ends of the
        paths' 99% range, whether the record lies within it and so `passed`, and a `sentence`. The
        checks are of annual maxima of sites and of the area, over one step and several; of the
        largest value; of spells and joint exceedances; and of the trend by season. They are made
        by `fit`, at up to 32 sites, and saved with the model.

        References:
            Gelman, Meng and Stern (1996), Statist. Sinica 6, 733–807.

        Examples:
            >>> bool(model.verdicts.loc["site maxima"].passed)
            True
        """
        return verdicts(self.stages)

    def validate(
        self,
        holdout: xr.DataArray | xr.Dataset | None = None,
        *,
        n: int | None = None,
        distance: Numbers | None = None,
        u: Numbers = (0.8, 0.85, 0.9, 0.95),
        reference: Point | None = None,
        band: str = "bootstrap",
        level: float = 0.95,
        log: bool = False,
        seed: int = 0,
    ) -> xr.Dataset:
        """Set statistics of emulated and simulated fields beside the observed, along `source`.

        The result holds `chi`, `are`, `extremal_coefficient` and the pooled quantiles `qq`,
        each with `_lower` and `_upper`, all of fields on the "anomaly" scale. For dated steps it
        also sets the memory of paths beside the record's, along `series`: `autocorrelation` by
        `lag`, and the chances of `three_hot_steps` in a row and of a `year_with_one`, where a
        hot step is above its 90% level. A daily model is judged on its sample of days, and in place
        of those chances has `spells_a_year`, `mean_duration`, `long_duration` and `wide_share`.
        Where its days pile up at a bound, as dry ones do, it also has `wet_days`, `dry_spell`,
        `long_dry_spell`, `wet_spell` and `dry_everywhere`. The lower `tail` is judged in place of
        the upper if it was fitted.
        With `replicates`, the first run is the record.

        `return_level`, on the data's scale, runs over `extent` (a typical "site", or the mean of
        the "area"), `duration` and `period`. "observed" holds the record's own annual maxima, and
        "simulated" the median of the paths behind the `verdicts`, with `_lower` and `_upper`.

        Args:
            holdout: Values at sites left out of the fit, as `observed()` would give them,
                at training steps. Adds `mspe(time)`, `crps(site)` and `twcrps(site)`, which
                weights values above each site's 90% level.
            n: Members; by default about 2,000 fields in all, and 100 members for `holdout`.
            distance: For χ and the extremal coefficient; by default five across the domain.
            u: Levels for χ and the ARE.
            reference: For the ARE; by default the middle of the domain. Over 65,536 sites, only
                the 16,384 cells around it are judged.
            band: "bootstrap", or "binomial" for the paper's band on χ.
            level: Of the bands.
            log: Score the logarithms of `holdout`, as suits heavy tails.
            seed: For the ensembles.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079. Gneiting and Ranjan (2011), J. Bus. Econ.
            Stat. 29, 411–422, for the weighted CRPS.

        Examples:
            >>> chi = model.validate(n=2, distance=28, u=0.8).chi
            >>> float(abs(chi.sel(source="emulated") - chi.sel(source="observed")).max()) < 0.05
            True
        """
        from xvae_xr.model.checking import validate

        options = {"distance": distance, "u": u, "band": band, "level": level}
        return of_each(self.stages, validate, holdout, n, reference, log, seed, options)

    @property
    def plot(self) -> "ModelPlots":
        """The model's figures, such as `plot.fields()`, `plot.chi()` and `plot.summary()`.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079, whose figures these follow.

        Examples:
            >>> model.plot.history().get_ylabel()
            'ELBO per value'
        """
        from xvae_xr.plot.model import ModelPlots

        self._require_one_variable("plot")
        return ModelPlots(self, TrainingFields(self.stages))

    def save(self, path: FilePath, *, overwrite: bool = False) -> None:
        """Write one NetCDF file. If that fails or is interrupted, an existing file stays whole.

        References:
            The manual's page "The model file".

        Examples:
            >>> model.save("model.nc")
            >>> model.save("model.nc", overwrite=True)
        """
        storage.save_model(self.stages, Path(path).expanduser(), overwrite=overwrite)

    def __repr__(self) -> str:
        return summary.as_text(self.stages)

    def _repr_html_(self) -> str:
        return summary.as_html(self.stages)

    def _require_one_variable(self, what: str) -> None:
        """Raise a ValueError if this is a joint model, for which `what` makes no sense."""
        if self.stages.joint:
            name = self.stages.record.name
            raise ValueError(f"`{what}` is of one variable, as in model[{name!r}].{what}")


def open_model(path: FilePath, *, device: str = "auto") -> Emulator:
    """Open a file written by `Emulator.save`, whatever device trained it.

    Args:
        path: The file. It holds arrays and text only; opening it runs no code from it.
        device: Where ensembles are drawn; "auto" takes a CUDA card if there is one that works.

    References:
        The manual's page "The model file".

    Examples:
        >>> model.save("model.nc")
        >>> xvae_xr.open_model("model.nc").parameters.identical(model.parameters)
        True
    """
    if device not in ("auto", "cpu"):
        from xvae_xr.dependence.runtime import choose_device

        choose_device(device)
    return Emulator(storage.open_model(Path(path).expanduser(), str(device)))
