"""The fitted model."""

from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from xvae_xr import _checks, parameters, storage, summary
from xvae_xr._scores import gumbel_to_uniform
from xvae_xr.core.state import Fitted
from xvae_xr.domain.field import Field
from xvae_xr.domain.labels import described, with_history
from xvae_xr.domain.selection import select
from xvae_xr.process import MaxIdProcess
from xvae_xr.record import SCALES, Record

if TYPE_CHECKING:
    from xvae_xr.plot.model import ModelPlots

_FORMAT = "xvae_xr model"


@dataclass(frozen=True)
class _Contents:
    record: Record
    fitted: Fitted


class Emulator:
    """A fitted XVAE with its margins. Made by `.xvae.fit()` or `open_model`.

    Ensembles are lazy float32 DataArrays over (`member`, time, grid). The same seed gives
    the same values for a member and month, whatever else is asked for and whichever
    scheduler runs it. Their `scale` is "data" (the input's units), "anomaly" (standardised
    maxima; the same as "data" unless the input was a series) or "uniform".
    """

    def __init__(self, record: Record, fitted: Fitted, device: str) -> None:
        self._record, self._fitted, self._device = record, fitted, device

    def emulate(
        self,
        n: int = 1,
        *,
        time: Any = None,
        sites: Any = None,
        data: xr.DataArray | xr.Dataset | None = None,
        covariates: Any = None,
        scale: str = "data",
        seed: int | None = None,
    ) -> xr.DataArray:
        """Draw variations on observed months. For the risk of a new month, use `simulate`.

        Args:
            n: Members.
            time: Selects as `.sel` does, and keeps the dimension. None is every step.
            sites: A Dataset of coordinates, scattered or gridded, at which to predict.
                Fitted margins are interpolated there.
            data: New months on the model's grid, in the form of the training input. They
                are read and encoded now, without training again.
            covariates: Their values for `data`, if the model has any but time.
            scale: "data", "anomaly" or "uniform".
            seed: None draws one, and records it in the `history` attribute.
        """
        from xvae_xr.ensembles import Ensembles, Request

        field = None if data is None else self._field(data)
        maker = Ensembles(self._record, self._fitted, self._device)
        return maker.emulate(Request.checked(n, scale, seed), time, sites, field, covariates)

    def simulate(
        self,
        n: int = 1,
        *,
        time: Any = None,
        covariates: Any = None,
        dependence: str = "auto",
        scale: str = "data",
        seed: int | None = None,
    ) -> xr.DataArray:
        """Draw new months, each independent of the others, with the season and trend of `time`.

        Args:
            n: Members.
            time: Dates such as "2016-02" or "2030", a list or a slice of them, in or beyond
                the record; beyond it there is a warning. None is every training step.
            covariates: Values by name, each a number or a series over time.
            dependence: "independent" draws latents from the paper's prior, "copula" ties
                the knots together, and "auto" takes the one that the record supports.
            scale: "data", "anomaly" or "uniform".
            seed: None draws one, and records it in the `history` attribute.
        """
        from xvae_xr.ensembles import Ensembles, Request

        maker = Ensembles(self._record, self._fitted, self._device)
        return maker.simulate(Request.checked(n, scale, seed), time, covariates, dependence)

    def observed(self, scale: str = "data") -> xr.DataArray:
        """The training fields; for a series, the input on the day of each monthly maximum."""
        _checks.one_of("scale", scale, SCALES)
        record, seen = self._record, self._record.observations
        values = seen.peak if scale == "data" and seen.peak is not None else seen.values
        if scale == "uniform" and record.kind != "uniform":
            scores = record.training_scores()
            if record.kind == "model":
                from xvae_xr.core.inference import own_scale_scores
                from xvae_xr.core.runtime import choose_device

                device = choose_device(self._device)
                scores = own_scale_scores(self._fitted, record.sites.points, scores, device)
            values = gumbel_to_uniform(scores.astype(np.float64))
        result = described(
            record.sites.label(values, record.timeline.labels), *record.describe(scale)
        )
        return with_history(
            result.rename(record.name), {"history": record.history}, "observed", scale=scale
        )

    @property
    def parameters(self) -> xr.Dataset:
        """`alpha(time)`, `gamma(time, knot)`, `radius(knot)`, `alpha0`, `tau` and the knots."""
        return parameters.estimates(self._record, self._fitted)

    def parameter_intervals(self, level: float = 0.95) -> xr.Dataset:
        """Intervals for `alpha` (sandwich) and `gamma` (profile likelihood), along `bound`.

        Knots and radii are taken as known. A lower bound of zero for γ means that
        dependence near that knot may last into the tail.
        """
        level = _checks.probability("level", level)
        return parameters.intervals(self._record, self._fitted, self._device, level)

    def tilting_trend(self, level: float = 0.95) -> xr.Dataset:
        """`estimate`, `lower` and `upper` of β in γ_kt = γ_k exp(βt).

        t is in years for dated steps and in the steps' own labels otherwise. A positive
        trend means that extremes are becoming more local. The interval holds its level for
        kind "model"; for other kinds it can be too narrow, and there is a warning.
        """
        level = _checks.probability("level", level)
        return parameters.tilting_trend(self._record, self._fitted, self._device, level)

    def process(self, time: Any = None, *, level: float | None = 0.95) -> MaxIdProcess:
        """The paper's max-id process at the fitted parameters, averaged over `time`.

        A γ whose interval at `level` reaches zero is set to zero, since the limits χ and η
        turn on exact zeros; None keeps the estimates.
        """
        timeline = self._record.timeline
        found = self.parameters.isel({timeline.name: select(timeline, time)})
        alpha = float(found.alpha.mean())
        gamma = (found.gamma**found.alpha).mean(timeline.name).values ** (1 / alpha)
        if level is not None:
            ends = parameters.gamma_factors(
                self._record, self._fitted, _checks.probability("level", level)
            )
            gamma = np.where(ends.sel(bound="lower") > 0, gamma, 0.0)
        knots = {
            str(n).removeprefix("knot_"): found[n].values
            for n in found.coords
            if str(n).startswith("knot_")
        }
        alpha0, tau = float(found.alpha0), float(found.tau)
        return MaxIdProcess(
            knots, found.radius.values, alpha=alpha, gamma=gamma, alpha0=alpha0, tau=tau
        )

    @property
    def margins(self) -> xr.Dataset:
        """The GEV fits, as from `fit_gev`, their χ² tests, and each cell's `status`.

        On a large grid, the maps that run over time are lazy.
        """
        return parameters.margins(self._record)

    @property
    def history(self) -> xr.Dataset:
        """`elbo(step)`, whether it `converged`, and the `retries` after non-finite steps."""
        return parameters.history(self._fitted)

    def validate(
        self,
        holdout: xr.DataArray | xr.Dataset | None = None,
        *,
        n: int | None = None,
        distance: Any = None,
        u: Any = (0.8, 0.85, 0.9, 0.95),
        reference: Any = None,
        band: str = "bootstrap",
        level: float = 0.95,
        log: bool = False,
        seed: int = 0,
    ) -> xr.Dataset:
        """Observed beside emulated and simulated statistics, along `source`.

        The result holds `chi`, `are`, `extremal_coefficient` and the pooled quantiles `qq`,
        each with `_lower` and `_upper`, all of fields on the "anomaly" scale.

        Args:
            holdout: Values at sites left out of the fit, as `observed()` would give them,
                at training steps. Adds `mspe(time)`, `crps(site)` and `twcrps(site)`, which
                weights values above each site's 90% level.
            n: Members; by default about 2,000 fields in all, and 100 members for `holdout`.
            distance: For χ and the extremal coefficient; by default five across the domain.
            u: Levels for χ and the ARE.
            reference: For the ARE; by default the middle of the domain.
            band: "bootstrap", or "binomial" for the paper's band on χ.
            level: Of the bands.
            log: Score the logarithms of `holdout`, as suits heavy tails.
            seed: For the ensembles and the resampling.
        """
        from xvae_xr.validation import held_out_scores, validate

        result = validate(
            self, self._record.sites, n, distance, u, reference, band=band, level=level, seed=seed
        )
        if holdout is not None:
            scores = held_out_scores(self, self._record, self._field(holdout), n or 100, log, seed)
            result = result.assign(scores)
        return with_history(result, {"history": self._record.history}, "validate", seed=seed)

    @property
    def plot(self) -> "ModelPlots":
        """The model's figures, such as `plot.fields()`, `plot.chi()` and `plot.summary()`."""
        from xvae_xr.plot.model import ModelPlots

        return ModelPlots(self)

    def save(self, path: str | PathLike[str], *, overwrite: bool = False) -> None:
        """Write one NetCDF file. If that fails or is interrupted, an existing file stays whole."""
        contents = _Contents(self._record, self._fitted)
        storage.write(Path(path).expanduser(), contents, _FORMAT, overwrite=overwrite)

    def __repr__(self) -> str:
        return summary.as_text(self._record, self._fitted)

    def _repr_html_(self) -> str:
        return summary.as_html(self._record, self._fitted)

    def _field(self, data: xr.DataArray | xr.Dataset) -> Field:
        if not isinstance(data, xr.DataArray | xr.Dataset):
            raise TypeError(f"expected a DataArray or a Dataset; got {type(data).__name__}")
        named = isinstance(data, xr.Dataset) and self._record.name in data
        return Field.of(data, self._record.name if named else None)


def open_model(path: str | PathLike[str], *, device: str = "auto") -> Emulator:
    """Open a file written by `Emulator.save`, whatever device trained it.

    Args:
        path: The file. It holds arrays and text only; opening it runs no code from it.
        device: Where ensembles are drawn; "auto" takes a GPU if there is one.
    """
    contents = storage.read(Path(path).expanduser(), _Contents, _FORMAT)
    if device not in ("auto", "cpu"):
        from xvae_xr.core.runtime import choose_device

        choose_device(device)
    return Emulator(contents.record, contents.fitted, str(device))
