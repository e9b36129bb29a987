"""The paper's max-id process, with labels."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xvae_xr._util import Array, checks
from xvae_xr._util.scores import gumbel_to_uniform, uniform_to_gumbel
from xvae_xr.dependence.spatial.knots import covered
from xvae_xr.domain import Grid, Sites, axis, described, with_history
from xvae_xr.domain.arguments import Knots, Numbers, Places, Point


class MaxIdProcess:
    """X(s) = ε(s) {Σ_k ω_k(s)^(1/α) Z_k}^α₀, with Z_k ~ expPS(α, γ_k) and Fréchet noise ε.

    Methods take `sites`: a Dataset, DataArray or mapping of coordinates, for one point,
    scattered points or a grid. Results lie on those sites, and are NaN beyond every knot.

    Args:
        knots: A mapping of `x` and `y` or of `lon` and `lat`, or an (n, 2) array of x and y.
        radius: One for all knots or one for each; km for longitude and latitude.
        alpha: α, between 0 and 1.
        gamma: γ ≥ 0, one for all knots or one for each.
        alpha0: α₀, the reciprocal of the noise's Fréchet shape.
        tau: τ, the noise's scale.
        basis: "wendland" for ω ∝ (1 − d/r)₊², or "gaussian" for ω ∝ exp(−d²/r²).
    """

    def __init__(
        self,
        knots: Knots,
        radius: ArrayLike,
        *,
        alpha: float,
        gamma: ArrayLike,
        alpha0: float = 0.25,
        tau: float = 1.0,
        basis: str = "wendland",
    ) -> None:
        if not hasattr(knots, "keys"):
            if np.ndim(knots) != 2 or np.shape(knots)[1] != 2:
                raise ValueError(
                    f"`knots` must be (n, 2) or a mapping; got shape {np.shape(knots)}"
                )
            knots = dict(zip("xy", np.transpose(knots), strict=True))
        checks.one_of("basis", basis, ("wendland", "gaussian"))
        self._knots = Grid.of_sites(knots)
        self._gaussian = basis == "gaussian"
        self._alpha = checks.probability("alpha", alpha)
        self._alpha0 = float(checks.between("alpha0", alpha0, 0, np.inf))
        self._tau = float(checks.between("tau", tau, 0, np.inf))
        self._radius = self._knots.chord(self._per_knot("radius", radius, closed=False))
        self._gamma = self._per_knot("gamma", gamma, closed=True)

    def simulate(self, sites: Places, n: int = 1, *, seed: int | None = None) -> xr.DataArray:
        """Draw `n` independent fields, along `time`.

        References:
            Kanter (1975), Ann. Probab. 3, 697–707, for the stable draws.

        Examples:
            >>> process = xvae_xr.MaxIdProcess([[0, 0]], 9.0, alpha=0.5, gamma=0, alpha0=0.5)
            >>> process.simulate({"x": [0, 1], "y": [0, 0]}, 100, seed=0).shape
            (100, 2)
        """
        return self._simulate(sites, np.ones(checks.whole("n", n, 1, 10**8)), checks.seed(seed))[0]

    def cdf(self, x: Numbers, sites: Places) -> xr.DataArray:
        """Evaluate the margin F_j(x) = exp{−Σ_k [(γ_k + ω_kj^(1/α) (τ/x)^(1/α₀))^α − γ_k^α]}.

        `x` is a number, a list (which adds the dimension `value`) or a DataArray.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079, on the marginal distribution.

        Examples:
            >>> process = xvae_xr.MaxIdProcess([[0, 0]], 9.0, alpha=0.5, gamma=0, alpha0=0.5)
            >>> round(float(process.cdf(2.0, {"x": 0, "y": 0})), 4)  # exp(−1/2)
            0.6065
        """
        at = _AtSites(self, sites)
        cdf = at.apply(lambda x: gumbel_to_uniform(at.law.score(self._log_v(x))), x, "value")
        return _labelled(cdf.clip(0, 1), "marginal distribution function", "cdf")

    def quantile(self, u: Numbers, sites: Places) -> xr.DataArray:
        """Invert `cdf` at the probabilities `u`; a list of `u` adds the dimension `u`.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079, on the marginal distribution.

        Examples:
            >>> process = xvae_xr.MaxIdProcess([[0, 0]], 9.0, alpha=0.5, gamma=0, alpha0=0.5)
            >>> round(float(process.quantile(0.5, {"x": 0, "y": 0})), 4)  # 1 / log 2
            1.4427
        """
        checks.between("u", np.ravel(u), 0, 1)
        at = _AtSites(self, sites)
        log_v = at.apply(lambda u: at.law.quantile(uniform_to_gumbel(u)), u, "u")
        return _labelled(
            self._tau * xr.ufuncs.exp(self._alpha0 * log_v), "marginal quantile", "quantile"
        )

    def joint_cdf(self, x: Numbers, sites: Places) -> xr.DataArray:
        """Return the probability that every site is at most `x`, a number or a value for each.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079, on the joint distribution.

        Examples:
            >>> process = xvae_xr.MaxIdProcess([[0, 0]], 9.0, alpha=0.5, gamma=0, alpha0=0.5)
            >>> round(float(process.joint_cdf(1.0, {"x": [0, 1], "y": [0, 0]})), 4)  # exp(−√2)
            0.2431
        """
        at = _AtSites(self, sites)
        if not isinstance(x, xr.DataArray) and np.shape(x) == at.grid.shape:
            x = xr.DataArray(x, dims=at.grid.dims)
        values = at.spread(x, "value")
        joint = at.law.joint_cdf(self._log_v(values.values.reshape(-1, at.grid.size)[:, at.cells]))
        template = values.isel(dict.fromkeys(at.grid.dims, 0), drop=True)
        template = template.drop_vars(at.grid.coords.coords, errors="ignore")
        joint_cdf = template.copy(data=joint.reshape(template.shape))
        return _labelled(joint_cdf, "joint distribution function", "joint_cdf")

    def chi(self, reference: Point, sites: Places, u: Numbers | None = None) -> xr.DataArray:
        """Return χ(u) between the point `reference` and each site, or with no `u` its limit at 1.

        The limit is positive only where both lie within reach of one untilted knot. Noise
        is independent between two distinct sites, however close.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079, on the dependence structure.

        Examples:
            >>> process = xvae_xr.MaxIdProcess([[0, 0]], 9.0, alpha=0.5, gamma=0, alpha0=0.5)
            >>> round(float(process.chi({"x": 0, "y": 0}, {"x": 1, "y": 0})), 4)  # 2 − √2
            0.5858
        """
        at = _AtSites(self, sites, reference)
        if u is None:
            return _labelled(
                at.label(at.law.limiting_chi()[1:]), "limiting tail dependence χ", "chi"
            )
        levels = checks.between("u", u, 0, 1)
        values = np.array([at.law.chi(level)[1:] for level in np.atleast_1d(levels)])
        chi = at.label(values, axis("u", levels))
        return _labelled(chi if levels.ndim else chi.squeeze("u"), "tail dependence χ(u)", "chi")

    def eta(self, reference: Point, sites: Places) -> xr.DataArray:
        """Return the coefficient of tail dependence η: 1 where the limiting χ is positive, else ½.

        References:
            Ledford and Tawn (1996), Biometrika 83, 169–187.

        Examples:
            >>> process = xvae_xr.MaxIdProcess([[0, 0]], 9.0, alpha=0.5, gamma=0.1)
            >>> float(process.eta({"x": 0, "y": 0}, {"x": 1, "y": 0}))
            0.5
        """
        chi = self.chi(reference, sites)
        return _labelled(
            (0.5 + 0.5 * (chi > 0)).where(chi.notnull()), "coefficient of tail dependence η", "eta"
        )

    def tail_dependence(self, sites: Places) -> xr.DataArray:
        """Return each site's weight on untilted knots. If positive, dependence lasts in the tail.

        References:
            Zhang, Ma, Wikle and Huser, arXiv:2307.08079, on the dependence structure.

        Examples:
            >>> process = xvae_xr.MaxIdProcess([[0, 0], [2, 0]], 3.0, alpha=0.5, gamma=[0, 0.1])
            >>> round(float(process.tail_dependence({"x": 1, "y": 0})), 2)
            0.5
        """
        at = _AtSites(self, sites)
        return _labelled(
            at.label(at.law.untilted_weight()), "weight on untilted knots", "tail_dependence"
        )

    def __repr__(self) -> str:
        return (
            f"<MaxIdProcess: {self._knots.size} knots, {int((self._gamma == 0).sum())} untilted, "
            f"alpha={self._alpha:.3g}, alpha0={self._alpha0:.3g}, tau={self._tau:.3g}>"
        )

    def _simulate(self, sites: Places, factors: Array, seed: int) -> tuple[xr.DataArray, ...]:
        """Draw the fields X and Y = X / ε, once for each of the `factors` that multiply every γ."""
        at = _AtSites(self, sites)
        time = axis("time", np.arange(len(factors)))
        field, signal = np.exp(self._alpha0 * np.array(at.law.simulate(seed, factors)))
        named = {"max-id process": self._tau * field, "max-id process without its noise": signal}
        return tuple(_labelled(at.label(x, time), name, "simulate") for name, x in named.items())

    def _per_knot(self, name: str, value: ArrayLike, *, closed: bool) -> Array:
        """Check a positive parameter, which may be zero if `closed`, and give each knot a value."""
        values = checks.between(name, value, 0, np.inf, closed=closed)
        if values.size not in (1, self._knots.size):
            raise ValueError(f"`{name}` has {values.size} values for {self._knots.size} knots")
        return np.broadcast_to(values, self._knots.size).copy()

    def _log_v(self, x: Array) -> Array:
        """Convert values to log V = log(x / τ) / α₀, the scale on which `MaxId` works."""
        return np.log(np.maximum(x, 1e-300) / self._tau) / self._alpha0


class _AtSites:
    """The law of a process at the sites that its knots reach. A reference point comes first."""

    def __init__(
        self, process: MaxIdProcess, sites: Places, reference: Point | None = None
    ) -> None:
        from xvae_xr.dependence.laws.max_id import MaxId, reach_of

        knots = process._knots
        self.grid = Grid.of_sites(sites)
        if knots.geographic != self.grid.geographic:
            raise ValueError(f"`sites` must be placed by {knots.names.y!r} and {knots.names.x!r}")
        reach = reach_of(process._radius, process._gaussian)
        points = knots.embed(self.grid.xy[self.grid.placed])
        reached = covered(points, knots.points, reach)
        self.cells = self.grid.placed[reached]
        points = points[reached]
        if reference is not None:
            points = np.vstack([knots.embed(knots.position("`reference`", reference)[:1]), points])
        if not reached.any() or not covered(points[:1], knots.points, reach)[0]:
            raise ValueError("no knot reaches the sites or the reference; use a larger `radius`")
        self.label = Sites(self.grid, self.cells).label
        self.law = MaxId(
            points, knots.points, process._radius, process._alpha, process._gamma, process._gaussian
        )

    def spread(self, values: Any, dim: str) -> xr.DataArray:
        """Broadcast values to (..., *grid). A list gets the new dimension `dim`."""
        if not isinstance(values, xr.DataArray):
            values = axis(dim, values) if np.ndim(values) else xr.DataArray(values)
        values = self.grid.conform(values, "the values")
        return (values + self.grid.label(np.zeros(self.grid.shape))).transpose(..., *self.grid.dims)

    def apply(self, function: Any, values: Any, dim: str) -> xr.DataArray:
        """Apply a function of (any, site) arrays to the `spread` values, with NaN beyond reach."""
        spread = self.spread(values, dim)
        flat = spread.values.reshape(-1, self.grid.size)
        applied = np.full(flat.shape, np.nan)
        applied[:, self.cells] = function(flat[:, self.cells])
        return spread.copy(data=applied.reshape(spread.shape))


def _labelled(values: xr.DataArray, long_name: str, call: str) -> xr.DataArray:
    """Name the dimensionless result of the method `call`, and give it a history."""
    return with_history(described(values, long_name, "1").rename(call), {}, f"MaxIdProcess.{call}")


def tilt_of(parameters: xr.Dataset) -> xr.DataArray:
    """Return the tilting γ^α of a model's `parameters`, with each knot's α if it has one."""
    return parameters.gamma ** parameters.get("local_alpha", parameters.alpha)
