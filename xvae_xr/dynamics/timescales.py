"""What differs between the dynamics of months and those of days."""

from typing import NamedTuple

import numpy as np

from xvae_xr._util import Array


class Timescales(NamedTuple):
    """All lengths are in steps. Seasons and years take those of months."""

    decays: Array  # of the filters, in a step; 0 stands for the part that neighbouring steps share
    rounding: tuple[float, ...]  # decays that may also smooth the slower ones
    span: int  # steps that are drawn at once
    history: int  # steps of fields that are read before the first that is drawn
    patterns: int  # that may be coupled; more forecast no better on the public records
    averages: tuple[float, ...]  # the time scales of the coupled series' state
    recurring: float  # that of the states that turn with the year, or 0 for none
    leads: tuple[int, ...]  # at which cross-validation judges the coupling
    slope: int  # where the search for the penalty on slow averages starts

    @property
    def index_history(self) -> int:
        """Count the steps of an index that are read. They cost next to nothing, and tell long."""
        return 3 * self.history

    @property
    def reach(self) -> int:
        """Count the steps over which a value still tells anything of note."""
        return 5 * self.history


MONTHS = Timescales(
    np.array([0, 0.3, 0.5, 0.65, 0.77, 0.87, 0.95]), (), 1, 24,
    20, (0, 3, 12), 24, (1, 2, 3, 6, 9, 12), 0,
)  # fmt: skip
DAYS = Timescales(
    np.array([0, 0.3, 0.55, 0.75, 0.87, 0.94, 0.975, 0.99, 0.997]), (0.3, 0.55), 32, 128,
    12, (0, 0.6, 1.5, 5, 20, 80, 365), 0, (1, 2, 4, 8, 16, 32, 64), 3,
)  # fmt: skip
