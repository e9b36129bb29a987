"""Refits of season, trend and GEV to resampled records: the doubt in a model's margins.

Whole residual fields are resampled in runs of years, which keeps together the errors of
neighbouring sites and months. Each record is fitted by moments. That is quick, and unlike the
likelihood it puts no end point just above the largest value.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from xvae_xr._util import Array, one_thread
from xvae_xr._util.workers import in_workers
from xvae_xr.kinds.observations import Designs
from xvae_xr.margins.gev.law import l_moments
from xvae_xr.model.paths.pooling import Neighbourhoods
from xvae_xr.model.paths.swings import RUN, slow_swings, slow_terms

COUNT = 64
_VALUES_AT_ONCE = 2**17


@one_thread()
def refit(values: Array, designs: Designs, months: Array, near: Neighbourhoods) -> Array:
    """From (step, site) values in these months from year 0. A month may have several steps.

    Gives (term, refit, site): the terms of the mean, the slow swings of its slow terms, the terms
    of the log L-scale, and the L-skewness.
    """
    year = np.unique((months - months[0]) // 12, return_inverse=True)[1]
    sources, rows = _resamples(
        year, months % 12 + 12 * (np.arange(len(months)) - np.searchsorted(months, months))
    )
    batch, means = max(1, _VALUES_AT_ONCE // len(values)), designs.mean.shape[1]
    batches = [values[:, start : start + batch] for start in range(0, values.shape[1], batch)]
    found = zip(*in_workers(partial(_refit_sites, designs, rows, year), batches), strict=True)
    theta, errors, yearly, size = map(np.concatenate, found)
    # An error is the estimate less a refit, so adding it reflects the refit about the estimate.
    # Its mean is the bias of the spread and the skewness. That of the mean's terms is chance.
    bias = errors.mean(axis=-1)
    errors -= bias[..., None]
    theta[:, means:] += bias[:, means:]
    draws = (theta[..., None] + errors).transpose(1, 2, 0).astype(np.float32, order="C")
    for term in range(means + 1, len(draws)):
        slow = len(draws) - 1 - designs.slow_in_spread <= term < len(draws) - 1
        draws[term] = near.pooled(theta[:, term], errors[:, term], to_zero=slow).T
    swings = size[:, None, None] * slow_swings(yearly, slow_terms(designs), year, sources, near)
    parts = [draws[:means], swings.transpose(1, 2, 0), draws[means:]]
    return np.concatenate(parts, dtype=np.float32)


def _refit_sites(designs: Designs, rows: Array, year: Array, values: Array) -> tuple[Array, ...]:
    """The estimates, their errors by refit, the residuals by year, and the mean spread."""
    own, means = np.ascontiguousarray(values.T, np.float64), designs.mean.shape[1]
    level = np.nanmean(own, axis=1, keepdims=True)  # taken out, so that float32 will do
    theta, residual = _by_moments((own - level).astype(np.float32), designs)
    mean = (theta[:, :means] @ designs.mean.T).astype(np.float32)
    spread = np.exp(theta[:, means:-1] @ designs.spread.T).astype(np.float32)
    again = [_by_moments(mean + spread * residual[:, own_rows], designs)[0] for own_rows in rows]
    errors = (theta[..., None] - np.stack(again, axis=-1)).astype(np.float32)
    theta[:, 0] += level[:, 0]
    return theta, np.nan_to_num(errors), _by_year(residual, year), spread.mean(axis=1)


def _resamples(year: Array, place: Array) -> tuple[Array, Array]:
    """For each refit, the year that stands in for each year, and the row for each row."""
    rng, years = np.random.default_rng(0), year.max() + 1
    run = RUN if years >= 4 * RUN else 1
    firsts = rng.integers(years, size=(COUNT, -(-years // run), 1))
    sources = (firsts + np.arange(run)).reshape(COUNT, -1)[:, :years] % years
    table = np.full((years, place.max() + 1), -1)
    table[year, place] = np.arange(len(year))
    rows = table[sources[:, year], place]
    return sources, np.where(rows < 0, rng.integers(len(year), size=rows.shape), rows)


def _by_moments(values: Array, designs: Designs) -> tuple[Array, Array]:
    """Each site's terms of the mean and the log spread and its L-skewness, and the residuals."""
    present, spread_design = np.isfinite(values), designs.spread.astype(np.float32)
    mean = _solver(designs.mean, present)(values)
    residual = scaled = values - mean @ designs.mean.T.astype(np.float32)
    solve, count = _solver(designs.spread, present), present.sum(axis=1, dtype=np.float32)
    log_spread = np.zeros((len(values), spread_design.shape[1]), np.float32)
    for _ in range(3 * (spread_design.shape[1] > 1)):  # scoring steps for log E|residual|
        size = np.abs(scaled)
        typical = np.maximum(np.nansum(size, axis=1) / np.maximum(count, 1), 1e-20)
        log_spread += np.clip(solve(size / typical[:, None] - 1), -1, 1)
        scaled = residual * np.exp(np.clip(-log_spread @ spread_design.T, -5, 5))
    with np.errstate(invalid="ignore", divide="ignore"):  # a resample may leave a site too few
        _, scale, skew = l_moments(scaled)
    log_spread[:, 0] += np.log(scale)
    return np.column_stack([mean, log_spread, skew]), scaled / scale[:, None].astype(np.float32)


def _solver(design: Array, present: Array) -> Callable[[Array], Array]:
    """Least squares for each site, of which the least in size where terms repeat."""
    terms, ridge = design.shape[1], 1e-6 * np.eye(design.shape[1])
    if present.all():
        inverse = np.linalg.solve(design.T @ design + ridge, design.T).T.astype(np.float32)
        return lambda values: values @ inverse
    outer = (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
    inverses = np.linalg.inv((present @ outer).reshape(-1, terms, terms) + ridge)
    return lambda values: np.einsum("sij,sj->si", inverses, np.nan_to_num(values) @ design).astype(
        np.float32
    )


def _by_year(values: Array, year: Array) -> Array:
    """(site, year) means, which are zero where there is nothing."""
    which = (year[:, None] == np.arange(year.max() + 1)).astype(np.float32)
    return np.asarray(np.nan_to_num(values) @ which / np.maximum(np.isfinite(values) @ which, 1))
