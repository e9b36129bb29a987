"""Fitting a model: the three stages in order."""

from dataclasses import replace
from typing import Any

import numpy as np

from xvae_xr._util import checks, warn
from xvae_xr.dependence.runtime import choose_device
from xvae_xr.dependence.stage import Dependence, Training
from xvae_xr.dependence.vae.fitting import Options
from xvae_xr.domain.arguments import Data, FilePath
from xvae_xr.dynamics.stage import Dynamics
from xvae_xr.fit.compaction import compacted, with_half_roots
from xvae_xr.fit.options import NetworkOptions, checked_fields, settled
from xvae_xr.io.checkpoint import Checkpoint
from xvae_xr.margins.options import MarginOptions
from xvae_xr.margins.stage import Margins
from xvae_xr.model.order import ordered_pairs, stated_pairs
from xvae_xr.model.predictive_checks import checked
from xvae_xr.model.stages import Model

_MOST_PAPER_VALUES = 2_000_000


def check_and_fit(
    source: Data,
    variable: Any,
    order: Any,
    given: MarginOptions,
    network: NetworkOptions,
    device: str,
    progress: bool,
    checkpoint: FilePath | None,
) -> Model:
    """Check every argument of `XvaeAccessor.fit` before any data are read, and then fit."""
    fields = checked_fields(source, variable, given)
    pairs = stated_pairs(order, [field.data.name for field in fields])
    of_network = network.checked(fields[0].grid, given)
    choose_device(device)
    alone = len(fields) == 1
    plans = []
    checkpoints = []
    for number, field in enumerate(fields):
        label = "" if alone else repr(field.data.name)  # for errors
        with checks.within(label):
            options = settled(field, given, alone=alone)
        plans.append((label, field, options))
        path = checkpoint and f"{checkpoint}{'.next' * number}"
        checkpoints.append(Checkpoint(path, field, options, of_network))

    margins = []
    for (label, field, options), kept in zip(plans, checkpoints, strict=True):
        with checks.within(label):
            fitted = kept.margins or with_half_roots(Margins.fit(field, options, progress))
            kept.start(fitted)
            for caution in fitted.cautions(short_sites=False):
                warn(caution)
            _check_size(len(fitted.record.sites), len(fitted.record.timeline), of_network)
        margins.append(fitted)

    linked = isinstance(variable, list | tuple)
    model = _fit_stages(margins, Training(of_network, str(device), progress, linked, checkpoints))
    model = compacted(replace(model, checks=list(map(checked, model.variables))))
    return replace(model, order=ordered_pairs(model.records, pairs)) if linked else model


def _fit_stages(margins: list[Margins], training: Training) -> Model:
    """Fit the dependence and then the dynamics to the scores under each variable's margins."""
    scores = [x.scores() for x in margins]
    dependence = Dependence.fit(scores, training)
    # The dynamics need the XVAE's fields, which may be large, only on its own scale.
    scores = [x if x.own_scale else replace(x, fields=np.empty(0)) for x in scores]
    return Model(margins, dependence, Dynamics.fit(dependence, scores))


def _check_size(sites: int, steps: int, options: Options) -> None:
    """Refuse more knots than sites, and a record too large for the paper's preset."""
    if isinstance(options.knots, int) and options.knots > sites:
        raise ValueError(f"{options.knots} knots are more than the {sites} sites; ask for fewer")
    if options.schedule.paper and sites * steps > _MOST_PAPER_VALUES:
        raise ValueError(
            f"preset='paper' trains on all replicates at once and takes at most "
            f"{_MOST_PAPER_VALUES:,} values. Use the default, or select a region."
        )
