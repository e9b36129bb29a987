"""The uncertainty of α and γ, from the ELBO of each replicate near the fit."""

import itertools

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import logsumexp

from xvae_xr._util import Array
from xvae_xr._util.scores import gumbel_to_normal, normal_to_gumbel
from xvae_xr.dependence.laws.marginal import Marginal
from xvae_xr.dependence.laws.noise import Noise, frechet_white
from xvae_xr.dependence.runtime import array, choose_device, stream, tensor
from xvae_xr.dependence.spatial.basis import Basis, Mixture
from xvae_xr.dependence.spatial.zones import bisect
from xvae_xr.dependence.state import Fitted, LatentSteps
from xvae_xr.dependence.vae.layers import Evidence, Prior
from xvae_xr.dependence.vae.network import Network
from xvae_xr.dependence.vae.reconstruction import batches

ALPHA, LOG_GAMMA, OFFSET, LOG_ALPHA0 = range(4)  # the axes along which the fit is shifted
_STEPS = np.array([0.005, 0.3, 0.05, 0.01])  # of the central differences along each axis
_MOVES = np.diag(_STEPS)
_NO_MOVE = np.zeros(4)
_MARGIN_STEP = 0.1  # of the central differences in the normal scores
_SIMULATED_RECORDS = (4, 10)  # the fewest and the most
_SIMULATED_VALUES = 2e7  # in all of them, within those bounds
_LEAST_INFORMATION = 1e-3  # about log γ in a replicate; a floor for γ that are all but zero
_LARGEST_RISE = 8  # of log γ over the record, in the search for a trend


class Surface:
    """Each replicate's ELBO under shifts of α, of every log γ_k, and of the noise's τ and α₀.

    Shifting α holds γ^α fixed. The same random draws serve every shift, so differences are
    smooth, and they pass through the encoder and the change of margins as training does.
    """

    def __init__(
        self, fitted: Fitted, points: Array, fields: Array, covariates: Array, where: str
    ) -> None:
        self._fitted = fitted
        self._fields = fields
        self._network = Network.restore(fitted, where)
        self._tiles = self._network.tiles(points, len(fitted.knots))
        self._basis = Basis.on(self._tiles, fitted.knots, fitted.radius)
        # Up to eight strata of replicates, close in time and in covariates, each share a prior.
        size = -(-len(fields) // 8) if np.ptp(covariates, axis=0).any() else len(fields)
        self._strata = bisect(np.c_[np.linspace(-3, 3, len(fields)), covariates], size)
        centres = [covariates[rows].mean(axis=0) for rows in self._strata]
        self._priors = self._network.decoder.prior(tensor(centres, self._tiles.device))

    def latent_information(self) -> float:
        """Return the Fisher information for log γ in one replicate's latents: Σ α(1 − α) γ^α."""
        alpha, log_tilt = self._priors
        return float((alpha * (1 - alpha) * log_tilt.exp()).sum(1).mean())

    def derivatives(self, axes: list[int]) -> tuple[Array, Array]:
        """Return the ELBO's (replicate, axis) gradients, and minus the Hessian of its total."""
        moves = _MOVES[axes]
        sizes = _STEPS[axes]
        middle = self._elbo(_NO_MOVE, self._fields)
        up, down = (np.array([self._elbo(x, self._fields) for x in way]) for way in (moves, -moves))
        bends = (2 * middle - up - down).sum(axis=1)
        information = np.diag(bends)
        for i, j in itertools.combinations(range(len(axes)), 2):
            both = moves[i] + moves[j]
            joint = 2 * middle - self._elbo(both, self._fields) - self._elbo(-both, self._fields)
            information[i, j] = information[j, i] = (joint.sum() - bends[i] - bends[j]) / 2
        return (up - down).T / (2 * sizes), information / np.outer(sizes, sizes)

    def expected_gradients(self, axes: list[int]) -> Array:
        """Simulate records from the fitted model, and return their ELBOs' (record, axis) gradients.

        This is a parametric bootstrap of the estimating equations, on the model's own scale. Each
        record first gets its best γ at every knot, as the real one did. The gradients do not
        average zero: so many γ bias the other parameters, as does the ELBO's gap to the likelihood.
        """
        tiles = self._tiles
        generator = stream(tiles.device, 7)
        count = len(self._fields)
        prior = Prior(*(x.mean(0, keepdim=True) for x in self._priors))
        by_step = [array(x).repeat(count, axis=0) for x in prior]
        mixture = Mixture(self._basis, prior.alpha)
        noise = Noise(frechet_white(0), tiles)
        gradients = []
        for _ in range(int(np.clip(_SIMULATED_VALUES / self._fields.size, *_SIMULATED_RECORDS))):
            log_v = mixture.log_sum(prior.draw(count, generator))[0] + noise.draw(count, generator)
            fields = self._fitted.alpha0 * array(tiles.unpack(log_v)) + np.log(self._fitted.tau)
            fields[np.isnan(self._fields)] = np.nan
            posterior = self._network.encoder(self._evidence(_NO_MOVE, fields, prior))
            steps = LatentSteps(*by_step, *by_step, *(array(x[0].T) for x in posterior))
            log_tilt = prior.log_tilt + tensor(np.log(best_tilt(steps)), tiles.device)
            refitted = Prior(prior.alpha, log_tilt)
            gradients.append([self._gradient(axis, fields, refitted) for axis in axes])
        return np.array(gradients)

    def explained_by_margins(self) -> Array:
        """Return the part of each replicate's gradient for log γ that its level and spread explain.

        Fields that are stretched look rougher, as they do under a larger γ. A drift in the
        margins, if only the sampling error of their fitted trend, would so pass for one in γ.
        """
        scores = gumbel_to_normal(self._fields.astype(float))
        explained = np.zeros(len(scores))
        for direction, statistic in ((1.0, scores), (scores, (scores**2 - 1) / 2)):
            up, down = (
                self._gradient(LOG_GAMMA, normal_to_gumbel(scores + step * direction))
                for step in (_MARGIN_STEP, -_MARGIN_STEP)
            )
            slope = (up - down) / (2 * _MARGIN_STEP * len(scores))
            by_replicate = np.nanmean(statistic, axis=1)
            explained += slope * (by_replicate - by_replicate.mean())
        return explained

    def _gradient(self, axis: int, fields: Array, prior: Prior | None = None) -> float:
        """Differentiate the total ELBO of `fields` along one axis, by a central difference."""
        rise = self._elbo(_MOVES[axis], fields, prior) - self._elbo(-_MOVES[axis], fields, prior)
        return rise.sum() / (2 * _STEPS[axis])

    def _elbo(self, shifts: Array, fields: Array, prior: Prior | None = None) -> Array:
        """Return each field's ELBO after the four `shifts`, from `prior` or else its stratum's."""
        generator = stream(self._tiles.device, 6)
        elbo = np.empty(len(fields))
        strata = [np.arange(len(fields))] if prior else self._strata
        for stratum, alpha, log_tilt in zip(strata, *(prior or self._priors), strict=True):
            for rows in batches(stratum, fields.shape[1]):
                evidence = self._evidence(shifts, fields[rows], Prior(alpha[None], log_tilt[None]))
                posterior = self._network.encoder(evidence)
                elbo[rows] = array(self._network.elbo(evidence, posterior, generator))
        return elbo

    def _evidence(self, shifts: Array, fields: Array, prior: Prior) -> Evidence:
        """Read (replicate, site) fields after the `shifts` of the prior and the fitted noise."""
        self._network.offset.fill_(self._fitted.weights["offset"] + shifts[OFFSET])
        self._network.log_alpha0.fill_(self._fitted.weights["log_alpha0"] + shifts[LOG_ALPHA0])
        alpha, log_tilt = prior
        shifted = Prior(alpha + shifts[ALPHA], log_tilt + alpha * shifts[LOG_GAMMA])
        return self._network.reader(self._basis, shifted)(self._tiles.pack(fields)[None])


def errors(surface: Surface, own_scale: bool) -> tuple[Array, float, float, float]:
    """Estimate the sampling error and the bias of α, as for an M-estimator.

    The bias is undone by one Newton step to where the ELBO's gradient is as the model expects it.
    That also takes up the little by which stochastic gradients miss the ELBO's maximum.

    Returns:
        Each replicate's influence on α, the step in α, that step's Monte Carlo variance, and the
        step in log γ that goes with it.
    """
    axes = [ALPHA, LOG_GAMMA, OFFSET, LOG_ALPHA0] if own_scale else [ALPHA, LOG_GAMMA]
    gradients, information = surface.derivatives(axes)
    if np.linalg.eigvalsh(information).min() <= 0:  # a γ on its boundary leaves no curvature
        axes.remove(LOG_GAMMA)
        gradients = gradients[:, axes]
        information = information[np.ix_(axes, axes)]
    inverse = np.linalg.pinv(information)
    expected = surface.expected_gradients(axes) if own_scale else np.zeros((2, len(axes)))
    shifts = np.zeros((4, len(expected)))
    shifts[axes] = inverse @ (gradients.sum(axis=0) - expected).T
    influence = (gradients - gradients.mean(axis=0)) @ inverse[ALPHA]
    variance = shifts[ALPHA].var(ddof=1) / len(expected)
    return influence, shifts[ALPHA].mean(), variance, shifts[LOG_GAMMA].mean()


def _log_mean_latent(steps: LatentSteps) -> Array:
    """Return the log of each latent's posterior mean, log E z = μ + σ²/2: (step, knot)."""
    return steps.mean.astype(float) + np.exp(2 * steps.log_sd) / 2


def best_tilt(steps: LatentSteps) -> Array:
    """Return the multiple of each knot's γ^α that maximises the likelihood of the encoded latents.

    It is (Σ_t α γ^α / Σ_t γ z)^(α / (1 − α)). Training stops short of it where γ is small, since
    the gradient has so heavy a tail there.
    """
    alpha = steps.alpha.astype(float)
    log_load = logsumexp(steps.log_tilt / alpha + _log_mean_latent(steps), axis=0)
    power = alpha.mean(axis=0) / (1 - alpha.mean(axis=0))
    return np.exp(power * (logsumexp(steps.log_tilt, axis=0, b=alpha) - log_load))


def profile_trend(steps: LatentSteps, time: Array, critical: float) -> Array:
    """Estimate β in γ_kt = γ_k exp(βt), and return it with the ends of its profile interval.

    With A = Σ exp(αβt) and B_k = Σ z_kt exp(βt), the best γ_k leaves the log-likelihood of the
    latents at (1 − α) A Σ_k (αA/B_k)^(α/(1−α)). The interval holds every β whose deviance is under
    `critical`. This serves the model's own scale only: with fitted margins, the latents would
    merely echo whatever trend the fit had.
    """
    alpha = steps.alpha.mean(dtype=float)
    span = np.ptp(time)
    # Heavily tilted latents are all but constant, and follow the prior and not the data.
    log_tilt = steps.log_tilt.mean(axis=0)
    log_z = _log_mean_latent(steps)[:, log_tilt <= max(0, log_tilt.min())]
    rises = np.linspace(-_LARGEST_RISE, _LARGEST_RISE, 16_001)  # β times the span
    nodes = rises[::50]
    log_factor = np.outer(nodes, time - time.mean()) / span
    top = log_z.max(axis=0)
    log_a = logsumexp(alpha * log_factor, 1, keepdims=True)
    log_b = top + np.log(np.exp(log_factor) @ np.exp(log_z - top))
    terms = np.exp(log_a + alpha / (1 - alpha) * (np.log(alpha) + log_a - log_b))
    profile = (1 - alpha) * CubicSpline(nodes, terms.sum(axis=1))(rises)
    inside = rises[profile >= profile.max() - critical / 2]
    return np.array([rises[profile.argmax()], inside[0], inside[-1]]) / span


def log_gamma_responses(surface: Surface) -> Array:
    """Return a value for each replicate, whose linear regression on time is the trend in log γ.

    These are the working responses of one Fisher-scoring step for γ_kt = γ_k exp(βt), from
    a `surface` with constant α and γ. Their scatter gives the slope's error.
    """
    gradients, information = surface.derivatives([LOG_GAMMA])
    # Where γ is all but zero, the measured curvature is mostly noise.
    measured = information.item() / len(gradients)
    per_replicate = max(measured, surface.latent_information(), _LEAST_INFORMATION)
    return (gradients[:, 0] - surface.explained_by_margins()) / per_replicate


def own_scale_scores(fitted: Fitted, points: Array, log_values: Array, where: str) -> Array:
    """Turn the (step, site) training fields log x into Gumbel scores, by the model's margins."""
    basis = Basis.at(points, fitted.knots, fitted.radius, choose_device(where))
    scores = []
    for step, log_x in enumerate(log_values):
        log_v = (log_x[None] - np.log(fitted.tau)) / fitted.alpha0
        scores.append(basis.tiles.apply(Marginal.of(basis, fitted.steps, step).score, log_v))
    return np.concatenate(scores)
