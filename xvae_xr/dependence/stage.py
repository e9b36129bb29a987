"""The second stage: which places, and which variables, are extreme together.

Importing this module does not load torch.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np
from tqdm.auto import tqdm

from xvae_xr._util import Array, one_thread, warn
from xvae_xr._util.interrupts import TrainingInterrupted
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dependence.state import (
    Copula,
    Fitted,
    Latents,
    LatentSteps,
    Link,
    Problem,
    Recipe,
    Scale,
    Snapshot,
)

if TYPE_CHECKING:
    from xvae_xr.dependence.sample.own_scale import OwnScale
    from xvae_xr.dependence.sample.sampler import Sampler
    from xvae_xr.dependence.vae.fitting import Options
    from xvae_xr.dependence.vae.network import Network


class SnapshotStore(Protocol):
    """Where a training run is kept, so that a killed fit can go on."""

    snapshot: Snapshot | None  # that an earlier run left

    def keep(self, snapshot: Callable[[], Snapshot], last: bool) -> None:
        """Store a snapshot after a round of training, if one is due or it is the `last` round."""


class Training(NamedTuple):
    """How the dependence is to be fitted."""

    options: "Options"
    device: str
    progress: bool
    linked: bool  # whether the variables make a joint model
    checkpoints: Sequence[SnapshotStore]  # one for each variable


@dataclass(frozen=True)
class Dependence:
    """Each variable's XVAE and copula, with the link between them in a joint model."""

    fits: list[Fitted]
    points: list[Array]  # each variable's (site, axis) positions
    link: Link | None
    device: str  # on which fields are drawn

    @classmethod
    @one_thread()
    def fit(cls, problems: Sequence[Problem], training: Training) -> "Dependence":
        """Train and calibrate each variable's XVAE, and then correlate the variables' patterns."""
        from xvae_xr.dependence.joint.link import fit_link

        pairs = zip(problems, training.checkpoints, strict=True)
        fits = [_fit_xvae(problem, training, checkpoint) for problem, checkpoint in pairs]
        apart = cls(fits, [x.points for x in problems], None, training.device)
        if not training.linked:
            return apart
        records = [x.in_time for x in problems]
        eofs = [x.sampler().at(y.sites).eofs for x, y in zip(apart.variables, records, strict=True)]
        values = aligned([x.keys for x in problems], [x.values for x in records])
        return replace(apart, link=fit_link(eofs, values, records[0]))

    @cached_property
    def variables(self) -> list["Dependence"]:
        """List each variable's dependence, as if it had been fitted alone."""
        if len(self.fits) == 1 and self.link is None:
            return [self]
        pairs = zip(self.fits, self.points, strict=True)
        return [Dependence([fit], [points], None, self.device) for fit, points in pairs]

    @property
    def columns(self) -> list[slice]:
        """List each variable's sites among those of all the variables."""
        ends = itertools.accumulate(map(len, self.points), initial=0)
        return [slice(*pair) for pair in itertools.pairwise(ends)]

    @property
    def fitted(self) -> Fitted:
        """Return the fit of the first variable, which is for a model that has only one."""
        return self.fits[0]

    @cached_property
    @one_thread()
    def eofs(self) -> Eofs:
        """Return the EOFs of the law of new events."""
        return self._sampler(0, None, "normal", None).eofs

    def sampler(
        self, seed: int = 0, block: int | None = None, scale: Scale = "normal", eofs: Any = None
    ) -> "Sampler":
        """Return what decodes normals into new fields of all the variables, at the mean covariates.

        It draws `block` members at a time. Its normals are the amplitudes of the `eofs`, which may
        be any rotation of this stage's own, and then the noise.
        """
        return self._sampler(seed, block, scale, eofs or self.eofs)

    def chosen_device(self) -> str:
        """Name the device that draws. The calling process chooses, so every worker draws alike."""
        from xvae_xr.dependence.runtime import choose_device

        return str(choose_device(self.device))

    def recipe(self, latents: Latents, steps: LatentSteps, keys: Array, **request: Any) -> Recipe:
        """Describe one variable's draw at these steps. `request` has the rest of the `Recipe`."""
        fitted = self.fitted
        if latents == "independent":
            steps = steps.untilted(fitted.untilted)
        correction = getattr(fitted.corrections, latents, fitted.corrections.emulated)
        device = self.chosen_device()
        return Recipe(
            fitted, self.points[0], latents, steps, keys, correction, device=device, **request
        )

    def share_of(self, variable: int, recipe: Recipe) -> "Sampler":
        """Return the sampler of one variable's new events, tied to the others' of the same seed."""
        from xvae_xr.dependence.joint.stage import Joint
        from xvae_xr.dependence.sample.sampler import usual_block

        if self.link is None:
            return sampler_of(recipe)
        block = usual_block(self.columns[-1].stop, recipe.device)
        alone = self.variables[variable].sampler(recipe.seed, block, recipe.scale)
        steps = replace(alone.recipe, keys=recipe.keys, months=recipe.months)
        return Joint({variable: sampler_of(steps, alone.eofs)}, self.link, self.eofs)

    def encode(self, fields: Array, covariates: Array, training: Array) -> LatentSteps:
        """Return the posterior of new (step, site) fields of the one variable.

        `covariates` are those of the fields, and `training` those of the record, both standardised.
        """
        from xvae_xr.dependence.vae.reconstruction import encode

        return encode(self._network(), self.points[0], fields, covariates, training)

    def prior(self, covariates: Array) -> LatentSteps:
        """Return the α and γ of the one variable at (step, covariate) standardised values."""
        from xvae_xr.dependence.vae.reconstruction import unobserved

        return unobserved(self._network(), covariates)

    def own_law(self, sites: Array | slice) -> "OwnScale":
        """Return the max-id model's own margins at these sites of the one variable."""
        from xvae_xr.dependence.sample.own_scale import OwnScale

        return OwnScale(self.fitted, self.points[0][sites], self.device)

    def _network(self) -> "Network":
        """Rebuild the trained network of the one variable."""
        from xvae_xr.dependence.vae.network import Network

        return Network.restore(self.fitted, self.device)

    @one_thread()
    def _sampler(self, seed: int, block: int | None, scale: Scale, eofs: Eofs | None) -> "Sampler":
        """Build `sampler`, which works out its EOFs if they are None."""
        from xvae_xr.dependence.joint.stage import Joint

        if self.link is not None:
            parts = [x.sampler(seed, block, scale) for x in self.variables]
            return Joint(dict(enumerate(parts)), self.link, eofs)
        fitted = self.fitted
        if len(self.points[0]) == 1:  # its score is then its own pattern, with no noise beside it
            alone = Copula.gaussian(np.ones((1, 1)), fitted.copula.sample_size)
            fitted = replace(fitted, copula=alone, independent=False)
        latents: Latents = "independent" if fitted.independent else "copula"
        recipe = self.recipe(
            latents, fitted.typical, np.zeros(1, int), scale=scale, seed=seed, block=block
        )
        return sampler_of(replace(recipe, fitted=fitted), eofs)


def sampler_of(recipe: Recipe, eofs: Eofs | None = None) -> "Sampler":
    """Return the sampler of this recipe, with its `eofs` if they are known already."""
    from xvae_xr.dependence.sample.sampler import SiteCopula
    from xvae_xr.dependence.sample.xvae import Xvae

    of_sites = recipe.latents == "copula" and recipe.fitted.copula.of_sites
    return SiteCopula(recipe, eofs) if of_sites else Xvae(recipe, eofs)


def aligned(keys: list[Array], values: list[Array]) -> list[Array]:
    """Put each variable's (step, site) values at the first variable's steps, with NaN for gaps."""
    results = []
    for variable_keys, variable in zip(keys, values, strict=True):
        _, targets, rows = np.intersect1d(keys[0], variable_keys, return_indices=True)
        results.append(np.full((len(keys[0]), variable.shape[1]), np.nan, np.float32))
        results[-1][targets] = variable[rows]
    return results


def _fit_xvae(problem: Problem, training: Training, checkpoint: SnapshotStore) -> Fitted:
    """Maximise one variable's ELBO, and then fit its noise and its law of new events."""
    from xvae_xr.dependence.calibrate.completion import complete
    from xvae_xr.dependence.runtime import choose_device
    from xvae_xr.dependence.vae.fitting import train

    device = choose_device(training.device)
    network, course = train(
        problem, training.options, device, training.progress, checkpoint.snapshot, checkpoint.keep
    )
    if not course.converged:
        warn(
            f"training {'stopped' if course.finished else 'was interrupted'} after "
            f"{len(course.elbo)} steps, before the ELBO converged. The model is usable and marked "
            f"as not converged; {'raise `max_steps`' if course.finished else 'refit'} to finish.",
            UserWarning if course.finished else TrainingInterrupted,
        )
    with tqdm(desc="Calibrating", total=3, unit="stage", disable=not training.progress) as bar:
        return complete(network, course, problem, training.options, bar.update)
