"""`xvae fit` and `xvae demo`."""

import argparse
import contextlib
import tempfile
import uuid
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

import xvae_xr
from xvae_xr.cli import inputs, report
from xvae_xr.cli.folder import Folder, with_prefixes
from xvae_xr.cli.reports.findings import write_report
from xvae_xr.domain import Field
from xvae_xr.emulator import Emulator
from xvae_xr.io.storage import joint_variables


def names(args: argparse.Namespace) -> list[str]:
    """List the files that this command may write, and those of a joint model in the folder."""
    variables = _variables(args) * ("," in (args.variable or ""))
    variables += joint_variables(args.output / report.MODEL)
    return [report.MODEL, *with_prefixes(report.NAMES[1:], variables)]


def run(args: argparse.Namespace, folder: Folder) -> None:
    """Fit, save, and write the diagnostics and the page, of each variable if there are several."""
    inputs.check_members(args)
    demo = args.command == "demo"
    dataset = xvae_xr.synthetic.sst() if demo else inputs.observations(args, args.files)
    joint = "," in (args.variable or "") and args.variable not in dataset
    fields = [Field.of(dataset, name) for name in (_variables(args) if joint else [args.variable])]
    if args.replicates in fields[0].data.dims:  # the report shows the first run
        fields = [
            replace(x, data=x.data.isel({args.replicates: 0}, drop=True), member=None)
            for x in fields
        ]
    field = fields[0]
    report.check_choices(field, args.time, args.reference)
    folder.check_grid(field)
    if joint and (args.hindcast or args.threshold is not None):
        raise ValueError("--hindcast and --threshold are for one variable at a time")
    args.threshold = inputs.threshold(field, "--threshold", args.threshold)
    options = _options(args, "variable kind knots preset max_steps seed device response replicates")
    options |= {"variable": _variables(args)} if joint else {}
    options |= _by_variable(args, [x.data.name for x in fields])
    options |= {"order": args.order} if args.order else {}
    if args.reference_files:
        options["reference"] = inputs.reference(args)
    if args.models:
        options["models"] = inputs.models(args)
    if names := args.site_covariates:
        options["site_covariates"] = None if names.lower() == "none" else names.split(",")
    for what in ("trend", "indices"):
        if texts := getattr(args, what):
            series = (inputs.indices(args, x, smooth=what == "trend").popitem() for x in texts)
            options[what] = inputs.once_each(f"--{what}", series)
    years = len(np.unique(np.floor(field.timeline.years)))
    if args.hindcast and args.replicates:
        raise ValueError("--hindcast needs one run, so it cannot go with --replicates")
    if args.hindcast and years < 8:
        raise ValueError(f"--hindcast needs eight years, and the record has {years}")
    if args.checkpoint and args.checkpoint.parent == folder.path:
        folder.path.mkdir(parents=True, exist_ok=True)

    model = dataset.xvae.fit(progress=not args.quiet, checkpoint=args.checkpoint, **options)
    print(model)
    folder.rescues.enter_context(_rescuing(model))
    folder.write(report.MODEL, model.save)
    choices = _options(args, "time members reference threshold seed")
    for record, field in zip(model.stages.records, fields, strict=True):
        one = model[record.name]
        subfolder = folder.of(record.name if joint else None)
        results = report.write_results(one, field, subfolder, **choices)
        if args.hindcast:
            judged: xr.Dataset = dataset.xvae.hindcast(
                first=min(18, 2 * years // 3), progress=not args.quiet, **options
            )
            subfolder.netcdf("hindcast", judged)
            subfolder.figure("hindcast", judged.xvae.plot_hindcast)
            subfolder.figure("outlook_skill", judged.xvae.plot_outlook_skill)
            results = results._replace(hindcast=judged)
        sources = ["a synthetic archive"] if demo else args.files
        write_report(one, results, subfolder, sources, args.warnings)


@contextlib.contextmanager
def _rescuing(model: Emulator) -> Iterator[None]:
    """Save the model to a temporary file if the block fails, and name that file in the error."""
    try:
        yield
    except Exception as error:
        with contextlib.suppress(OSError):  # the folder stays as it was, but the fit is not lost
            rescued = Path(tempfile.gettempdir(), f"xvae-model-{uuid.uuid4().hex[:8]}.nc")
            model.save(rescued)
            error.add_note(f"(the fitted model is saved in {rescued})")
        raise


def _variables(args: argparse.Namespace) -> list[str]:
    return [name.strip() for name in (args.variable or "").split(",")]


def _by_variable(args: argparse.Namespace, variables: list[Any]) -> dict[str, dict[Any, Any]]:
    """Read --tail and --bounds, each of which holds for all the variables unless it names one."""
    options: dict[str, dict[Any, Any]] = {"tail": {}, "bounds": {}}
    given = [("tail", x, None) for x in args.tail or ()] + [
        ("bounds", *x) for x in args.bounds or ()
    ]
    for what, first, second in given:
        name, _, value = first.rpartition("=")
        try:
            ends = second and tuple(
                None if x.lower() == "none" else float(x) for x in (value, second)
            )
        except ValueError:
            raise ValueError(f"--bounds takes two numbers, or none; got {first} {second}") from None
        options[what] |= dict.fromkeys([name] if name else variables, ends or value)
    return options


def _options(args: argparse.Namespace, names: str) -> dict[str, Any]:
    return {name: getattr(args, name) for name in names.split()}
