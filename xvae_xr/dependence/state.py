"""What a fit learns, as plain arrays. Importing this module does not load torch."""

from dataclasses import dataclass, field, replace

import numpy as np

from xvae_xr._util import Array

SCORE_GRID = np.linspace(-3.0, 12.0, 31)  # Gumbel scores at which corrections are stored
NORMAL_GRID = np.linspace(-4.5, 4.5, 73)  # normal scores at which quantiles are stored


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
    """The record at some sites, on a scale that is the same in every season."""

    sites: Array
    values: Array  # (step, site)
    months: Array | None  # calendar months from 0, if the steps have seasons
    units: Array  # numbers of the years, or of other runs of steps that are nearly independent


@dataclass(frozen=True)
class ByLevel:
    """How the spread of a copula's patterns follows the level of the field; see `laws.by_level`."""

    axes: Array  # (rank, axis) among the factor's columns: the level, then the larger patterns
    groups: Array  # (axis − 1,) of those patterns; all the smaller ones make the last group
    coefficients: Array  # (calendar month or 1, group, term)


@dataclass(frozen=True)
class Copula:
    """A joint law for w with dependence between knots."""

    factor: Array  # (knot, rank), a square root of the correlation matrix
    dof: float  # of the Student-t copula; infinite for the Gaussian
    levels: Array  # (knot, node), quantiles at `NORMAL_GRID`
    of_sites: bool = False  # a small network's, whose rows are its sites, whatever its `levels`
    by_level: ByLevel | None = None

    @property
    def inputs(self) -> tuple[int, int]:
        """Count the normals behind a draw: those of the factor, and those of the t's scale."""
        return self.factor.shape[1], 0 if np.isinf(self.dof) else int(self.dof)

    @property
    def extent(self) -> float:
        """Give the most by which two w of one field differ, short of opposite 4.5σ events."""
        return float(np.ptp(self.levels))

    def at(self, knots: Array | slice) -> "Copula":
        """These knots alone."""
        return replace(self, factor=self.factor[knots], levels=self.levels[knots])

    def turned(self, rotation: Array) -> "Copula":
        """Give the same law, with the factor's columns rotated."""
        by_level = self.by_level and replace(self.by_level, axes=rotation.T @ self.by_level.axes)
        return replace(self, factor=self.factor @ rotation, by_level=by_level)


@dataclass(frozen=True)
class Link:
    """How the amplitudes of several variables' patterns correlate."""

    ranks: list[int]  # each variable's count of columns in its copula's factor
    axes: Array  # (column, pattern) of the patterns that are linked, one variable after another
    roots: Array  # (calendar month or 1, pattern, pattern) square roots of their correlation


@dataclass(frozen=True)
class Corrections:
    """Generated to calibrated Gumbel scores at `SCORE_GRID`: (site or 1, node)."""

    emulated: Array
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
    noise: NoiseLaw
    copula: Copula
    corrections: Corrections
    independent_gap: float  # largest gap to the observed χ under the independent prior
    copula_gap: float
    independent_suffices: bool
    progress: Progress
    spells: Spells | None = None  # of a daily model's paths

    def as_encoded(self, steps: LatentSteps) -> LatentSteps:
        """The steps with the α and γ that go with their latents."""
        if self.architecture.dense_slots:
            return steps
        return replace(steps, alpha=steps.margin_alpha, log_tilt=steps.margin_log_tilt)
