"""The folder that a command writes to."""

import argparse
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import dask
import pandas as pd
import xarray as xr

from xvae_xr._util.console import printable
from xvae_xr._util.progress import compute
from xvae_xr.domain import Field
from xvae_xr.io import geotiff
from xvae_xr.io.atomic import atomically
from xvae_xr.io.tables.writing import write_csv


class Folder:
    """It replaces none of the command's `names` unasked, and is made at the first write."""

    def __init__(self, args: argparse.Namespace, names: Sequence[str]) -> None:
        import matplotlib

        matplotlib.use("Agg")
        self.path: Path = args.output
        self._show, self._geotiff, self._names = not args.quiet, args.geotiff, names
        self.written: list[str] = []
        if self.path.is_file():
            raise NotADirectoryError(f"{self.path} is a file; --output names a folder")
        earlier = [self.path / name for name in names if (self.path / name).exists()]
        if earlier and not args.overwrite:
            raise FileExistsError(
                f"{earlier[0]} exists; pass --overwrite, or choose another folder"
            )
        if self._geotiff:
            geotiff.check_available()

    def check_grid(self, field: Field) -> None:
        """Refuse --geotiff for a grid that it cannot hold, before any work is spent."""
        if self._geotiff:
            geotiff.regular_grid(field)

    def target(self, name: str) -> Path:
        """The path of one of the command's files."""
        self.path.mkdir(parents=True, exist_ok=True)
        self.written.append(name)
        return self.path / name

    def computed(self, description: str, *results: Any) -> Any:
        """Lazy results, in one pass and with a progress bar."""
        return compute(results, description, self._show)

    def netcdf(self, name: str, data: xr.Dataset | xr.DataArray) -> None:
        """Lazy data are written chunk by chunk."""

        def write(draft: Path) -> None:
            if dask.is_dask_collection(data):
                compute(data.to_netcdf(draft, compute=False), f"Writing {name}.nc", self._show)
            else:
                data.to_netcdf(draft)

        atomically(self.target(f"{name}.nc"), write, overwrite=True)

    def csv(self, name: str, table: pd.DataFrame | xr.Dataset) -> None:
        """A Dataset gets a row for each place and step that holds any value."""
        if isinstance(table, xr.Dataset):
            values = list(table.data_vars)
            table = table.expand_dims("<row>").to_dataframe().reset_index().drop(columns="<row>")
            table = table.dropna(how="all", subset=values)[[*table.columns.drop(values), *values]]
        write_csv(table, self.target(f"{name}.csv"))

    def raster(self, name: str, values: xr.DataArray) -> None:
        """Under --geotiff."""
        if self._geotiff:
            values.xvae.to_geotiff(self.target(f"{name}.tif"), overwrite=True)

    def figure(self, name: str, plot: Callable[[], Any]) -> None:
        """Whatever `plot` draws."""
        import matplotlib.pyplot as plt

        plot()
        figure, path = plt.gcf(), self.target(f"{name}.png")
        options: dict[str, Any] = {"format": "png", "dpi": 130, "bbox_inches": "tight"}
        atomically(path, lambda draft: figure.savefig(draft, **options), overwrite=True)
        plt.close(figure)

    def finish(self) -> None:
        """Say what was written, and what is left of an earlier run."""
        print(printable(f"Wrote {', '.join(self.written)} to {self.path}"))
        if stale := [x for x in self._names if x not in self.written and (self.path / x).exists()]:
            print(f"Left from an earlier run: {', '.join(stale)}")
