"""What a fit learns, as plain arrays. Importing this module does not load torch."""

from dataclasses import dataclass, field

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


@dataclass
class Progress:
    """The course of a training run."""

    elbo: list[float] = field(default_factory=list)  # of each step's batch, per value
    evaluations: list[float] = field(default_factory=list)  # of fixed fields, each round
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
class Steps:
    """Parameters and latents of some time steps."""

    alpha: Array  # (step,)
    log_tilt: Array  # (step, knot), log γ^α
    margin_alpha: Array  # these two set the margins; only the paper's decoder
    margin_log_tilt: Array  # makes them differ from the two above
    mean: Array  # (step, knot) of w = log z; no columns for steps that were not observed
    log_sd: Array

    def take(self, rows: Array) -> "Steps":
        """These rows alone."""
        return Steps(**{name: values[rows] for name, values in vars(self).items()})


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


@dataclass(frozen=True)
class Copula:
    """A joint law for w with dependence between knots."""

    factor: Array  # (knot, rank), a square root of the correlation matrix
    dof: float  # of the Student-t copula; infinite for the Gaussian
    levels: Array  # (knot, node), quantiles at `NORMAL_GRID`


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
    steps: Steps  # the training steps
    typical: Steps  # one row, at the mean covariates
    noise: NoiseLaw
    copula: Copula
    corrections: Corrections
    independent_gap: float  # largest gap to the observed χ under the independent prior
    copula_gap: float
    independent_suffices: bool
    progress: Progress
    spells: Spells | None = None  # of a daily model's paths
