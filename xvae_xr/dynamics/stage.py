"""What the dynamics stage offers to the others. New dynamics are one more class of this form."""

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from xvae_xr._util import Array
from xvae_xr.dynamics.clock import Clock

if TYPE_CHECKING:
    from torch import Tensor

    from xvae_xr.dependence.sample.sampler import Streams
    from xvae_xr.dependence.stage import Dependence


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


class Dynamics(Protocol):
    """How the latent state moves. Each normal keeps its law, so a single step keeps the others'."""

    def simulator(self, dependence: "Dependence", clock: Clock) -> Simulator:
        """Prepare to draw paths."""

    def conditioner(
        self, dependence: "Dependence", clock: Clock, known: Known, wanted: Array
    ) -> Conditioner:
        """Prepare to condition the `wanted` steps."""
