"""What a fit learns and what a draw needs, as plain arrays. Importing this does not load torch."""

from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np

from xvae_xr._util import Array

SCORE_GRID = np.linspace(-3.0, 12.0, 31)  # Gumbel scores at which corrections are stored
NORMAL_GRID = np.linspace(-4.5, 4.5, 73)  # normal scores at which quantiles are stored
NO_TILT = -40.0  # the log γ^α that stands for a γ of zero
TINY = 1e-6  # keeps a divisor or a variance off zero, at about the rounding error of float32
UNCERTAIN_AXES = 32  # leading EOFs whose covariance differs between the posterior draws
MOST_AXES = 64  # EOFs that a copula tells apart; it treats all the smaller ones alike

Latents = Literal["posterior", "independent", "copula"]
Scale = Literal["gumbel", "normal", "own"]  # of scores; the last is the max-id model's own


def principal_axes(matrix: Array) -> Array:
    """Return the eigenvectors of a symmetric matrix as columns, largest eigenvalue first."""
    return np.linalg.eigh(matrix)[1][:, ::-1]


@dataclass(frozen=True)
class Architecture:
    """The settings that fix the shapes of a network's parameters, and which of them are learned."""

    knots: Array  # (knot, axis) starting positions
    radius: Array  # (knot,) starting radii
    sphere: bool  # knots stay on the sphere that they start on
    move_knots: bool
    learn_radius: bool
    covariates: int
    own_scale: bool  # fields are log x on the model's own scale, not Gumbel scores
    dense_slots: int  # inputs of the paper's networks, or 0 for the default ones
    regions: Array = field(default_factory=lambda: np.empty((0, 0)))  # centres, each with its own α

    @property
    def as_published(self) -> bool:
        """Tell whether the model stands as in the paper: with its networks, or on its own scale."""
        return self.own_scale or self.dense_slots > 0


@dataclass
class Progress:
    """The history of a training run: its ELBO, its checks of convergence, and how it ended."""

    elbo: list[float] = field(default_factory=list)  # of each step's batch, per value
    evaluations: list[float] = field(default_factory=list)  # ELBO of fixed fields, each round
    misfits: list[float] = field(default_factory=list)  # emulations' mean error, each round
    alphas: list[float] = field(default_factory=list)  # the mean α, each round
    annealing_from: int = -1
    converged: bool = False
    finished: bool = False
    retries: int = 0


@dataclass(frozen=True)
class Snapshot:
    """The state of a training run between two rounds, from which it can be resumed."""

    architecture: Architecture
    progress: Progress
    weights: dict[str, Array]
    best: dict[str, Array]
    moments: dict[str, Array]


@dataclass(frozen=True)
class LatentSteps:
    """The prior's α and γ, and the normal posterior of the latents, at some time steps."""

    alpha: Array  # (step, knot), or (step, 1) where all knots share it
    log_tilt: Array  # (step, knot), log γ^α
    # These two set the margins, and steps with like covariates share them. Except under the paper's
    # decoder, the steps are encoded and decoded with them too.
    margin_alpha: Array
    margin_log_tilt: Array
    mean: Array  # (step, knot) of w = log z; no columns for steps that were not observed
    log_sd: Array

    def take(self, rows: Array) -> "LatentSteps":
        """Select the time steps of these rows."""
        return LatentSteps(*(values[rows] for values in vars(self).values()))

    def untilted(self, knots: Array) -> "LatentSteps":
        """Set the γ of the marked knots to zero."""
        log_tilt = np.where(knots, NO_TILT, self.log_tilt)
        margin_log_tilt = np.where(knots, NO_TILT, self.margin_log_tilt)
        return replace(self, log_tilt=log_tilt, margin_log_tilt=margin_log_tilt)

    def at(self, knots: Array | slice) -> "LatentSteps":
        """Select these knots. A single column, which all knots share, is kept."""
        return LatentSteps(*(x[:, knots] if x.shape[1] > 1 else x for x in vars(self).values()))


@dataclass(frozen=True)
class Seas:
    """How the noise of a wide domain varies. Sites blend the values of the seas around them."""

    middles: Array  # (sea, axis)
    nugget: Array
    shift: Array  # log ε is shift + amplitude × the quantile that all seas share
    amplitude: Array
    reach: Array  # (centre,)


@dataclass(frozen=True)
class NoiseLaw:
    """The law of the noise ε: a Gaussian copula with Fréchet or fitted margins.

    The copula is of white noise at `centres`, smoothed over `reach`, plus a white share `nugget`.
    `quantiles` are those of log ε on the scale of log v, at `NORMAL_GRID`; none means the
    paper's Fréchet law.
    """

    reach: float
    nugget: float
    centres: Array  # (centre, axis); none for white noise
    quantiles: Array
    seas: Seas | None = None  # then `reach` and `nugget` are their means

    @property
    def reaches(self) -> Array:
        """Return the radius of the smoothing kernel at each centre."""
        return np.full(len(self.centres), self.reach) if self.seas is None else self.seas.reach

    def at(self, centres: Array) -> "NoiseLaw":
        """Select these centres, by their numbers or by a mask."""
        seas = self.seas and replace(self.seas, reach=self.seas.reach[centres])
        return replace(self, centres=self.centres[centres], seas=seas)


@dataclass(frozen=True)
class Scores:
    """The record at some sites or knots, on a scale that is the same in every season."""

    sites: Array
    values: Array  # (step, site)
    months: Array | None  # calendar months from 0, if the steps have seasons
    units: Array  # numbers of the years, or of other runs of steps that are nearly independent

    def during(self, steps: Array) -> "Scores":
        """Select these time steps, by their numbers or by a mask."""
        months = None if self.months is None else self.months[steps]
        return Scores(self.sites, self.values[steps], months, self.units[steps])

    def by_step(self, by_month: Array) -> Array:
        """Pick each step's row from values for the twelve months, or one for the whole year."""
        return by_month[self.months if len(by_month) > 1 else np.zeros_like(self.units)]

    def holding(self, values: Array) -> "Scores":
        """Return the record of other (step, site) values at the same steps, with sites from 0."""
        return Scores(np.arange(values.shape[1]), values, self.months, self.units)


@dataclass(frozen=True)
class Problem:
    """One variable's record on standard scales, as plain arrays."""

    points: Array  # (site, axis)
    sphere: bool
    fields: Array  # (step, site) Gumbel scores, or log x if `own_scale`; NaN for gaps
    own_scale: bool
    covariates: Array  # (step, covariate), standardised
    record: Scores  # the normal scores of the same steps, for the copula
    days: Scores | None  # of a daily record: all its days, at the sites that it follows
    in_time: Scores  # those days, or else the steps' normal scores under the margins of paths
    keys: Array  # that name the steps of `in_time`


@dataclass(frozen=True)
class Departure:
    """How a copula's amplitudes follow the first of them, the level; see `laws.copula`.

    The first axis of each array but `groups` is the calendar month, or has length one.
    """

    groups: Array  # (axis − 1,) of the axes after the level; smaller patterns are in the last
    scales: Array  # (month, axis)
    means: Array  # (month, first few axes, power of the level)
    variances: Array  # (month, group, power of the level)
    held: float  # the level beyond which those cubics are constant


@dataclass(frozen=True)
class Copula:
    """The law of new events: a Gaussian copula, with any departure from it that the record shows.

    Its rows are the sites themselves, or else the knots, whose latents the XVAE then decodes.
    """

    factor: Array  # (row, rank), a square root of the correlation matrix
    axes: Array  # (rank, axis), the leading EOFs among the factor's columns
    sample_size: float  # the count of independent fields that would tell the correlation as well
    departure: Departure | None = None
    levels: Array | None = None  # (knot, node) quantiles of w at `NORMAL_GRID`; None for sites

    @classmethod
    def gaussian(cls, factor: Array, sample_size: float) -> "Copula":
        """Make the Gaussian copula of a correlation's factor, with EOFs signed to sum above 0."""
        axes = principal_axes((factor.T @ factor).astype(float))[:, :MOST_AXES]
        axes = axes * np.where(factor.sum(axis=0) @ axes < 0, -1, 1)
        return cls(factor, axes.astype(np.float32), sample_size)

    @property
    def of_sites(self) -> bool:
        """Tell whether the copula's rows are the sites, and not the knots."""
        return self.levels is None

    @property
    def rank(self) -> int:
        """Count the independent normals that one field of the copula takes."""
        return self.factor.shape[1]

    @property
    def extent(self) -> float:
        """Return the range of the knots' tabulated latents, which bounds their gap in one field."""
        return np.inf if self.levels is None else float(np.ptp(self.levels))

    def at(self, rows: Array | slice) -> "Copula":
        """Restrict the copula to these rows, which are sites or knots."""
        levels = None if self.levels is None else self.levels[rows]
        return replace(self, factor=self.factor[rows], levels=levels)

    def turned(self, rotation: Array) -> "Copula":
        """Rotate the factor's columns by an orthogonal matrix, which leaves the law unchanged."""
        return replace(self, factor=self.factor @ rotation, axes=rotation.T @ self.axes)


@dataclass(frozen=True)
class Skill:
    """The log score of pairs' exceedances on years left out, as a gain over independent sites."""

    copula: float
    prior: float  # the paper's; NaN if there are too many knots to use it
    gaussian: float  # a Gaussian copula with the sample correlation


@dataclass(frozen=True)
class Link:
    """The correlation between the amplitudes of several variables' EOFs, and its departure."""

    ranks: list[int]  # each variable's count of columns in its copula's factor
    axes: Array  # (column, pattern) of the patterns that are linked, one variable after another
    roots: Array  # (calendar month or 1, pattern, pattern) square roots of their correlation
    levels: Array  # (variable,) the number of each one's first pattern
    sample_size: float  # the effective count of independent steps
    departure: Departure | None  # of the copula of those levels


@dataclass(frozen=True)
class Corrections:
    """Tables of the corrected Gumbel score at each decoded one of `SCORE_GRID`: (site or 1, node).

    An ensemble goes through just one of them, according to where its latents come from.
    """

    emulated: Array  # for emulations, from each site's zone
    elsewhere: Array  # for emulations at other sites
    independent: Array  # restores uniform margins under the paper's prior
    copula: Array  # and under the copula of the knots


@dataclass(frozen=True)
class Spells:
    """The autocorrelation of daily fields, and the number, length and extent of warm spells."""

    autocorrelation: Array  # (lag,)
    per_year: float
    mean_duration: float  # days
    long_duration: float  # the 95th percentile
    wide_share: float  # the 95th percentile of the share of sites that are in one


@dataclass(frozen=True)
class Fitted:
    """The fitted dependence: the trained XVAE, its noise, and the law of new events."""

    architecture: Architecture
    weights: dict[str, Array]
    knots: Array  # (knot, axis)
    radius: Array
    alpha0: float
    tau: float
    steps: LatentSteps  # the training steps
    typical: LatentSteps  # one row, at the mean covariates
    untilted: Array  # (knot,) whether the paper's prior takes γ as zero
    noise: NoiseLaw
    copula: Copula
    corrections: Corrections
    independent: bool  # whether new events take the paper's prior in place of the copula
    skill: Skill | None  # which a single site lacks
    progress: Progress

    def as_encoded(self, steps: LatentSteps) -> LatentSteps:
        """Return the steps with the α and γ under which their latents were encoded."""
        if self.architecture.dense_slots:
            return steps
        return replace(steps, alpha=steps.margin_alpha, log_tilt=steps.margin_log_tilt)


@dataclass(frozen=True)
class Patch:
    """Part of a wide domain, with the numbers of the knots and runs of centres that reach it."""

    number: int
    knots: Array
    runs: Array


@dataclass(frozen=True)
class Recipe:
    """The fitted dependence, with the sites, steps, scale and seed of the fields to draw."""

    fitted: Fitted
    points: Array  # (site, axis)
    latents: Latents
    steps: LatentSteps
    keys: Array  # (step,) integers that name each step's random streams
    correction: Array  # (site or 1, node), the one of the `Corrections` that suits the latents
    scale: Scale
    seed: int
    device: str
    block: int | None = None  # members that are drawn together, if not the usual number
    patch: Patch | None = None  # `fitted` then has only the patch's knots, but `steps` has all
    months: Array | None = None  # (step,) calendar months from 0, if the steps are dated

    @property
    def layout(self) -> tuple[Array, Array, Array]:
        """Return the positions of the sites and of the knots, and the knots' radii."""
        return self.points, self.fitted.knots, self.fitted.radius

    def months_of(self, steps: Array, members: int) -> Array | None:
        """Repeat each step's calendar month for each member; undated steps give None."""
        return None if self.months is None else np.repeat(self.months[steps], members)

    def at(self, sites: Array) -> "Recipe":
        """Restrict the recipe to the sites of these numbers."""
        correction = self.correction[sites] if len(self.correction) > 1 else self.correction
        return replace(self, points=self.points[sites], correction=correction)
