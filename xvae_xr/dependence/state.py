"""What a fit learns, as plain arrays. Importing this module does not load torch."""

from dataclasses import dataclass, field, replace

import numpy as np

from xvae_xr._util import Array

SCORE_GRID = np.linspace(-3.0, 12.0, 31)  # Gumbel scores at which corrections are stored
NORMAL_GRID = np.linspace(-4.5, 4.5, 73)  # normal scores at which quantiles are stored
NO_TILT = -40.0  # the log γ^α that stands for a γ of zero
MOST_AXES = 64  # EOFs that a copula tells apart; it treats all the smaller ones alike


@dataclass(frozen=True)
class Architecture:
    """What fixes the shapes and the roles of a network's parameters."""

    knots: Array  # (knot, axis) starting positions
    radius: Array  # (knot,) starting radii
    sphere: bool  # knots stay on the sphere that they start on
    move_knots: bool
    learn_radius: bool
    covariates: int
    own_scale: bool  # fields are log x on the model's own scale, not Gumbel scores
    dense_slots: int  # inputs of the paper's networks, or 0 for the default ones
    regions: Array = field(default_factory=lambda: np.empty((0, 0)))  # centres, each with its own α


@dataclass
class Progress:
    """The course of a training run."""

    elbo: list[float] = field(default_factory=list)  # of each step's batch, per value
    evaluations: list[float] = field(default_factory=list)  # of fixed fields, each round
    misfits: list[float] = field(default_factory=list)  # likewise: emulations' mean error
    alphas: list[float] = field(default_factory=list)  # and the mean α
    annealing_from: int = -1
    converged: bool = False
    finished: bool = False
    retries: int = 0


@dataclass(frozen=True)
class Snapshot:
    """A training run between two rounds, complete enough to go on from."""

    architecture: Architecture
    progress: Progress
    weights: dict[str, Array]
    best: dict[str, Array]
    moments: dict[str, Array]


@dataclass(frozen=True)
class LatentSteps:
    """Parameters and latents of some time steps."""

    alpha: Array  # (step, knot), or (step, 1) where all knots share it
    log_tilt: Array  # (step, knot), log γ^α
    # These two set the margins. Steps with like covariates share them, and are encoded and decoded
    # with them, but under the paper's decoder.
    margin_alpha: Array
    margin_log_tilt: Array
    mean: Array  # (step, knot) of w = log z; no columns for steps that were not observed
    log_sd: Array

    def take(self, rows: Array) -> "LatentSteps":
        """These rows alone."""
        return LatentSteps(**{name: values[rows] for name, values in vars(self).items()})

    def untilted(self, knots: Array) -> "LatentSteps":
        """Set the γ of the marked knots to zero."""
        log_tilt = np.where(knots, NO_TILT, self.log_tilt)
        margin_log_tilt = np.where(knots, NO_TILT, self.margin_log_tilt)
        return replace(self, log_tilt=log_tilt, margin_log_tilt=margin_log_tilt)

    def at(self, knots: Array | slice) -> "LatentSteps":
        """These knots alone."""
        return LatentSteps(*(x[:, knots] if x.shape[1] > 1 else x for x in vars(self).values()))


@dataclass(frozen=True)
class Seas:
    """How the noise of a wide domain varies. Sites blend the values of the seas around them."""

    middles: Array  # (sea, axis)
    nugget: Array
    shift: Array  # log ε is this plus
    amplitude: Array  # this times the shared quantile
    reach: Array  # (centre,)


@dataclass(frozen=True)
class NoiseLaw:
    """White noise at `centres`, smoothed over `reach`, plus a share `nugget` of white noise.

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
        """Of each centre."""
        return np.full(len(self.centres), self.reach) if self.seas is None else self.seas.reach

    def at(self, centres: Array) -> "NoiseLaw":
        """With these centres alone."""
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
        """Keep these steps alone."""
        months = None if self.months is None else self.months[steps]
        return Scores(self.sites, self.values[steps], months, self.units[steps])

    def at(self, columns: Array) -> "Scores":
        """Keep these columns alone."""
        return replace(self, sites=self.sites[columns], values=self.values[:, columns])


@dataclass(frozen=True)
class Departure:
    """How a copula's amplitudes follow the first of them, the level; see `laws.departure`.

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
        """Make the Gaussian copula of a factor, with each EOF signed as the field's mean is."""
        gram = (factor.T @ factor).astype(float)
        axes = np.linalg.eigh(gram)[1][:, ::-1][:, :MOST_AXES]
        axes = axes * np.where(factor.sum(axis=0) @ axes < 0, -1, 1)
        return cls(factor, axes.astype(np.float32), sample_size)

    @property
    def of_sites(self) -> bool:
        """Tell whether the rows are the sites."""
        return self.levels is None

    @property
    def rank(self) -> int:
        """Count the normals behind a draw."""
        return self.factor.shape[1]

    @property
    def extent(self) -> float:
        """Give the most by which two w of one field differ, short of opposite 4.5σ events."""
        return np.inf if self.levels is None else float(np.ptp(self.levels))

    def at(self, rows: Array | slice) -> "Copula":
        """Keep these rows alone."""
        levels = None if self.levels is None else self.levels[rows]
        return replace(self, factor=self.factor[rows], levels=levels)

    def turned(self, rotation: Array) -> "Copula":
        """Give the same law, with the factor's columns rotated."""
        return replace(self, factor=self.factor @ rotation, axes=rotation.T @ self.axes)


@dataclass(frozen=True)
class Skill:
    """The log score of pairs' exceedances on years left out, as a gain over independent sites."""

    copula: float
    prior: float  # the paper's; NaN if there are too many knots to use it
    gaussian: float  # a Gaussian copula with the sample correlation


@dataclass(frozen=True)
class Link:
    """How the amplitudes of several variables' patterns go together."""

    ranks: list[int]  # each variable's count of columns in its copula's factor
    axes: Array  # (column, pattern) of the patterns that are linked, one variable after another
    roots: Array  # (calendar month or 1, pattern, pattern) square roots of their correlation
    levels: Array  # (variable,) the number of each one's first pattern
    sample_size: float  # as a copula's
    departure: Departure | None  # of the copula of those levels


@dataclass(frozen=True)
class Corrections:
    """Generated to calibrated Gumbel scores at `SCORE_GRID`: (site or 1, node)."""

    emulated: Array  # that of each site's zone
    elsewhere: Array  # for emulations at other sites
    independent: Array
    copula: Array


@dataclass(frozen=True)
class Spells:
    """The memory of daily fields, and their warm spells."""

    autocorrelation: Array  # (lag,)
    per_year: float
    mean_duration: float  # days
    long_duration: float  # the 95th percentile
    wide_share: float  # the 95th percentile of the share of sites that are in one


@dataclass(frozen=True)
class Fitted:
    """A trained XVAE."""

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
        """The steps with the α and γ that go with their latents."""
        if self.architecture.dense_slots:
            return steps
        return replace(steps, alpha=steps.margin_alpha, log_tilt=steps.margin_log_tilt)
