"""`xvae fit` and `xvae demo`."""

import contextlib
import tempfile
import uuid
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import xvae_xr
from xvae_xr.cli import inputs, report
from xvae_xr.cli.folder import Folder, with_prefixes
from xvae_xr.cli.reports.findings import write_report
from xvae_xr.cli.reports.page import years_in
from xvae_xr.domain import Field
from xvae_xr.emulator import Emulator
from xvae_xr.io.storage import joint_variables

_KEYWORDS = "kind", "knots", "preset", "max_steps", "seed", "device", "response", "replicates"


def names(args: Namespace) -> list[str]:
    """List the files that this command may write, and those of a joint model in the folder."""
    variables = _variables(args) * ("," in (args.variable or ""))
    variables += joint_variables(args.output / inputs.MODEL)
    return [inputs.MODEL, *with_prefixes(report.NAMES[1:], variables)]


def run(args: Namespace, folder: Folder) -> None:
    """Fit, save, and write the diagnostics and the page, of each variable if there are several."""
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
    report.check_choices(field, args)
    folder.check_grid(field)
    if joint and (args.hindcast or args.threshold is not None):
        raise ValueError("--hindcast and --threshold are for one variable at a time")
    if args.threshold is not None:
        args.threshold = inputs.threshold(field, "--threshold", args.threshold)
    options = _options(args, [x.data.name for x in fields])
    options["variable"] = _variables(args) if joint else args.variable
    years = years_in(field.timeline)
    if args.hindcast and args.replicates:
        raise ValueError("--hindcast needs one run, so it cannot go with --replicates")
    if args.hindcast and years < 8:
        raise ValueError(f"--hindcast needs eight years, and the record has {years}")
    if args.checkpoint and args.checkpoint.parent == args.output:
        args.output.mkdir(parents=True, exist_ok=True)

    model = dataset.xvae.fit(checkpoint=args.checkpoint, **options)
    print(model)
    folder.rescues.enter_context(_rescuing(model))
    folder.write(inputs.MODEL, model.save)
    for record, field in zip(model.stages.records, fields, strict=True):
        one = model[record.name]
        subfolder = folder.of(record.name if joint else None)
        results = report.write_results(one, field, subfolder, args)
        hindcast = None
        if args.hindcast:
            hindcast = dataset.xvae.hindcast(first=min(18, 2 * years // 3), **options)
            subfolder.netcdf("hindcast", hindcast)
            subfolder.figure("hindcast", hindcast.xvae.plot_hindcast)
            subfolder.figure("outlook_skill", hindcast.xvae.plot_outlook_skill)
        sources = ["a synthetic archive"] if demo else args.files
        write_report(one, results, hindcast, subfolder, sources)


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


def _variables(args: Namespace) -> list[str]:
    """Split --variable at its commas."""
    return [name.strip() for name in (args.variable or "").split(",")]


def _options(args: Namespace, variables: list[Any]) -> dict[str, Any]:
    """Read the flags that are keywords of both `fit` and `hindcast`.

    Each --tail and --bounds holds for all the `variables`, unless it names one.
    """
    options = {name: getattr(args, name) for name in _KEYWORDS}
    options |= {
        "progress": not args.quiet,
        "order": args.order or "auto",
        "reference": args.reference_files and inputs.reference(args),
        "models": args.models and inputs.models(args),
        "tail": {},
        "bounds": {},
    }
    for text in args.tail or ():
        name, _, tail = text.rpartition("=")
        options["tail"] |= dict.fromkeys([name] if name else variables, tail)
    for text, high in args.bounds or ():
        name, _, low = text.rpartition("=")
        try:
            bounds = tuple(None if x.lower() == "none" else float(x) for x in (low, high))
        except ValueError:
            raise ValueError(f"--bounds takes two numbers, or none; got {text} {high}") from None
        options["bounds"] |= dict.fromkeys([name] if name else variables, bounds)
    if names := args.site_covariates:
        options["site_covariates"] = None if names.lower() == "none" else names.split(",")
    for what in ("trend", "indices"):
        if texts := getattr(args, what):
            series = (inputs.indices(args, x, smooth=what == "trend") for x in texts)
            options[what] = inputs.once_each(f"--{what}", series)
    return options
