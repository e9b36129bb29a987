"""`xvae info`."""

import itertools
from argparse import Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from xvae_xr._util.console import printable
from xvae_xr.cli import inputs
from xvae_xr.domain import Field
from xvae_xr.emulator import open_model
from xvae_xr.io import storage
from xvae_xr.io.netcdf import attributes_of
from xvae_xr.kinds.choice import choose_kind
from xvae_xr.tables.account import COLUMNS, FORM, ROWS

_MOST_VALUES = 2**24  # that are read to give a range


def run(args: Namespace) -> None:
    """Print a model's summary, or how `fit` would read the files."""
    path = inputs.model_file(Path(args.files[0]).expanduser())
    if (
        len(args.files) == 1
        and path.is_file()
        and str(attributes_of(path).get("format")) in (storage.MODEL, storage.CHECKPOINT)
    ):
        print(open_model(path))
        return
    dataset = inputs.observations(args, args.files)
    facts = {
        "Variables": ", ".join(
            f"{name} [{x.attrs.get('units', 'no units')}]" for name, x in dataset.items()
        )
    }
    try:
        facts |= _of_field(Field.of(dataset, args.variable))
    except ValueError as error:
        if args.variable or "candidate fields" not in str(error):
            raise
        first = _of_field(Field.of(dataset, str(max(dataset, key=lambda x: dataset[x].size))))
        facts["Field"] = "choose one with --variable"
        facts |= {name: first[name] for name in ("Time", "Places") if name in first}
    account = {"Table": FORM, "Rows": ROWS, "Columns": COLUMNS}
    facts |= {name: dataset.attrs[key] for name, key in account.items() if key in dataset.attrs}
    for name, fact in facts.items():
        lines = fact.split("\n") if name == "Columns" else [fact]
        for label, line in itertools.zip_longest([f"{name}:"], lines, fillvalue=""):
            print(printable(f"{label:<11}{''.join(filter(str.isprintable, line))}"))


def _of_field(field: Field) -> dict[str, str]:
    data = field.data
    facts = {"Field": f"{data.name}: {field.title}"}
    if field.time is not None:
        steps = field.timeline
        apart = f", about {steps.step:.3g} days apart" if steps.dated and len(steps) > 1 else ""
        facts["Time"] = steps.describe() + apart
        daily = "; --kind daily draws every day" * steps.daily_or_finer
        facts["Kind"] = choose_kind(field, "auto").name + daily
    others = " × ".join(f"{size} {dim}" for dim, size in data.sizes.items() if dim != field.time)
    facts["Places"] = (others or "one") + ", with no position" * (not field.has_grid)
    if field.has_grid:
        for name, (low, high) in zip(field.grid.xy_names, field.grid.extent.T, strict=True):
            facts["Places"] += f"; {name} {low:g} to {high:g}"
    if field.time is not None and data.size > _MOST_VALUES:
        count = max(1, len(field.timeline) * _MOST_VALUES // data.size)
        field = replace(field, data=data.isel({field.time: slice(count)}))
        facts["Sample"] = f"the first {count:,} steps"
    values = field.screened().data.values
    known = values[np.isfinite(values)]
    facts["Values"] = f"{1 - len(known) / values.size:.1%} missing or land"
    if len(known):
        spread = f"{known.min():.6g} to {known.max():.6g}, mean {known.mean(dtype=float):.6g}"
        facts["Values"] = f"{spread}; {facts['Values']}"
    return facts
