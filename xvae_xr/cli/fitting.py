"""`xvae fit` and `xvae demo`."""

import argparse
import contextlib
import tempfile
import uuid
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import xvae_xr
from xvae_xr.cli import inputs, page, report
from xvae_xr.cli.folder import Folder
from xvae_xr.domain import Field

NAMES = report.NAMES


def run(args: argparse.Namespace, folder: Folder) -> None:
    """Fit, save, and write the diagnostics and the page."""
    inputs.check_members(args)
    demo = args.command == "demo"
    dataset = xvae_xr.synthetic.sst() if demo else inputs.observations(args, args.files)
    field = Field.of(dataset, args.variable)
    if args.replicates in field.data.dims:  # the report shows the first run
        field = replace(field, data=field.data.isel({args.replicates: 0}, drop=True), member=None)
    report.check_choices(field, args.time, args.reference)
    folder.check_grid(field)
    options = _options(args, "variable kind knots preset max_steps seed device response replicates")
    if args.reference_files:
        options["reference"] = inputs.reference(args)
    for what in ("trend", "indices"):
        for named in getattr(args, what) or ():
            options.setdefault(what, {}).update(inputs.indices(args, named, smooth=what == "trend"))
    years = len(np.unique(np.floor(field.timeline.years)))
    if args.hindcast and args.replicates:
        raise ValueError("--hindcast needs one run, so it cannot go with --replicates")
    if args.hindcast and years < 8:
        raise ValueError(f"--hindcast needs eight years, and the record has {years}")
    if args.checkpoint and args.checkpoint.parent == folder.path:
        folder.path.mkdir(parents=True, exist_ok=True)

    model = dataset.xvae.fit(progress=not args.quiet, checkpoint=args.checkpoint, **options)
    print(model)
    try:
        folder.write(report.MODEL, model.save)
        choices = _options(args, "time members reference threshold seed")
        results = report.write_results(model, field, folder, **choices)
        if args.hindcast:
            judged: xr.Dataset = dataset.xvae.hindcast(
                first=min(18, 2 * years // 3), progress=not args.quiet, **options
            )
            folder.netcdf("hindcast", judged)
            folder.figure("hindcast", judged.xvae.plot_hindcast)
            folder.figure("outlook_skill", judged.xvae.plot_outlook_skill)
            results = results._replace(hindcast=judged)
        page.write_page(
            model, results, folder, ["a synthetic archive"] if demo else args.files, args.warnings
        )
    except Exception as error:
        with contextlib.suppress(OSError):  # the folder stays as it was, but the fit is not lost
            rescued = Path(tempfile.gettempdir(), f"xvae-model-{uuid.uuid4().hex[:8]}.nc")
            model.save(rescued)
            error.add_note(f"(the fitted model is saved in {rescued})")
        raise


def _options(args: argparse.Namespace, names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names.split()}
