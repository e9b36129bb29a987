"""Putting the cells of any grid on a map, without ever downloading anything."""

from pathlib import Path
from typing import Any

import cartopy
import cartopy.crs as ccrs
import numpy as np
import shapely
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.ticker import MaxNLocator
from scipy.spatial import KDTree

from xvae_xr._util import Array
from xvae_xr.domain import Grid
from xvae_xr.domain.space.areas import AREA
from xvae_xr.domain.space.geometry import edges, unwrap
from xvae_xr.plot.style import LAND, OUTLINE, SEA, THIN, plain

_RASTER = 700  # pixels across a curvilinear or unstructured grid
_SPARSE = 100  # a curvilinear grid with fewer cells is drawn as points
_GRID_LINES = OUTLINE | {
    "alpha": 0.15,
    "x_inline": False,
    "y_inline": False,
    "rotate_labels": False,
}
_TICK_STEPS = (1, 2, 3, 5, 6, 10)  # degrees, times any power of ten


class Canvas:
    """The layout of a grid on a map: a mesh of rectangles, or points if it is bare stations.

    Longitudes are unwrapped and counted from the middle of the domain, so nothing smears
    across 0° or 180°.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        x, y = grid.xy[grid.placed].T
        self.frame: Any = None
        self._middle = 0.0
        if grid.geographic:
            x = unwrap(x)
            self._middle = float(x.min() + x.max()) / 2
            self.frame = ccrs.PlateCarree(central_longitude=_wrapped(self._middle))
        self._x = x = x - self._middle
        self._y = y
        self._cells = None  # the cell in each rectangle of the mesh, or −1
        if grid.rectilinear and min(grid.shape) > 1:
            x, y, self._cells = self._rectangles()
        elif (len(grid.dims) == 2 or AREA in grid.coords) and len(x) >= _SPARSE:
            x, y, self._cells = self._raster()
        if self._cells is None:
            pad = 0.05 * max(np.ptp(x), np.ptp(y)) or 0.5  # the second for a lone site
            x, y = (np.array([v.min() - pad, v.max() + pad]) for v in (x, y))
        else:
            x, y = map(edges, (x, y))
        if self.frame:
            x = x.clip(-180, 180)
            y = y.clip(-90, 90)
        self._edges = x, y
        self.extent = [x[0], x[-1], y[0], y[-1]]

    @property
    def aspect(self) -> float:
        """Return the map's height over its width."""
        west, east, south, north = self.extent
        return (north - south) / (east - west) * self._stretch

    @property
    def flat(self) -> bool:
        """Tell whether the map is so wide that panels go one above another, with a bar below."""
        return self.aspect < 0.45

    @property
    def _stretch(self) -> float:
        """Return the length of a degree of latitude over one of longitude, on a regional map."""
        west, east, south, north = self.extent
        regional = self.frame and east - west < 120
        return 1 / max(np.cos(np.radians((south + north) / 2)), 0.3) if regional else 1

    def subplot_options(self, projection: Any) -> dict[str, Any]:
        """Return the keywords that make new axes a map, in this `projection` or the default."""
        if projection and not self.frame:
            raise ValueError("`projection` needs latitude and longitude; this field has x and y")
        return {"projection": projection or self.frame} if self.frame else {}

    def place(self, ax: Axes, xy: Array) -> tuple[Array, Array, dict[str, Any]]:
        """Convert (n, 2) coordinates to the x, y and options of a matplotlib call on `ax`."""
        shift, options = self._frame_of(ax)
        return self._centred(xy[:, 0]) + shift, xy[:, 1], options

    def zoom(self, xy: Array) -> None:
        """Narrow the extent to a square around (n, 2) coordinates, at least twelve cells wide."""
        points = np.c_[self._centred(xy[:, 0]), xy[:, 1]]
        least = points.min(axis=0)
        most = points.max(axis=0)
        start, end = np.reshape(self.extent, (2, 2)).T
        cell = np.sqrt(np.prod(end - start) / self.grid.size)
        half = max(0.7 * max(most - least), 6 * cell)
        low = np.minimum(start, least)
        high = np.maximum(end, most)
        centre = np.clip((least + most) / 2, low + half, high - half)
        self.extent = np.clip([centre - half, centre + half], low, high).T.ravel().tolist()

    def draw(self, ax: Axes, values: Array, **style: Any) -> Any:
        """Draw (cell,) values, and return their artist. Cells with no data show as land."""
        shift, options = self._frame_of(ax)
        if self._cells is None:
            values = values[self.grid.placed]
            size = np.clip(25_000 / len(values), 3, 60)  # smaller dots for more sites
            style = {"s": size, "linewidths": THIN / 2 * (size > 20), "edgecolors": "0.3", **style}
            return ax.scatter(self._x + shift, self._y, c=values, zorder=2, **options, **style)
        x, y = self._edges
        x = x + shift
        image = np.where(self._cells >= 0, values[self._cells], np.nan)
        artist = ax.pcolormesh(x, y, image, rasterized=True, **options, **style)
        if (land := np.isnan(image)).any():
            fill = np.where(land, 1, np.nan)
            colour = ListedColormap([LAND])
            ax.pcolormesh(x, y, fill, cmap=colour, rasterized=True, zorder=0, **options)
            if not (options and self._coast_scale()):
                coast = LineCollection(_outline(x, y, land), **OUTLINE, **options)
                ax.add_collection(coast, autolim=False)
        return artist

    def draw_sea(self, ax: Axes, cells: Array) -> None:
        """Draw these cells in one pale colour, as a background, and the others as land."""
        values = np.full(self.grid.size, np.nan)
        values[cells] = 0
        self.draw(ax, values, cmap=ListedColormap([SEA]))

    def finish(self, ax: Any, *, left: bool = True, bottom: bool = True) -> None:
        """Set the extent, and add coasts, grid lines, and labels on the given sides."""
        shift, options = self._frame_of(ax)
        west, east, south, north = self.extent
        if not options:
            ax.set(
                xlim=(west + shift, east + shift),
                ylim=(south, north),
                aspect=self._stretch,
                xlabel=plain(self.grid.names.x) * bottom,
                ylabel=plain(self.grid.names.y) * left,
            )
            return
        if east - west > 350 and north - south > 150:
            ax.set_global()
        else:
            ax.set_extent([*np.clip([west, east], -179.99, 179.99), south, north], self.frame)
        if ax.projection == self.frame:
            ax.set_aspect(self._stretch)
        if scale := self._coast_scale():
            ax.coastlines(scale, **OUTLINE)
        meridians = np.arange(-180, 180, 60)
        if east - west <= 180:
            locator = MaxNLocator(4, steps=_TICK_STEPS)
            meridians = _wrapped(locator.tick_values(west + self._middle, east + self._middle))
        locator = MaxNLocator(int(np.clip(5 * self.aspect, 2, 5)), steps=_TICK_STEPS)
        lines = ax.gridlines(
            draw_labels=["left"] * left + ["bottom"] * bottom or False,
            xlocs=np.unique(meridians),
            ylocs=locator.tick_values(south, north),
            **_GRID_LINES,
        )
        lines.xlabel_style = lines.ylabel_style = {"size": "small"}

    def _centred(self, x: Array) -> Array:
        """Count longitudes from the middle of the domain. Planar coordinates stay as they are."""
        return _wrapped(x - self._middle) if self.frame else x

    def _frame_of(self, ax: Axes) -> tuple[float, dict[str, Any]]:
        """Return the shift of x and the options with which centred positions are drawn on `ax`.

        Plain axes get true longitudes, and cartopy's axes get a transform.
        """
        if self.frame and hasattr(ax, "projection"):
            return 0, {"transform": self.frame}
        return self._middle, {}

    def _coast_scale(self) -> str | None:
        """Name the finest suitable scale of Natural Earth's coastline that is on disk, if any."""
        width = self.extent[1] - self.extent[0]
        for scale in ("10m", "50m") if width < 25 else ("50m", "110m"):
            for key in ("pre_existing_data_dir", "data_dir"):
                folder = Path(cartopy.config.get(key, "")) / "shapefiles/natural_earth/physical"
                if (folder / f"ne_{scale}_coastline.shp").is_file():
                    return scale
        return None

    def _rectangles(self) -> tuple[Array, Array, Array]:
        """Return the distinct x and y of a rectilinear grid, and the cell in each rectangle."""
        (x, column), (y, row) = (np.unique(v, return_inverse=True) for v in (self._x, self._y))
        cell = np.full((len(y), len(x)), -1)
        cell[row, column] = self.grid.placed
        return x, y, cell

    def _raster(self) -> tuple[Array, Array, Array]:
        """Return the x and y of fine pixels, and each pixel's nearest cell, or −1 if far."""
        grid = self.grid
        ratio = np.ptp(self._y) / np.ptp(self._x)
        x = np.linspace(self._x.min(), self._x.max(), max(2, int(_RASTER / max(ratio, 1))))
        y = np.linspace(self._y.min(), self._y.max(), max(2, int(_RASTER * min(ratio, 1))))
        pixels = np.dstack(np.meshgrid(x + self._middle, y)).reshape(-1, 2)
        tree = KDTree(grid.points[grid.placed])
        gap, nearest = tree.query(grid.embed(pixels))
        # A cell reaches a little over halfway to its eighth neighbour, which lies diagonally.
        reach = 0.6 * tree.query(tree.data, k=[9])[0][:, 0]
        cell = np.where(gap <= reach[nearest], grid.placed[nearest], -1)
        return x, y, cell.reshape(len(y), -1)


def _wrapped(longitudes: Any) -> Any:
    """Bring longitudes to between −180 and 180."""
    return (np.asarray(longitudes) + 180) % 360 - 180


def _outline(x: Array, y: Array, land: Array) -> list[Array]:
    """Trace the cell edges between land and data as (n, 2) lines, given the edges `x` and `y`."""
    row, column = np.nonzero(np.diff(land, axis=1))
    upright = np.c_[x[column + 1], y[row], x[column + 1], y[row + 1]]
    row, column = np.nonzero(np.diff(land, axis=0))
    level = np.c_[x[column], y[row + 1], x[column + 1], y[row + 1]]
    segments = np.r_[upright, level].reshape(-1, 2, 2)
    if not len(segments):
        return []
    # A few long lines are far quicker to project than thousands of short ones.
    merged = shapely.line_merge(shapely.multilinestrings(segments))
    return [shapely.get_coordinates(line) for line in shapely.get_parts(merged)]
