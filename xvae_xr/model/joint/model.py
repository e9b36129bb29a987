"""One model of several variables, which have their own margins and share a state."""

import copy
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from xvae_xr._util import Array, one_thread
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dependence.sample.recipe import Scale
from xvae_xr.dependence.state import Link
from xvae_xr.dynamics.state_space import StateSpace, fit_dynamics
from xvae_xr.model.joint.order import ordered_pairs
from xvae_xr.model.record import Record
from xvae_xr.model.stages import Model

if TYPE_CHECKING:
    from xvae_xr.dependence.stage import Dependence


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
        self.alone = alone
        self.ties = ties
        self.order = ties.order
        self._parts = list(map(copy.copy, alone))
        for part in self._parts if self.has_paths else ():  # a variable may start later
            part.clock = self.clock

    @property
    def parts(self) -> list[Model]:
        """See `Model.parts`."""
        return self._parts

    @classmethod
    @one_thread()
    def fit(
        cls, alone: list[Model], days: list[Array | None], order: list[tuple[int, int]] | None
    ) -> "JointModel":
        """Join fitted models. Daily ones have the scores of all `days` at their followed sites."""
        from xvae_xr.dependence.joint.link import fit_link

        records = [x.record for x in alone]
        stages = [x.dependence_alone() for x in alone]
        steps = records[0].timeline
        dailies = [x.kind.daily for x in records if x.kind.daily]
        if dailies:
            stages = [x.at(own.followed) for x, own in zip(stages, dailies, strict=True)]
            every = [np.asarray(x, np.float32).swapaxes(0, 1) for x in days]
            steps = alone[0].clock.spanned(dailies[0].days).repeated(len(every[0]))
            series = [x.reshape(len(steps), -1) for x in every]
        else:
            series = _aligned(
                [x.timeline.keys for x in records], [x.normal_scores() for x in alone]
            )
        eofs = [x.eofs for x in stages]
        months = steps.months % 12 if steps.subannual else None
        link = fit_link(eofs, series, months, steps.units())
        model = cls(alone, Ties(link, ordered_pairs(records, _observed(records), order), None))
        if not model.has_paths:
            return model

        whole = model.dependence_alone()
        clock = model.clock
        record = model._sequence(clock.evenly(steps, np.hstack(series)))
        if dailies:
            sites = np.concatenate(
                [x.followed + k.start for x, k in zip(dailies, model.columns, strict=True)]
            )
            whole = whole.at(sites)
        dynamics = fit_dynamics(whole.eofs, record, clock)
        return cls(alone, replace(model.ties, dynamics=dynamics))

    def _dependence(
        self, seed: int, block: int | None, eofs: Eofs | None, scale: Scale = "normal"
    ) -> "Dependence":
        from xvae_xr.dependence.joint.stage import Joint

        parts = {k: x._dependence(seed, block, None, scale) for k, x in enumerate(self.alone)}
        with one_thread():
            stage = Joint(parts, self.ties.link, eofs or self._plain)
            self._plain = self._plain or stage.eofs
        return stage

    def independent_steps(self, number: int, **request: object) -> "Dependence":
        """Give one variable's share of the stage, with these parts of its recipe replaced."""
        from xvae_xr.dependence.joint.stage import Joint
        from xvae_xr.dependence.sample.sampler import usual_block
        from xvae_xr.dependence.stage import dependence_of

        own = self.alone[number].dependence_alone()
        block = usual_block(self.columns[-1].stop)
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


def _observed(records: list[Record]) -> list[Array]:
    """Give each variable's (step, cell) values, at the first one's steps."""
    seen = [
        x.sites.label(x.outward("data")(x.observations.raw.copy()), x.timeline.labels).values
        for x in records
    ]
    return _aligned([x.timeline.keys for x in records], [x.reshape(len(x), -1) for x in seen])
