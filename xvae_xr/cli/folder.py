"""The folder that a command writes to."""

import re
from argparse import Namespace
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import dask
import pandas as pd
import xarray as xr

from xvae_xr._util.console import printable
from xvae_xr._util.parallel import compute
from xvae_xr.cli import inputs
from xvae_xr.domain import Field
from xvae_xr.io.atomic import all_at_once, naming
from xvae_xr.io.export import geotiff
from xvae_xr.io.export.spreadsheet import write_csv


@contextmanager
def results_folder(
    args: Namespace, names: Callable[[Namespace], Sequence[str]]
) -> Iterator["Folder"]:
    """Yield a `Folder` for a run's files, which reach --output only if the whole run succeeds.

    `names` lists the command's files. The folder is searched for earlier ones before the work, and
    again at its end, since another run may have written there meanwhile.
    """
    import matplotlib

    matplotlib.use("Agg")
    path: Path = args.output
    if blocking := [x for x in (path, *path.parents) if x.exists() and not x.is_dir()]:
        raise NotADirectoryError(f"{blocking[0]} is a file; --output names a folder")
    _earlier(args, names(args))
    if args.geotiff:
        geotiff.check_available()
    earlier: list[str] = []

    def outdated() -> Iterator[str]:
        earlier.extend(_earlier(args, every := names(args)))
        yield from earlier
        yield from (side for x in every if x.endswith(".tif") for side in geotiff.side_files(x))

    with ExitStack() as rescues, all_at_once(path, outdated()) as drafts:
        folder = Folder(args, drafts, rescues, [])
        yield folder
    print(printable(f"Wrote {', '.join(folder.written)} to {path}"))
    if gone := [name for name in earlier if name not in folder.written]:
        print(printable(f"Removed what an earlier run left: {', '.join(gone)}"))


def _earlier(args: Namespace, names: Sequence[str]) -> list[str]:
    """List the results of an earlier run that are to go, and raise if they may not."""
    path: Path = args.output
    earlier = [name for name in dict.fromkeys(names) if (path / name).exists()]
    if earlier and not args.overwrite:
        raise FileExistsError(
            f"{path / earlier[0]} exists; pass --overwrite, or choose another folder"
        )
    if blocking := [path / name for name in earlier if (path / name).is_dir()]:
        raise IsADirectoryError(f"{blocking[0]} is a folder, where a file is to go; move it")
    read = inputs.files_read(args)
    also_inputs = {name for name in earlier if (path / name).resolve() in read}
    # This run does not write these if they are its inputs.
    spared = {"climatology.nc", "paths.nc"} if vars(args).get("no_paths") else {"climatology.nc"}
    if endangered := also_inputs - spared:
        raise FileExistsError(f"{path / min(endangered)} is an input; choose another folder")
    return [name for name in earlier if name not in also_inputs]


def prefix_of(variable: str | None) -> str:
    """Return a variable's name as a safe prefix for file names, or "" for None."""
    if variable is None:
        return ""
    return re.sub(r"[^\w-]", lambda match: f"%{ord(match[0]):02x}", variable) + "_"


def with_prefixes(names: Sequence[str], variables: Sequence[str]) -> list[str]:
    """List the files that a command may write, for a joint model too."""
    return [prefix_of(variable) + name for variable in (None, *variables) for name in names]


@dataclass(frozen=True)
class Folder:
    """A run's output: files are written to the folder `drafts`, and later moved to --output."""

    args: Namespace
    drafts: Path
    rescues: ExitStack  # contexts that see any failure, even of the last moves
    written: list[str]
    prefix: str = ""

    def of(self, variable: str | None) -> "Folder":
        """Return a view of this folder whose file names start with the variable's name."""
        return replace(self, prefix=prefix_of(variable))

    def read(self, name: str) -> bytes | None:
        """Return the bytes that this run wrote under this name, or None if it wrote none."""
        name = self.prefix + name
        return (self.drafts / name).read_bytes() if name in self.written else None

    def check_grid(self, field: Field) -> None:
        """Refuse --geotiff for a grid that it cannot hold, before any work is spent."""
        if self.args.geotiff:
            geotiff.check_grid(field)

    def write(self, name: str, make: Callable[[Path], object]) -> None:
        """Call `make` with the path of the named file's draft, and note the file as written."""
        name = self.prefix + name
        with naming(self.args.output / name):
            make(self.drafts / name)
        self.written.append(name)

    def computed(self, description: str, *results: Any) -> Any:
        """Compute lazy results together in one pass, with a progress bar unless --quiet."""
        return compute(results, description, not self.args.quiet)

    def netcdf(self, name: str, data: xr.Dataset | xr.DataArray) -> None:
        """Write data as `name`.nc. Lazy data are written chunk by chunk."""

        def write(draft: Path) -> None:
            if dask.is_dask_collection(data):
                self.computed(f"Writing {name}.nc", data.to_netcdf(draft, compute=False))
            else:
                data.to_netcdf(draft)

        self.write(f"{name}.nc", write)

    def csv(self, name: str, table: pd.DataFrame | xr.Dataset) -> None:
        """Write a table as `name`.csv. A Dataset gets a row for each place and step with data."""
        if isinstance(table, xr.Dataset):
            values = list(table.data_vars)
            table = table.expand_dims("<row>").to_dataframe().reset_index().drop(columns="<row>")
            table = table.dropna(how="all", subset=values)[[*table.columns.drop(values), *values]]
        self.write(f"{name}.csv", partial(write_csv, table))

    def raster(self, name: str, values: xr.DataArray) -> None:
        """Write maps as `name`.tif if --geotiff was given."""
        if self.args.geotiff:
            self.write(f"{name}.tif", values.xvae.to_geotiff)

    def figure(self, name: str, plot: Callable[[], Any]) -> None:
        """Call `plot`, and save the figure that it draws as `name`.png."""
        import matplotlib.pyplot as plt

        from xvae_xr.plot.style import in_celsius

        plot()
        figure = plt.gcf()
        in_celsius(figure)
        self.write(f"{name}.png", partial(figure.savefig, dpi=130, bbox_inches="tight"))
        plt.close(figure)
