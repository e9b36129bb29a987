"""The sparse, log-scale arithmetic against dense textbook formulas."""

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.optimize import brentq
from scipy.spatial.distance import cdist
from scipy.special import logsumexp

from xvae_xr.dependence.laws.marginal import Marginal
from xvae_xr.dependence.runtime import stream
from xvae_xr.dependence.spatial.basis import Basis, Cover, Mixture, Tiles
from xvae_xr.dependence.state import Architecture
from xvae_xr.dependence.vae.network import Network

CPU = torch.device("cpu")
RNG = np.random.default_rng(0)
POINTS, KNOTS = RNG.uniform(0, 10, (150, 2)), RNG.uniform(0, 10, (20, 2))
RADIUS = RNG.uniform(4.5, 6, 20)
RAW = np.clip(1 - cdist(POINTS, KNOTS) / RADIUS, 0, None) ** 2
WEIGHT = RAW / RAW.sum(axis=1, keepdims=True)


@pytest.mark.parametrize("alpha", [0.1, 0.16, 0.5, 0.9])
def test_float32_mixture_matches_dense_sums(alpha):
    basis = Basis.at(POINTS, KNOTS, RADIUS, CPU)
    tiles, mixture = basis.tiles, Mixture(basis, torch.tensor([alpha]))
    w, log_y = RNG.normal(50, 1, (20, 7)) / alpha, RNG.normal(size=(7, 150)) / alpha
    with np.errstate(divide="ignore"):
        log_a = np.log(WEIGHT)[..., None] / alpha
    log_sum = logsumexp(log_a + w, axis=1)
    latent = torch.tensor(w[None]).float()
    np.testing.assert_allclose(tiles.unpack(mixture.log_sum(latent)[0]).T, log_sum, atol=2e-3)
    present = tiles.pack(log_y).isfinite().float()[None]
    shares = np.exp(log_a + w - log_sum[:, None]).sum(axis=0)
    np.testing.assert_allclose(mixture.shares(latent, present)[0], shares, atol=5e-3)
    found = mixture.log_collect(tiles.pack(log_y).nan_to_num(-1e4)[None])[0]
    np.testing.assert_allclose(found, logsumexp(log_a + log_y.T[:, None], axis=0), atol=2e-3)


def test_a_site_beyond_every_knot_takes_the_nearest():
    basis = Basis.at(
        np.array([[0.0, 0], [50, 0]]), np.array([[0.0, 1], [3, 0]]), np.full(2, 2.0), CPU
    )
    log_sum = Mixture(basis, torch.tensor([0.3])).log_sum(torch.tensor([[[1.0], [7.0]]]))
    np.testing.assert_allclose(basis.tiles.unpack(log_sum[0])[0], [1, 7], atol=1e-4)


@pytest.mark.parametrize("alpha", [0.16, 0.6])
def test_change_of_margins_matches_root_finding(alpha):
    tilt = RNG.uniform(0, 0.3, 20) * (np.arange(20) % 5 > 0)
    gamma, a = tilt ** (1 / alpha), WEIGHT[3] ** (1 / alpha)

    def score(log_v):
        return -np.log(np.sum((gamma + a * np.exp(-log_v)) ** alpha - tilt))

    basis = Basis.at(POINTS, KNOTS, RADIUS, CPU)
    tiles, wanted = basis.tiles, np.linspace(-2, 6, 41)
    marginal = Marginal(basis, torch.tensor([alpha]), torch.tensor(tilt[None]).float().log(), None)
    exact = np.array([brentq(lambda x, g=g: score(x) - g, -60, 40) for g in wanted])
    packed = tiles.pack(np.tile(wanted[:, None], 150))[None]
    np.testing.assert_allclose(tiles.unpack(marginal.solve(packed, 4)[0])[:, 3], exact, atol=2e-3)
    log_v, log_jacobian = (tiles.unpack(x[0])[:, 3].numpy() for x in marginal.transform(packed))
    np.testing.assert_allclose([score(x) for x in log_v], wanted, atol=0.04)
    np.testing.assert_allclose(
        np.exp(log_jacobian)[1:-1], np.gradient(log_v, wanted)[1:-1], rtol=0.04
    )
    table = marginal.table()(tiles.pack(np.tile(exact[:, None], 150)))
    np.testing.assert_allclose(tiles.unpack(table)[:, 3], wanted, atol=0.03)


def network(own_scale, knots=KNOTS, radius=RADIUS):
    design = Architecture(knots, radius, False, True, True, 0, own_scale, 0)
    return Network(design, torch.Generator().manual_seed(0))


def encoded(net, points, fields):
    """The evidence and the posterior of (replicate, site) fields."""
    basis = Basis.at(points, *net.placed(), CPU)
    read = net.reader(basis, net.decoder.prior(torch.zeros(1, 0)))
    evidence = read(basis.tiles.pack(fields)[None])
    return evidence, net.encoder(evidence)


def test_elbo_matches_the_papers_formula_and_ignores_gaps():
    net, draws = network(True), 6000
    log_x = np.log(WEIGHT**2 @ RNG.uniform(0.5, 5, 20)) + RNG.gumbel(size=150)
    log_x[::7] = np.nan
    with torch.no_grad():
        evidence, posterior = encoded(net, POINTS, np.tile(log_x, (draws, 1)))
        found = net.elbo(evidence, posterior, torch.Generator().manual_seed(1)).numpy()
    mean, log_sd = (x[0, :, 0].numpy() for x in posterior)
    q = stats.norm(mean, np.exp(log_sd))
    w, tilt = q.rvs((draws, 20), random_state=2), float(evidence.prior.log_tilt[0, 0].exp())
    data = stats.invweibull.logpdf(np.exp(log_x), 1, scale=np.exp(w) @ (WEIGHT**2).T) + log_x
    latent = stats.levy.logpdf(np.exp(w), scale=0.5) + w + tilt - tilt**2 * np.exp(w)
    wanted = np.nansum(data, axis=1) + (latent - q.logpdf(w)).sum(axis=1)
    assert abs(found.mean() - wanted.mean()) < 4 * np.hypot(stats.sem(found), stats.sem(wanted))


def test_elbo_with_the_jacobian_is_just_below_the_known_density():
    """One site on the Gumbel scale has the standard Gumbel density, whatever α and γ are."""
    net, scores = network(False, np.zeros((1, 2)), np.ones(1)), np.linspace(-1, 4, 6)
    with torch.no_grad():
        inputs = encoded(net, np.zeros((1, 2)), np.repeat(scores, 4000)[:, None])
        elbo = net.elbo(*inputs, torch.Generator().manual_seed(0))
    gap = stats.gumbel_r.logpdf(scores) - elbo.reshape(6, -1).mean(1).numpy()
    assert (gap > -0.05).all()
    assert (gap < 1).all()


@pytest.mark.parametrize("own_scale", [True, False])
def test_likelihood_gradients(own_scale):
    cover = Cover(Tiles(POINTS[:20], 16, CPU, float), KNOTS[:5], 3 * RADIUS[:5])
    scores = cover.tiles.pack(RNG.gumbel(size=(2, 20))).nan_to_num()[None]

    def log_likelihood(knots, radius, alpha, log_tilt, w):
        basis = Basis(cover, knots, radius)
        log_v, jacobian = (
            (scores, 0) if own_scale else Marginal(basis, alpha, log_tilt).transform(scores)
        )
        mixture = Mixture(basis, alpha)
        load = (mixture.log_collect(-log_v) + w).exp().sum()
        return (mixture.log_sum(w) - log_v + jacobian).sum() - load

    values = KNOTS[:5], 3 * RADIUS[:5], [0.4], RNG.normal(-2, 1, (1, 5)), RNG.normal(size=(1, 5, 2))
    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in values]
    assert torch.autograd.gradcheck(log_likelihood, inputs, atol=1e-3, rtol=1e-2)


def test_tiles_parted_at_a_gap_are_compact_and_give_the_same_sums():
    rng = np.random.default_rng(1)
    points = np.vstack(
        [rng.uniform(0, 10, (310, 2)), rng.uniform(0, 10, (190, 2)) + np.array([40, 0])]
    )
    knots, radius, w = points[::5], np.full(100, 2.0), torch.randn(1, 100, 3, generator=stream(CPU))
    widths, sums = [], []
    for part in (False, True):
        tiles = Tiles(points, 16, CPU, part=part)
        mixture = Mixture(Basis.on(tiles, knots, radius), torch.tensor([0.5]))
        widths.append((tiles.points.amax(1) - tiles.points.amin(1)).max())
        sums.append(tiles.unpack(mixture.log_sum(w)[0]))
    assert widths[1] < 10 < 30 < widths[0]
    np.testing.assert_allclose(*sums, atol=1e-4)
