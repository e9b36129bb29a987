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


def fit_link(eofs: list[Eofs], scores: list[Array], steps: Scores) -> Link:
    """Estimate the correlation between several variables' EOFs, from (step, site) normal scores.

    Rain comes with warmth in winter and with cold in summer, so each calendar month has a
    correlation of its own, as far as the odd and the even years of the `steps` agree on it.
    """
    months = steps.months
    sizes = [np.linalg.norm(x.maps(slice(_PATTERNS), 4 * _PATTERNS), axis=0) for x in eofs]
    counts = list(map(len, sizes))
    series = [x.encode(z.T)[0][:_PATTERNS].T for x, z in zip(eofs, scores, strict=True)]
    levels = np.column_stack([x[:, 0] for x in series])
    shared = np.isfinite(levels).all(axis=1)
    if shared.sum() < _LEAST_SHARED * np.isfinite(levels).sum(axis=0).max():
        raise ValueError(
            f"the variables share only {shared.sum()} steps, so how they go together is not known. "
            "Select the dates that they share, or fit each alone."
        )

    def correlation(weights: Array) -> Array:
        """Correlate the amplitudes over weighted steps, after whitening each variable's set.

        The whitening is a polar decomposition, weighted to change the large patterns least.
        """
        rows = weights > 1e-3
        root_weights = np.sqrt(weights[rows, None], dtype=float)
        white = np.hstack(
            [polar(x[rows] * root_weights * size)[0] for x, size in zip(series, sizes, strict=True)]
        )
        same_variable = block_diag(*(np.ones((n, n), bool) for n in counts))
        return np.where(same_variable, np.eye(len(same_variable)), white.T @ white)

    def seasons(months: Array, rows: Array) -> Array:
        """Return each calendar month's correlation, from the marked steps near that month."""
        apart = (months - np.arange(12)[:, None] + 6) % 12 - 6
        return np.array([correlation(rows * np.exp(-0.5 * (x / _POOLED) ** 2)) for x in apart])

    matrices = correlation(shared)[None]
    halves = [shared & (steps.units % 2 == k) for k in (0, 1)]
    if months is not None and all(len(np.unique(months[half])) == 12 for half in halves):
        weights = np.outer(*[np.concatenate(sizes)] * 2)
        by_half = np.array([seasons(months, half) for half in halves])
        odd, even = weights * (by_half - by_half.mean(axis=1, keepdims=True))
        reliable = np.clip(4 * np.sum(odd * even) / (np.sum((odd + even) ** 2) + 1e-30), 0, 1)
        matrices = matrices + reliable * (seasons(months, shared) - matrices)
    values, vectors = np.linalg.eigh(matrices)
    roots = vectors * np.sqrt(values.clip(0))[:, None] @ vectors.mT
    axes = block_diag(*(x.rotation[:, :_PATTERNS] for x in eofs))
    ranks = [len(x.rotation) for x in eofs]
    firsts = np.cumsum([0, *counts[:-1]])
    link = Link(ranks, axes.astype(np.float32), roots.astype(np.float32), firsts, np.inf, None)
    return _with_departure(link, steps.holding(levels).during(shared))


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
    amplitudes = np.einsum("tav,tv->ta", levels.by_step(whitening), scores)
    record = levels.holding(scores)
    groups = np.zeros(count - 1, int)
    departure = fit_departure(amplitudes, np.zeros(len(scores)), groups, record, np.ones(count))
    sample_size = shrunk_correlation(scores, np.eye(count, 2), levels.units)[1]
    return replace(link, sample_size=sample_size, departure=departure)
