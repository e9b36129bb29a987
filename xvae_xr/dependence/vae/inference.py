"""Uncertainty of α and γ, from the ELBO of each replicate near the fit."""

import itertools
from typing import NamedTuple

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp

from xvae_xr._util import Array
from xvae_xr._util.scores import gumbel_to_normal, normal_to_gumbel
from xvae_xr.dependence.laws.marginal import MARGIN_KNOTS, Marginal
from xvae_xr.dependence.laws.noise import Noise, frechet_white
from xvae_xr.dependence.runtime import array, choose_device, stream, tensor
from xvae_xr.dependence.spatial.basis import Basis, Mixture
from xvae_xr.dependence.spatial.zones import bisect
from xvae_xr.dependence.state import Fitted, LatentSteps
from xvae_xr.dependence.vae.decoders import Prior
from xvae_xr.dependence.vae.network import Network
from xvae_xr.dependence.vae.reconstruction import batches

ALPHA, LOG_GAMMA, OFFSET, LOG_ALPHA0 = range(4)
_STEPS = np.array([0.005, 0.3, 0.05, 0.01])  # for central differences
_MARGIN_STEP = 0.1  # likewise, in normal scores
_SIMULATED_RECORDS = 10
_MOST_SIMULATED_VALUES = 2e7


class Surface:
    """Each replicate's ELBO under shifts of α, of every log γ_k, and of the noise's τ and α₀.

    Shifting α holds γ^α fixed. The same random draws serve every shift, so differences are
    smooth, and they pass through the encoder and the change of margins as training does.
    """

    def __init__(
        self, fitted: Fitted, points: Array, fields: Array, covariates: Array, where: str
    ) -> None:
        device = choose_device(where)
        self._fitted = fitted
        self._fields = fields
        self._network = Network.restore(fitted.architecture, fitted.weights, device)
        self._basis = Basis.on(self._network.tiles(points), fitted.knots, fitted.radius)
        size = -(-len(fields) // 8) if np.ptp(covariates, axis=0).any() else len(fields)
        strata = bisect(np.column_stack([np.linspace(-3, 3, len(fields)), covariates]), size)
        with torch.no_grad():
            centres = np.array([covariates[rows].mean(axis=0) for rows in strata])
            self._priors = self._network.decoder.prior(tensor(centres, device))
        priors = (Prior(alpha[None], tilt[None]) for alpha, tilt in zip(*self._priors, strict=True))
        self._groups = list(zip(strata, priors, strict=True))

    def latent_information(self) -> float:
        """What one replicate's latents say of log γ: Σ α(1 − α) γ^α."""
        alpha, log_tilt = self._priors
        return float((alpha * (1 - alpha) * log_tilt.exp()).sum(1).mean())

    def derivatives(self, axes: list[int]) -> tuple[Array, Array]:
        """Gradients (replicate, axis) and the total information."""
        moves = np.diag(_STEPS)[axes]
        sizes = _STEPS[axes]
        middle = self._elbo(np.zeros(4))
        up, down = (np.array([self._elbo(sign * move) for move in moves]) for sign in (1, -1))
        bends = (2 * middle - up - down).sum(axis=1)
        information = np.diag(bends)
        for i, j in itertools.combinations(range(len(axes)), 2):
            both = moves[i] + moves[j]
            joint = (2 * middle - self._elbo(both) - self._elbo(-both)).sum()
            information[i, j] = information[j, i] = (joint - bends[i] - bends[j]) / 2
        return (up - down).T / (2 * sizes), information / np.outer(sizes, sizes)

    @torch.no_grad()
    def expected_gradients(self, axes: list[int]) -> Array:
        """Total gradients (record, axis) of records drawn from the fitted model, on its own scale.

        Each record first gets its own best γ at every knot, as the real one did. The gradients do
        not average zero: so many γ bias the other parameters, and so does the ELBO's gap to the
        likelihood.
        """
        tiles = self._basis.cover.tiles
        fitted = self._fitted
        totals = []
        generator = stream(tiles.device, 7)
        count = len(self._fields)
        alpha, log_tilt = (x.mean(0, keepdim=True) for x in self._priors)
        mixture = Mixture(self._basis, alpha)
        noise = Noise(frechet_white(0), tiles)
        for _ in range(
            int(np.clip(_MOST_SIMULATED_VALUES / self._fields.size, 4, _SIMULATED_RECORDS))
        ):
            latents = Prior(alpha, log_tilt).draw(count, generator)
            log_v = tiles.unpack(mixture.log_sum(latents)[0] + noise.draw(count, generator))
            fields = (
                fitted.alpha0 * array(log_v) + np.log(fitted.tau) + 0 * self._fields
            )  # with its gaps
            self._shift_noise(np.zeros(4))
            posterior = self._network.encode(
                self._basis, tiles.pack(fields)[None], Prior(alpha, log_tilt)
            )
            own = [array(x.expand(count, *x.shape[1:])) for x in (alpha, log_tilt)]
            best = best_tilt(LatentSteps(*own * 2, *(array(x[0].T) for x in posterior)))
            groups = [
                (np.arange(count), Prior(alpha, log_tilt + tensor(np.log(best), tiles.device)))
            ]
            moves = np.diag(_STEPS)[axes]
            totals.append(
                [
                    (self._elbo(m, fields, groups) - self._elbo(-m, fields, groups)).sum()
                    for m in moves
                ]
            )
        return np.asarray(np.array(totals) / (2 * _STEPS[axes]))

    def explained_by_margins(self) -> Array:
        """The part of each replicate's gradient for log γ that its level and spread account for.

        Fields that are stretched look rougher, as they do under a larger γ. A drift in the
        margins, if only the sampling error of their fitted trend, would so pass for one in γ.
        """
        normal = gumbel_to_normal(self._fields.astype(np.float64))
        move = np.diag(_STEPS)[LOG_GAMMA]

        def mean_gradient(values: Array) -> float:
            fields = normal_to_gumbel(values).astype(np.float32)
            rise = self._elbo(move, fields) - self._elbo(-move, fields)
            return float(rise.mean() / (2 * _STEPS[LOG_GAMMA]))

        explained = np.zeros(len(normal))
        for direction, measure in ((1.0, normal), (normal, (normal**2 - 1) / 2)):
            up, down = (mean_gradient(normal + sign * _MARGIN_STEP * direction) for sign in (1, -1))
            found = np.nanmean(measure, axis=1)
            explained += (up - down) / (2 * _MARGIN_STEP) * (found - found.mean())
        return explained

    @torch.no_grad()
    def _elbo(
        self,
        shifts: Array,
        fields: Array | None = None,
        groups: list[tuple[Array, Prior]] | None = None,
    ) -> Array:
        fields = self._fields if fields is None else fields
        tiles = self._basis.cover.tiles
        generator = stream(tiles.device, 6)
        result = np.empty(len(fields))
        shift = shifts.tolist()
        self._shift_noise(shifts)
        for stratum, (alpha, log_tilt) in groups or self._groups:
            prior = Prior(alpha + shift[ALPHA], log_tilt + alpha * shift[LOG_GAMMA])
            for rows in batches(stratum, fields.shape[1]):
                packed = tiles.pack(fields[rows])[None]
                result[rows] = array(self._network.elbo(self._basis, packed, prior, generator))
        return result

    def _shift_noise(self, shifts: Array) -> None:
        for name, axis in (("offset", OFFSET), ("log_alpha0", LOG_ALPHA0)):
            getattr(self._network, name).fill_(float(self._fitted.weights[name] + shifts[axis]))


class ParameterErrors(NamedTuple):
    """What the ELBO near the fit says of the errors in α and γ."""

    influence: Array  # (replicate,) on α
    alpha_shift: float  # undoes the bias
    shift_variance: float  # from the few simulated records
    log_gamma_shift: float  # that goes with the shifts in α and τ


def errors(surface: Surface, own_scale: bool) -> ParameterErrors:
    """The shifts are one Newton step to where the gradient is as the model expects it.

    That also takes up the little by which stochastic gradients miss the ELBO's maximum.
    """
    axes = [ALPHA, LOG_GAMMA, OFFSET, LOG_ALPHA0] if own_scale else [ALPHA, LOG_GAMMA]
    gradients, information = surface.derivatives(axes)
    if np.linalg.eigvalsh(information).min() <= 0:  # γ on its boundary leaves no curvature
        keep = [index for index, axis in enumerate(axes) if axis != LOG_GAMMA]
        axes = [axes[index] for index in keep]
        gradients = gradients[:, keep]
        information = information[np.ix_(keep, keep)]
    inverse = np.linalg.pinv(information)
    expected = surface.expected_gradients(axes) if own_scale else np.zeros((2, len(axes)))
    shifts = np.zeros((len(expected), 4))
    shifts[:, axes] = (gradients.sum(axis=0) - expected) @ inverse
    influence = (gradients - gradients.mean(axis=0)) @ inverse[0]
    variance = shifts[:, ALPHA].var(ddof=1) / len(shifts)
    return ParameterErrors(
        influence, shifts[:, ALPHA].mean(), variance, shifts[:, LOG_GAMMA].mean()
    )


def best_tilt(steps: LatentSteps) -> Array:
    """The multiple of each knot's γ^α that maximises the likelihood of the encoded latents.

    Training stops short of it where γ is small, since its gradient has so heavy a tail.
    """
    alpha = steps.alpha.astype(float)
    log_tilt = steps.log_tilt.astype(float)
    load = logsumexp(log_tilt / alpha + steps.mean + np.exp(2 * steps.log_sd) / 2, axis=0)
    power = alpha.mean(axis=0) / (1 - alpha.mean(axis=0))
    return np.asarray(np.exp(power * (logsumexp(log_tilt, axis=0, b=alpha) - load)))


def tilt_interval(tilt: Array, alpha: Array, replicates: float, critical: float) -> Array:
    """Profile-likelihood ends for γ^α, as multiples of its estimate `tilt`: (2, knot).

    Given the latents, the log-likelihood of a constant γ is n γ^α − γ Σ z. At its maximum
    Σ z = α n γ^(α−1), so the deviance of a multiple r depends on n γ^α and α alone.
    """
    allowed = critical / (2 * replicates * np.maximum(tilt, 1e-300))

    def end(inside: float, outside: float) -> Array:
        near = np.full(tilt.shape, inside)
        far = np.full(tilt.shape, outside)
        for _ in range(80):
            middle = (near + far) / 2
            drop = 1 - alpha - np.exp(middle) + alpha * np.exp(np.minimum(middle / alpha, 700))
            near = np.where(drop < allowed, middle, near)
            far = np.where(drop < allowed, far, middle)
        return np.asarray(np.exp(near))

    return np.stack([np.where(allowed >= 1 - alpha, 0.0, end(0.0, -60.0)), end(0.0, 200.0)])


def profile_trend(steps: LatentSteps, time: Array, critical: float) -> Array:
    """β in γ_kt = γ_k exp(βt), and the ends of its profile-likelihood interval given the latents.

    With A = Σ exp(αβt) and B_k = Σ z_kt exp(βt), the best γ_k leaves the log-likelihood
    (1 − α) A Σ_k (αA/B_k)^(α/(1−α)). This holds on the model's own scale only: with fitted
    margins, the latents would merely echo whatever trend the fit had.
    """
    alpha = float(steps.alpha.mean())
    span = np.ptp(time)
    # Heavily tilted knots are all but constant, and their latents follow the prior, not the data.
    tilt = steps.log_tilt.mean(axis=0)
    log_z = (steps.mean + np.exp(2 * steps.log_sd) / 2)[:, tilt <= max(0, tilt.min())].astype(float)
    rises = np.linspace(-8, 8, 321)
    place = (time - time.mean()) / span
    top = log_z.max(axis=0)
    log_a = logsumexp(alpha * np.outer(rises, place), 1, keepdims=True)
    log_b = top + np.log(np.exp(np.outer(rises, place)) @ np.exp(log_z - top))
    values = np.exp(log_a + alpha / (1 - alpha) * (np.log(alpha) + log_a - log_b)).sum(axis=1)
    fine = np.linspace(-8, 8, 16_001)
    profile = (1 - alpha) * CubicSpline(rises, values)(fine)
    inside = fine[profile >= profile.max() - critical / 2]
    return np.asarray(np.array([fine[profile.argmax()], inside[0], inside[-1]]) / span)


def log_gamma_responses(surface: Surface) -> Array:
    """A value for each replicate whose straight line against time is the trend in log γ.

    These are the working responses of one Fisher-scoring step for γ_kt = γ_k exp(βt), from
    a `surface` with constant α and γ. Their scatter gives the slope's error.
    """
    gradients, information = surface.derivatives([LOG_GAMMA])
    # Where γ is all but zero, the measured curvature is mostly noise.
    per_replicate = max(information[0, 0] / len(gradients), surface.latent_information(), 1e-3)
    return np.asarray((gradients[:, 0] - surface.explained_by_margins()) / per_replicate)


@torch.no_grad()
def own_scale_scores(fitted: Fitted, points: Array, log_values: Array, where: str) -> Array:
    """Gumbel scores of the training fields, given as log x, under the model's own margins."""
    device = choose_device(where)
    basis = Basis.at(points, fitted.knots, fitted.radius, device)
    steps = fitted.steps
    tiles = basis.cover.tiles
    rows = []
    for step, values in enumerate(log_values):
        alpha, log_tilt = (
            tensor(x[[step]], device) for x in (steps.margin_alpha, steps.margin_log_tilt)
        )
        log_v = tiles.pack((values[None] - np.log(fitted.tau)) / fitted.alpha0)
        score = Marginal(basis, alpha, log_tilt, MARGIN_KNOTS).score(log_v[None])[0]
        rows.append(array(tiles.unpack(score)))
    return np.concatenate(rows)
