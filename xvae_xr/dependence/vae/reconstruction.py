"""Running a trained encoder and decoder over a whole record, zone by zone."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from xvae_xr._util import Array, in_threads
from xvae_xr._util.parallel import Result, in_workers
from xvae_xr._util.pieces import in_pieces
from xvae_xr.dependence.runtime import array, normal, stream, tensor
from xvae_xr.dependence.spatial.basis import Basis, Mixture
from xvae_xr.dependence.spatial.knots import within
from xvae_xr.dependence.spatial.zones import Zone, reaching, zones
from xvae_xr.dependence.state import Copula, LatentSteps
from xvae_xr.dependence.vae.layers import Prior
from xvae_xr.dependence.vae.network import Network
from xvae_xr.dependence.vae.training import strata

_VALUES_AT_ONCE = 2**19
_FEWEST_ROWS = 32  # of a batch, or the work that its rows share would grow as the sites squared
_KNOTS_A_ZONE = 400


def batches(rows: Array, sites: int) -> list[Array]:
    """Split the indices of fields into batches of about half a million values."""
    return in_pieces(rows, max(_FEWEST_ROWS, _VALUES_AT_ONCE // sites))


@dataclass(frozen=True)
class Reconstruction:
    """A trained network with the record of a domain, or of one of its zones."""

    network: Network
    points: Array
    knots: Array
    radius: Array
    fields: Array  # (step, site)
    steps: LatentSteps  # their α and γ, and their posterior once they are encoded
    seed: int = 0
    copula: Copula | None = None  # of the knots, if new latents come from it and not the prior

    def zones(self) -> list[Zone]:
        """Split the sites into zones to work on apart. The paper's encoder needs just one."""
        most = len(self.knots) if self.network.architecture.dense_slots else _KNOTS_A_ZONE
        return zones(self.points, self.knots, self.radius, most)

    def at(self, zone: Zone) -> "Reconstruction":
        """Cut out a zone's sites and knots."""
        sites, knots, _ = zone
        layout = self.points[sites], self.knots[knots], self.radius[knots]
        record = self.fields[:, sites], self.steps.at(knots)
        copula = self.copula and self.copula.at(knots)
        return Reconstruction(self.network, *layout, *record, self.seed, copula)

    def by_zone(
        self, function: Callable[["Reconstruction"], Result], parts: list[Zone]
    ) -> list[Result]:
        """Apply a function to each zone, in threads, or on a cluster for a wide domain."""
        if len(self.knots) > _KNOTS_A_ZONE and self.network.device.type == "cpu":
            return in_workers(function, parts, self.at)
        return in_threads(lambda zone: function(self.at(zone)), parts)

    def stream(self, *key: int) -> torch.Generator:
        """Open the random stream that the seed and this key name."""
        return stream(self.network.device, self.seed, *key)

    def prior(self, step: int = 0) -> Prior:
        """Return the α and γ under which a step is encoded."""
        parameters = self.steps.margin_alpha, self.steps.margin_log_tilt
        return Prior(*(tensor(x[step, None], self.network.device) for x in parameters))

    def mixture(self, points: Array) -> Mixture:
        """Return the mixture at any (point, axis) positions, under the first step's α."""
        basis = Basis.at(points, self.knots, self.radius, self.network.device)
        return Mixture(basis, self.prior().alpha)

    def draw(self, rows: Array | slice, *key: int) -> Tensor:
        """Draw these steps' log latents from their posterior, by a keyed stream: (1, knot, row)."""
        posterior = self.steps.mean, self.steps.log_sd
        mean, log_sd = (tensor(x[rows].T[None], self.network.device) for x in posterior)
        return mean + log_sd.exp() * normal(mean, mean.shape, self.stream(*key))


def _grouped(network: Network, covariates: Array, training: Array) -> tuple[Array, Array]:
    """Return the (group, covariate) values at which time steps are encoded, and each step's group.

    A step joins the stratum of the `training` covariates whose mean is nearest, so that few
    solutions of the margins serve many steps. On the model's own scale the latents carry the
    information about γ, so each step is encoded at its exact covariates.
    """
    if not covariates.shape[1]:
        return covariates[:1], np.zeros(len(covariates), int)
    if network.architecture.own_scale:
        return covariates, np.arange(len(covariates))
    centres = np.array([training[rows].mean(axis=0) for rows in strata(training)])
    return centres, KDTree(centres).query(covariates)[1]


def _encode_zone(group: Array, fit: Reconstruction) -> Array:
    """Return the (2, step, knot) posterior mean and log standard deviation in one zone.

    The steps of a `group` share α and γ.
    """
    tiles = fit.network.tiles(fit.points, len(fit.knots))
    basis = Basis.on(tiles, fit.knots, fit.radius)
    posterior = np.empty((2, len(fit.fields), len(fit.knots)), np.float32)

    def encode_group(number: int) -> None:
        first, *later = batches(np.flatnonzero(group == number), len(fit.points))
        read = fit.network.reader(basis, fit.prior(first[0]))

        def encode_batch(rows: Array) -> None:
            evidence = read(tiles.pack(fit.fields[rows])[None])
            posterior[:, rows] = array(torch.cat(fit.network.encoder(evidence)).mT)

        encode_batch(first)  # solves the margins, which the later batches reuse
        in_threads(encode_batch, later)

    in_threads(encode_group, np.unique(group))
    return posterior


def encode(
    network: Network, points: Array, fields: Array, covariates: Array, training: Array
) -> LatentSteps:
    """Return α, γ and the posterior of the log latents for each of the (replicate, site) fields.

    `covariates` are those of the fields, and `training` those that the network was trained on.
    """
    centres, group = _grouped(network, covariates, training)
    knots, radius = network.placed()
    steps = unobserved(network, centres).take(group)
    fit = Reconstruction(network, points, knots, radius, fields, steps)
    tree = KDTree(points)

    def widened(zone: Zone) -> Zone:
        """Add every site that a zone's own knots reach, since all of those bear on the latents."""
        sites = np.union1d(zone.sites, within(tree, knots[zone.owned], radius[zone.owned])[1])
        near = np.union1d(zone.knots, reaching(points[sites], knots, radius))
        return Zone(sites, near, zone.owned)

    if len(parts := fit.zones()) > 1:
        parts = in_threads(widened, parts)
    posterior = np.empty((2, len(fields), len(knots)), np.float32)
    for zone, of_zone in zip(parts, fit.by_zone(partial(_encode_zone, group), parts), strict=True):
        posterior[..., zone.owned] = of_zone[..., zone.inner]
    prior = network.decoder.prior(tensor(covariates, network.device))
    alpha, log_tilt = network.decoder.given(prior, tensor(posterior[0, ..., None], network.device))
    return LatentSteps(
        array(alpha), array(log_tilt), steps.margin_alpha, steps.margin_log_tilt, *posterior
    )


def unobserved(network: Network, covariates: Array) -> LatentSteps:
    """Return α and γ, with no latents, for time steps that have covariates but no field."""
    # Row by row, so that not even rounding depends on which other steps are asked for.
    rows = map(network.decoder.prior, tensor(covariates, network.device).split(1))
    alpha, log_tilt = (array(torch.cat(part)) for part in zip(*rows, strict=True))
    return LatentSteps(alpha, log_tilt, alpha, log_tilt, log_tilt[:, :0], log_tilt[:, :0])
