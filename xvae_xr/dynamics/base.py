"""What a process for the latent normals must do. New dynamics are a subclass of `Process`.

This one is whole, and draws free paths in which every normal is an AR(1) series:

>>> import torch
>>> class Ar1Simulator(NamedTuple):  # its state is the last span's normals
...     rho: float
...     inputs: int
...     steps: int
...
...     def white(self, members, streams):
...         empty = torch.empty(self.steps, self.inputs * members, device=streams.device)
...         return streams.fill(empty, members).view(self.steps, self.inputs, members)
...
...     def start(self, members, span, streams):
...         return self.white(members, streams).transpose(0, 1)
...
...     def run(self, state, span, streams, *, normals=True):
...         path = [state[:, -1]]
...         for shock in self.white(state.shape[2], streams):
...             path.append(self.rho * path[-1] + (1 - self.rho**2) ** 0.5 * shock)
...         drawn = torch.stack(path[1:], 1)
...         return Drawn(drawn, drawn, state, None)
>>> class Ar1(Process):
...     def simulator(self, sampler, clock):
...         return Ar1Simulator(0.5, sum(sampler.inputs), clock.scales.span)

Return it from `_fit_process` in `stage.py`, which may then add a `Persistence` on top of it. To
save it, list it under `_DYNAMICS` in `io/schema.py`.
"""

from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

from xvae_xr._util import AnyArray, Array
from xvae_xr._util.arrays import HOST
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
    previous: "Tensor | None"  # the span before's normals, on which a `Persistence` warms up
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
    """Draws the normals that the dependence stage decodes, a span of steps at a time.

    Take every random number from `streams.fill`, so that the patches of a wide domain agree.
    """

    def start(self, members: int, span: int, streams: "Streams") -> Any:
        """Draw the members' state before the span of this number, from its stationary law."""

    def run(self, state: Any, span: int, streams: "Streams", *, normals: bool = True) -> Drawn:
        """Advance through the span of this number, and leave `state` as it is: tasks share it.

        If its `normals` are not wanted they may be None, but the new state must be the same.
        """


class Conditioner(Protocol):
    """The expected normal scores of all the sites, which are linear in the known ones."""

    def smooth(self, values: Array, series: Array, amplitudes: Array | None = None) -> Any:
        """Solve for what `expected` needs, from the known scores of a block of members.

        `values` and `series` are (value, member), in the order in which `Known` lists the sites and
        the indices. `amplitudes` are the (step, pattern, member) of its `encoded` steps.
        """

    def expected(self, solution: Any, numbers: Array, like: AnyArray = HOST) -> AnyArray:
        """Return the expected (step, member, site) scores at these steps, beside `like`."""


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
        raise NotImplementedError("`after` and `given` need dynamics with a conditioner")

    def autocorrelation(self, eofs: Eofs, patterns: Array, lags: Array, clock: Clock) -> Array:
        """Return the (pattern, lag) autocorrelation of some patterns, for `Emulator.dynamics`."""
        raise NotImplementedError

    def turned(self, eofs: Eofs) -> Eofs:
        """Rotate the copula's EOFs into the patterns whose amplitudes this process moves."""
        return eofs

    def describe(self) -> list[str]:
        """List the words that end the summary's "patterns fade at rates set by"."""
        return [type(self).__name__]

    @property
    def coupled(self) -> int:
        """Count the coupled patterns, which come first."""
        return self.coupling.patterns if self.coupling else 0
