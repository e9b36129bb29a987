"""Fitting how the patterns of several variables correlate, season by season."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag, polar

from xvae_xr._util import Array
from xvae_xr._util.scores import normal_ranks
from xvae_xr.dependence.calibrate.copula import fit_departure, shrunk_correlation
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dependence.state import TINY, Copula, Link, Scores

_PATTERNS = 128  # of each variable; smaller ones hold too little to tie
_POOLED = 0.8  # months, the standard deviation of the kernel that makes a season
_LEAST_SHARED = 0.25  # of the longest variable's steps, at which all must have values


def fit_link(eofs: list[Eofs], scores: list[Array], months: Array | None, units: Array) -> Link:
    """Estimate the correlation between several variables' EOFs, from (step, site) normal scores.

    Rain comes with warmth in winter and with cold in summer, so each calendar month has a
    correlation of its own, as far as the odd and the even `units` of time agree on it.
    """
    counts = [min(_PATTERNS, len(x.rotation)) for x in eofs]
    sizes = [
        np.linalg.norm(x.maps(slice(n), 4 * _PATTERNS), axis=0)
        for x, n in zip(eofs, counts, strict=True)
    ]
    series = [x.encode(z.T)[0][:_PATTERNS].T for x, z in zip(eofs, scores, strict=True)]
    shared = np.isfinite(sum(x[:, 0] for x in series))
    if shared.sum() < _LEAST_SHARED * max(np.isfinite(x[:, 0]).sum() for x in series):
        raise ValueError(
            f"the variables share only {shared.sum()} steps, so how they go together is not known. "
            "Select the dates that they share, or fit each alone."
        )

    def correlation(weights: Array) -> Array:
        """Correlate the amplitudes over weighted steps, after whitening each variable's set.

        The whitening is a polar decomposition, weighted to change the large patterns least.
        """
        rows = np.flatnonzero(shared & (weights > 1e-3))
        parts = [
            x[rows] * np.sqrt(weights[rows, None]) * size
            for x, size in zip(series, sizes, strict=True)
        ]
        white = np.concatenate([polar(x.astype(float))[0] for x in parts], axis=1)
        same_variable = block_diag(*(np.ones((n, n), bool) for n in counts))
        return np.where(same_variable, np.eye(len(same_variable)), white.T @ white)

    def seasons(months: Array, rows: Array) -> Array:
        """Return each calendar month's correlation, from the marked steps near that month."""
        apart = (months - np.arange(12)[:, None] + 6) % 12 - 6
        return np.array([correlation(rows * np.exp(-0.5 * (x / _POOLED) ** 2)) for x in apart])

    matrices = correlation(np.ones(len(shared)))[None]
    if months is not None and all(
        len(np.unique(months[shared & (units % 2 == k)])) == 12 for k in (0, 1)
    ):
        weights = np.outer(*[np.concatenate(sizes)] * 2)
        odd, even = (
            weights * (x - x.mean(axis=0))
            for x in (seasons(months, units % 2 == k) for k in (0, 1))
        )
        reliable = np.clip(4 * np.sum(odd * even) / (np.sum((odd + even) ** 2) + 1e-30), 0, 1)
        matrices = matrices + reliable * (seasons(months, np.ones(len(shared))) - matrices)
    values, vectors = np.linalg.eigh(matrices)
    roots = vectors * np.sqrt(values.clip(0))[:, None] @ vectors.mT
    axes = block_diag(*(x.rotation[:, :n] for x, n in zip(eofs, counts, strict=True)))
    ranks = [len(x.rotation) for x in eofs]
    firsts = np.cumsum([0, *counts[:-1]])
    link = Link(ranks, axes.astype(np.float32), roots.astype(np.float32), firsts, np.inf, None)
    levels = np.column_stack([x[:, 0] for x in series])
    record = Scores(np.arange(len(eofs)), levels, months, units)
    return _with_departure(link, record.during(shared))


def copulas_of_levels(link: Link) -> list[Copula]:
    """Return the copula of the variables' levels (first amplitudes) in each season of the link."""
    rows = link.roots[:, link.levels].astype(float)
    values, vectors = np.linalg.eigh(rows @ rows.mT)
    vectors *= np.where(vectors[:, :1] < 0, -1, 1)  # each EOF is signed as the first variable is
    factors = (vectors * np.sqrt(values.clip(TINY))[:, None])[..., ::-1]
    return [Copula(x, np.eye(len(x)), link.sample_size, link.departure) for x in factors]


def _with_departure(link: Link, levels: Scores) -> Link:
    """Add to a link the departure and the sample size of the (step, variable) levels."""
    scores = normal_ranks(levels.values)
    count = scores.shape[1]
    whitening = np.linalg.inv([x.factor for x in copulas_of_levels(link)])
    seasons = np.zeros(len(scores), int) if len(whitening) == 1 else levels.months
    amplitudes = np.einsum("tav,tv->ta", whitening[seasons], scores)
    record = replace(levels, values=scores)
    groups = np.zeros(count - 1, int)
    departure = fit_departure(amplitudes, np.zeros(len(scores)), groups, record, np.ones(count))
    sample_size = shrunk_correlation(scores, np.eye(count, 2), levels.units)[1]
    return replace(link, sample_size=sample_size, departure=departure)
