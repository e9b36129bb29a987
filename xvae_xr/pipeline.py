"""fit(): the method's steps in order."""

from collections.abc import Callable
from os import PathLike
from typing import Any

import numpy as np
from tqdm.auto import tqdm

from xvae_xr import _checks
from xvae_xr._warn import warn
from xvae_xr.checkpoint import Checkpoint
from xvae_xr.core import fitting
from xvae_xr.core.runtime import choose_device
from xvae_xr.core.training import Schedule
from xvae_xr.domain.field import Field
from xvae_xr.domain.given_knots import given_knots
from xvae_xr.emulator import Emulator
from xvae_xr.preparation import Preparation, prepare, resolve_kind
from xvae_xr.record import KINDS, Record

_MOST_PAPER_VALUES = 2_000_000


def fit(
    field: Field,
    *,
    kind: str,
    knots: Any,
    radius: Any,
    covariates: Any,
    noise: str,
    preset: str | None,
    seed: int,
    device: str,
    progress: bool,
    harmonics: int | None,
    margin_covariates: Any,
    neighbourhood: float,
    splines: int,
    trend: bool,
    min_coverage: float,
    max_steps: int | None,
    checkpoint: str | PathLike[str] | None,
) -> Emulator:
    """See `XvaeAccessor.fit`."""
    _checks.one_of("kind", kind, ("auto", *KINDS))
    _checks.one_of("noise", noise, ("auto", "white", "correlated"))
    _checks.one_of("preset", preset, (None, "paper"))
    paper, kind, chosen = preset == "paper", resolve_kind(field, kind), choose_device(device)
    if isinstance(covariates, str):
        _checks.one_of("covariates", covariates, ("auto", "time"))
        if covariates == "auto":
            covariates = "time" if kind == "series" and not paper else None
    if paper and covariates is not None:
        raise ValueError("the paper's decoder reads no covariates; drop `covariates` or `preset`")
    if kind in ("uniform", "model") and (harmonics or margin_covariates is not None):
        raise ValueError(
            f"kind={kind!r} fits no GEV, so it takes no harmonics or margin_covariates"
        )
    if harmonics is not None or paper:
        harmonics = _checks.whole("harmonics", harmonics or 0, 0)
    steps = _checks.whole("max_steps", 2000 if max_steps is None else max_steps, 1)
    options = fitting.Options(
        knots=given_knots(field.grid, knots),
        radius=None
        if radius is None
        else field.grid.chord(_checks.between("radius", radius, 0, np.inf)),
        noise="white" if paper and noise == "auto" else noise,
        schedule=Schedule(steps, 1e-3 if paper else 4e-3, paper),
        seed=_checks.whole("seed", seed, 0),
    )
    preparation = Preparation(
        kind, covariates, harmonics, margin_covariates, neighbourhood, splines, trend, min_coverage
    )

    # 1. Seasonal cycle, monthly maxima and GEV margins, unless a checkpoint has them.
    store = None if checkpoint is None else Checkpoint(checkpoint, field, preparation, options)
    record, snapshot = store.load() if store else (None, None)
    if record is None:
        record = prepare(field, preparation, progress)
        if store:
            store.save(record, None)

    # 2. Knots, and training.
    problem = _problem(record, options)
    keep: Callable[..., None] | None = store.keeper(record) if store else None
    network, course = fitting.train(
        problem, options, chosen, show=progress, resume=snapshot, keep=keep
    )
    if not course.converged:
        warn(
            f"training {'stopped' if course.finished else 'was interrupted'} after "
            f"{len(course.elbo)} steps, before the ELBO converged. The model is usable and marked "
            f"as not converged; {'raise `max_steps`' if course.finished else 'refit'} to finish."
        )

    # 3. Latents, noise, copula and corrected margins.
    with tqdm(desc="Calibrating", total=4, unit="stage", disable=not progress) as bar:
        fitted = fitting.complete(network, course, problem, options, bar.update)
    return Emulator(record, fitted, str(device))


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
    return fitting.Problem(
        points=sites.points,
        sphere=sites.grid.names.geographic,
        fields=record.training_input(),
        own_scale=record.kind == "model",
        covariates=record.covariates.standardise(),
    )
