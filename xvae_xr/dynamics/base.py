"""What a process for the latent normals must do. New dynamics are a subclass of `Process`."""

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from xvae_xr._util import Array
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.coupling import Coupling

if TYPE_CHECKING:
    from torch import Tensor

    from xvae_xr.dependence.sample.sampler import Sampler, Streams


class Drawn(NamedTuple):
    """One span of a block of paths."""

    state: Any  # after the span
    normals: "Tensor | None"  # (input, step, member), for the dependence stage to decode
    previous: "Tensor | None"  # the normals of the span before, unless that was passed over
    series: "Tensor | None"  # (series, step, member) of the coupled patterns, then the indices


class Known(NamedTuple):
    """Where values are known: at steps and sites, and at steps of the indices' series."""

    steps: Array
    sites: Array
    series_steps: Array
    series: Array
    encoded: Array  # steps whose patterns are known too, since a patch cannot encode them
    few: bool = False  # whether the sites are too few to make a field at any other step


class Simulator(Protocol):
    """Draws the normals that the dependence stage decodes, a span of steps at a time."""

    def start(self, members: int, span: int, streams: "Streams") -> Any:
        """Draw the state before a span from its stationary law."""

    def run(self, state: Any, span: int, streams: "Streams", *, normals: bool = True) -> Drawn:
        """Move on through a span. Passing over its `normals` is quicker, and changes no other."""


class Conditioner(Protocol):
    """The expected normal scores of all the sites, which are linear in the known ones."""

    def smooth(self, values: Array, series: Array, amplitudes: Array | None = None) -> Any:
        """Take (value, member) scores as `Known` lists them, and any (step, pattern, member)."""

    def expected(self, solution: Any, numbers: Array) -> Array:
        """Give the (step, member, site) scores at these steps, from what `smooth` gave."""


class Process:
    """How the normals behind a field move from step to step.

    At every step they must be independent and standard, so that a single step keeps the margins
    and the dependence. Free paths need only `simulator`. `dynamics/stage.py` fits the process.
    """

    coupling: Coupling | None = None  # of the leading patterns and the indices, if there is one

    def simulator(self, sampler: "Sampler", clock: Clock) -> Simulator:
        """Return what draws paths of the `sum(sampler.inputs)` normals."""
        raise NotImplementedError

    def conditioner(
        self, sampler: "Sampler", clock: Clock, known: Known, wanted: Array
    ) -> Conditioner:
        """Return what conditions the `wanted` steps on known values, for `after` and `given`."""
        raise NotImplementedError

    def autocorrelation(self, eofs: Eofs, patterns: Array, lags: Array, clock: Clock) -> Array:
        """Return the (pattern, lag) autocorrelation of some patterns, for `Emulator.dynamics`."""
        raise NotImplementedError

    def turned(self, eofs: Eofs) -> Eofs:
        """Rotate the copula's EOFs into the patterns whose amplitudes this process moves."""
        return eofs

    def describe(self) -> list[str]:
        """Name, for the summary, what sets the rate at which a pattern fades."""
        return ["size"]

    @property
    def coupled(self) -> int:
        """Count the coupled patterns, which come first."""
        return self.coupling.patterns if self.coupling else 0
