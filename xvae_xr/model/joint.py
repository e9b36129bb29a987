"""One model of several variables, which have their own margins and share a state."""

import copy
import itertools
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from xvae_xr._util import Array, one_thread
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dependence.state import Link
from xvae_xr.dynamics.fit.pipeline import fit_blocks, fit_days
from xvae_xr.dynamics.state_space import StateSpace
from xvae_xr.model.record import Record
from xvae_xr.model.stages import Model

if TYPE_CHECKING:
    from xvae_xr.dependence.stage import Dependence

_ORDERED = 0.995  # of the values, which leaves room for the errors that station records have


@dataclass(frozen=True)
class Ties:
    """What joins the variables."""

    link: Link
    order: Array  # (pair, 2) numbers of variables, of which the first stays below the second
    dynamics: StateSpace | None


class JointModel(Model):
    """Its `record` is the first variable's, whose steps, covariates and indices all share."""

    joint = True

    def __init__(self, alone: list[Model], ties: Ties) -> None:
        super().__init__(alone[0].record, alone[0].fitted, ties.dynamics, alone[0].device)
        self.alone, self.ties, self.order = alone, ties, ties.order
        self._parts = list(map(copy.copy, alone))
        for part in self._parts if self.has_paths else ():  # a variable may start later
            part.clock = self.clock

    @property
    def parts(self) -> list[Model]:
        """See `Model.parts`."""
        return self._parts

    @classmethod
    @one_thread()
    def fit(cls, alone: list[Model], days: list[Array | None]) -> "JointModel":
        """Join fitted models. Daily ones have the scores of all `days` at their followed sites."""
        from xvae_xr.dependence.joint.link import deseasoned, fit_link

        records, stages = [x.record for x in alone], [x.dependence_alone() for x in alone]
        steps, dailies = records[0].timeline, [x.kind.daily for x in records if x.kind.daily]
        series = scores = _aligned(
            [x.timeline.keys for x in records], [x.normal_scores() for x in alone]
        )
        if dailies:
            stages = [x.at(own.followed) for x, own in zip(stages, dailies, strict=True)]
            every = [np.asarray(x, np.float32).swapaxes(0, 1) for x in days]
            steps = alone[0].clock.spanned(dailies[0].days).repeated(len(every[0]))
            series = [x.reshape(len(steps), -1) for x in every]
        eofs, months = [x.eofs for x in stages], steps.months % 12 if steps.subannual else None
        link = fit_link(eofs, series, months, steps.units())
        model = cls(alone, Ties(link, _order(records), None))
        if not model.has_paths:
            return model

        whole, clock = model.dependence_alone(), model.clock
        record = model._sequence(clock.evenly(steps, np.hstack(series)))
        if months is not None:
            record = record._replace(
                deseasoned=clock.evenly(steps, deseasoned(link, eofs, series, months))
            )
        if dailies:
            sites = np.concatenate(
                [x.followed + k.start for x, k in zip(dailies, model.columns, strict=True)]
            )
            dynamics = fit_days(whole.eofs, np.hstack(scores), None, whole.at(sites), record, clock)
        else:
            dynamics = fit_blocks(whole, record, clock)
        return cls(alone, replace(model.ties, dynamics=dynamics))

    def _dependence(self, seed: int, block: int | None, eofs: Eofs | None) -> "Dependence":
        from xvae_xr.dependence.joint.stage import Joint

        parts = {k: x.dependence_alone(seed, block) for k, x in enumerate(self.alone)}
        with one_thread():
            stage = Joint(parts, self.ties.link, eofs or self._plain)
            self._plain = self._plain or stage.eofs
        return stage

    def independent_steps(self, number: int, **request: object) -> "Dependence":
        """Give one variable's share of the stage, with these parts of its recipe replaced."""
        from xvae_xr.dependence.joint.stage import Joint
        from xvae_xr.dependence.sample.sampler import usual_block
        from xvae_xr.dependence.stage import dependence_of

        own, block = self.alone[number].dependence_alone(), usual_block(self.columns[-1].stop)
        own = dependence_of(replace(own.recipe, block=block, **request), own.eofs)  # type: ignore[arg-type]
        return Joint({number: own}, self.ties.link, self._dependence(0, None, None).eofs)


def _aligned(keys: list[Array], values: list[Array]) -> list[Array]:
    """Put each variable's (step, site) values at the first one's steps, with NaN for gaps."""
    found = []
    for own, part in zip(keys, values, strict=True):
        _, rows, theirs = np.intersect1d(keys[0], own, return_indices=True)
        found.append(np.full((len(keys[0]), part.shape[1]), np.nan, np.float32))
        found[-1][rows] = part[theirs]
    return found


def _order(records: list[Record]) -> Array:
    """Find the pairs in the same units of which one is always below the other, as minima are."""
    seen = [
        x.sites.label(x.outward("data")(x.observations.raw.copy()), x.timeline.labels).values
        for x in records
    ]
    seen = _aligned([x.timeline.keys for x in records], [x.reshape(len(x), -1) for x in seen])
    pairs = []
    for low, high in itertools.permutations(range(len(records)), 2):
        gaps = (seen[high] - seen[low])[np.isfinite(seen[high] + seen[low])]
        alike = records[low].units == records[high].units and len(gaps) and gaps.mean() > 0
        if alike and np.mean(gaps >= 0) >= _ORDERED:
            pairs.append((low, high))
    return np.array(pairs, int).reshape(-1, 2)
