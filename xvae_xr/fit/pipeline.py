"""fit(): the three stages in order."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from tqdm.auto import tqdm

from xvae_xr._util import Array, checks, warn
from xvae_xr._util.interrupts import TrainingInterrupted
from xvae_xr._util.scores import as_normal
from xvae_xr.dependence.calibrate.completion import complete
from xvae_xr.dependence.runtime import choose_device
from xvae_xr.dependence.state import Scores
from xvae_xr.dependence.vae import fitting
from xvae_xr.dependence.vae.training import Schedule
from xvae_xr.domain import Field, Grid, Timeline
from xvae_xr.domain.arguments import Data, FilePath
from xvae_xr.domain.space.given_knots import given_knots
from xvae_xr.domain.time.days import day_numbers
from xvae_xr.emulator import Emulator
from xvae_xr.fit import variables
from xvae_xr.fit.compaction import compact_dependence, compact_record
from xvae_xr.fit.preparation import prepare, settle
from xvae_xr.io.checkpoint import Checkpoint
from xvae_xr.kinds.base import Preparation
from xvae_xr.model import cautions
from xvae_xr.model.joint.model import JointModel
from xvae_xr.model.joint.order import stated_pairs
from xvae_xr.model.predictive import normal_scores
from xvae_xr.model.record import Record
from xvae_xr.model.stages import Model

_MOST_PAPER_VALUES = 2_000_000


class Training(NamedTuple):
    """The options that shape the network, as the user gave them."""

    knots: Any
    radius: Any
    noise: str
    preset: str | None
    seed: int
    max_steps: int | None

    def checked(self, grid: Grid) -> fitting.Options:
        """In the grid's space, and with defaults filled in."""
        checks.one_of("noise", self.noise, ("auto", "white", "correlated"))
        checks.one_of("preset", self.preset, (None, "paper"))
        paper = self.preset == "paper"
        radius = self.radius
        steps = checks.whole("max_steps", 2000 if self.max_steps is None else self.max_steps, 1)
        return fitting.Options(
            knots=given_knots(grid, self.knots),
            radius=None
            if radius is None
            else grid.chord(checks.between("radius", radius, 0, np.inf)),
            noise="white" if paper and self.noise == "auto" else self.noise,
            schedule=Schedule(steps, 1e-3 if paper else 4e-3, paper),
            seed=checks.whole("seed", self.seed, 0),
        )


def fit(
    source: Data, variable: Any, order: Any, wanted: Preparation, training: Training,
    device: str, progress: bool, checkpoint: FilePath | None,
) -> Emulator:  # fmt: skip
    """See `XvaeAccessor.fit`. Several variables are fitted one by one, and then joined."""
    plans = variables.planned(source, variable, wanted)
    found = []
    pairs = stated_pairs(order, [field.data.name for field, _ in plans])
    for number, (field, own) in enumerate(plans):
        if number and checkpoint is not None:
            checkpoint = Path(checkpoint).with_name(f"{Path(checkpoint).name}.next")
        with variables.naming(field, several=len(plans) > 1):
            found.append(_fit_one(field, own, training, device, progress, checkpoint))
    alone = [x[0] for x in found]
    days = [x[1] for x in found]
    return Emulator._of(
        JointModel.fit(alone, days, pairs) if isinstance(variable, list | tuple) else alone[0]
    )


def _fit_one(
    field: Field,
    wanted: Preparation,
    training: Training,
    device: str,
    progress: bool,
    checkpoint: FilePath | None,
) -> tuple[Model, Array | None]:
    """Fit one variable. A daily one also gives the scores of its days, which no model keeps."""
    options = training.checked(field.grid)
    chosen = choose_device(device)
    preparation = settle(field, wanted, paper=options.schedule.paper)

    # 1. The margins, unless a checkpoint has them.
    store = None if checkpoint is None else Checkpoint(checkpoint, field, preparation, options)
    record, snapshot = store.load() if store else (None, None)
    if record is None:
        record = compact_record(prepare(field, preparation, options.seed, progress))
        if store:
            store.save(record, None)

    for caution in cautions.of_the_margins(record):
        warn(caution)

    # 2. The dependence: knots and training, then the noise and the law of the latents.
    problem = _problem(record, options)
    keep = store.keeper(record) if store else None
    network, course = fitting.train(
        problem, options, chosen, show=progress, resume=snapshot, keep=keep
    )
    if not course.converged:
        warn(
            f"training {'stopped' if course.finished else 'was interrupted'} after "
            f"{len(course.elbo)} steps, before the ELBO converged. The model is usable and marked "
            f"as not converged; {'raise `max_steps`' if course.finished else 'refit'} to finish.",
            UserWarning if course.finished else TrainingInterrupted,
        )

    with tqdm(desc="Calibrating", total=3, unit="stage", disable=not progress) as bar:
        fitted = compact_dependence(complete(network, course, problem, options, bar.update), record)
        del problem, network  # whose fields are as large as the record
        # 3. The dynamics.
        stages = Model(record, fitted, None, str(device)).stages()
    return Model(*stages, str(device)), record.kind.daily.scores if record.kind.daily else None


def _problem(record: Record, options: fitting.Options) -> fitting.Problem:
    sites = record.sites
    if isinstance(options.knots, int) and options.knots > len(sites):
        raise ValueError(
            f"{options.knots} knots are more than the {len(sites)} sites; ask for fewer"
        )
    if options.schedule.paper and len(sites) * len(record.timeline) > _MOST_PAPER_VALUES:
        raise ValueError(
            f"preset='paper' trains on all replicates at once and takes at most "
            f"{_MOST_PAPER_VALUES:,} values. Use the default, or select a region."
        )
    fields = record.training_input()
    covariates = record.covariates.standardise()
    sphere = sites.grid.names.geographic
    own_scale = record.kind.own_scale
    normal = as_normal(fields, "gumbel") if record.sitewise_events else normal_scores(record)
    scores = _scores(np.arange(len(sites)), normal.astype(np.float32, copy=False), record.timeline)
    days = None
    if (daily := record.kind.daily) is not None and daily.scores is not None:
        numbers = day_numbers(daily.days)
        values = daily.scores[numbers - numbers.min(), daily.days.runs].astype(np.float32)
        days = _scores(daily.followed, values, daily.days)
    return fitting.Problem(sites.points, sphere, fields, own_scale, covariates, scores, days)


def _scores(sites: Array, values: Array, steps: Timeline) -> Scores:
    return Scores(sites, values, steps.months % 12 if steps.subannual else None, steps.units())
