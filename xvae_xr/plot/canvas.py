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
from xvae_xr.domain.space import sphere
from xvae_xr.domain.space.areas import AREA
from xvae_xr.domain.space.spacing import edges
from xvae_xr.plot.style import LAND, plain

_RASTER = 700  # pixels across a curvilinear or unstructured grid
_SPARSE = 100  # a curvilinear grid with fewer cells is drawn as points
_GRID_LINES = {"color": "0.3", "linewidth": 0.3, "alpha": 0.4}
_GRID_LINES |= dict.fromkeys(("x_inline", "y_inline", "rotate_labels"), False)


class Canvas:
    """A grid as a mesh of rectangles, or as points if it is bare stations.

    Longitudes are unwrapped and counted from the middle of the domain, so nothing smears
    across 0° or 180°.
    """

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        x, y = grid.xy[grid.placed].T
        self.frame: Any = None
        self._middle = 0.0
        if grid.names.geographic:
            x = sphere.unwrap(x)
            self._middle = float(x.min() + x.max()) / 2
            self.frame = ccrs.PlateCarree(central_longitude=(self._middle + 180) % 360 - 180)
        self._x = x - self._middle
        self._y = y
        self._mesh: tuple[Array, Array, Array] | None = None
        if grid.rectilinear and min(grid.shape) > 1:
            self._mesh = self._own_mesh()
        elif (len(grid.dims) == 2 or AREA in grid.coords) and len(x) >= _SPARSE:
            self._mesh = self._raster()
        if self._mesh is not None:
            x, y, _ = self._mesh
            self.extent = [x[0], x[-1], y[0], y[-1]]
        else:
            pad = 0.05 * max(np.ptp(x), np.ptp(y)) or 0.5
            self.extent = [self._x.min() - pad, self._x.max() + pad, y.min() - pad, y.max() + pad]
        if self.frame is not None:
            self.extent = np.clip(self.extent, [-180, -180, -90, -90], [180, 180, 90, 90]).tolist()

    @property
    def aspect(self) -> float:
        """Height over width of the map."""
        west, east, south, north = self.extent
        return (north - south) / (east - west) * self._stretch

    @property
    def flat(self) -> bool:
        """Whether the map is so wide that panels go one above another, with a bar below."""
        return self.aspect < 0.45

    @property
    def _stretch(self) -> float:
        """Degrees of longitude shrink towards the poles; regional maps allow for it."""
        west, east, south, north = self.extent
        regional = self.frame is not None and east - west < 120
        return 1 / max(np.cos(np.radians((south + north) / 2)), 0.3) if regional else 1.0

    def subplot_options(self, projection: Any) -> dict[str, Any]:
        """For new axes."""
        if projection is not None and self.frame is None:
            raise ValueError("`projection` needs latitude and longitude; this field has x and y")
        return {} if self.frame is None else {"projection": projection or self.frame}

    def place(self, ax: Axes, xy: Array) -> tuple[Array, Array, dict[str, Any]]:
        """(n, 2) coordinates as the x, y and options of a matplotlib call on `ax`."""
        x = xy[:, 0] if self.frame is None else (xy[:, 0] - self._middle + 180) % 360 - 180
        shift, options = self._frame_of(ax)
        return x + shift, xy[:, 1], options

    def zoom(self, xy: Array) -> None:
        """Show these (n, 2) coordinates, with as much of the domain as gives them a setting."""
        x = xy[:, 0] if self.frame is None else (xy[:, 0] - self._middle + 180) % 360 - 180
        ends = np.array([[x.min(), x.max()], [xy[:, 1].min(), xy[:, 1].max()]])
        spans = np.ptp(ends, axis=1)
        own = np.reshape(self.extent, (2, 2))
        side = max(1.4 * spans.max(), 12 * np.sqrt(np.ptp(own, axis=1).prod() / self.grid.size))
        box = ends.mean(axis=1)[:, None] + side * np.array([-0.5, 0.5])
        low = np.minimum(own[:, 0], ends[:, 0])
        high = np.maximum(own[:, 1], ends[:, 1])
        box += (np.maximum(low - box[:, 0], 0) - np.maximum(box[:, 1] - high, 0))[:, None]
        self.extent = box.clip(low[:, None], high[:, None]).ravel().tolist()

    def draw(self, ax: Axes, values: Array, **style: Any) -> Any:
        """Draw (cell,) values. Cells with no data show as land."""
        shift, options = self._frame_of(ax)
        if self._mesh is None:
            values = values[self.grid.placed]
            size = float(np.clip(2.5e4 / len(values), 3, 60))
            style = {"s": size, "linewidths": 0.3 * (size > 20), "edgecolors": "0.3", **style}
            return ax.scatter(self._x + shift, self._y, c=values, zorder=2, **options, **style)
        x, y, cell = self._mesh
        image = np.where(cell >= 0, values[cell], np.nan)
        artist = ax.pcolormesh(x + shift, y, image, rasterized=True, **options, **style)
        if np.isnan(image).any():
            land = np.where(np.isnan(image), 1.0, np.nan)
            colour = ListedColormap([LAND])
            ax.pcolormesh(x + shift, y, land, cmap=colour, rasterized=True, zorder=0.5, **options)
            if not (options and self._coast_scale()):
                outline = _outline(x + shift, y, np.isnan(image))
                ax.add_collection(
                    LineCollection(outline, colors="0.25", linewidths=0.6, **options), autolim=False
                )
        return artist

    def finish(self, ax: Any, *, left: bool = True, bottom: bool = True) -> None:
        """Set the extent, and add coasts and the labels on the given sides."""
        shift, options = self._frame_of(ax)
        west, east, south, north = self.extent
        if not options:
            ax.set(xlim=(west + shift, east + shift), ylim=(south, north), aspect=self._stretch)
            names = self.grid.names
            ax.set(xlabel=plain(names.x) * bottom, ylabel=plain(names.y) * left)
            return
        if east - west > 350 and north - south > 150:
            ax.set_global()
        else:
            ax.set_extent([max(west, -179.99), min(east, 179.99), south, north], self.frame)
        if ax.projection == self.frame:
            ax.set_aspect(self._stretch)
        if scale := self._coast_scale():
            ax.coastlines(scale, color="0.25", linewidth=0.6)
        sides = ["left"] * left + ["bottom"] * bottom
        steps = [1, 2, 3, 5, 6, 10]
        meridians: Any = MaxNLocator(4, steps=steps).tick_values(
            west + self._middle, east + self._middle
        )
        if east - west > 180:
            meridians = range(-180, 180, 60)
        xlocs = np.unique((np.array(meridians) + 180) % 360 - 180)
        ylocs = MaxNLocator(int(np.clip(5 * self.aspect, 2, 5)), steps=steps).tick_values(
            south, north
        )
        lines = ax.gridlines(draw_labels=sides or False, xlocs=xlocs, ylocs=ylocs, **_GRID_LINES)
        lines.xlabel_style = lines.ylabel_style = {"size": "small"}

    def _frame_of(self, ax: Axes) -> tuple[float, dict[str, Any]]:
        """Plain axes get true longitudes, and map axes get the transform."""
        if self.frame is None or not hasattr(ax, "projection"):
            return self._middle, {}
        return 0.0, {"transform": self.frame}

    def _coast_scale(self) -> str | None:
        """The finest suitable Natural Earth coastline that is on disk already."""
        width = self.extent[1] - self.extent[0]
        for scale in ("10m", "50m") if width < 25 else ("50m", "110m"):
            for key in ("pre_existing_data_dir", "data_dir"):
                folder = Path(cartopy.config.get(key, "")) / "shapefiles/natural_earth/physical"
                if (folder / f"ne_{scale}_coastline.shp").is_file():
                    return scale
        return None

    def _own_mesh(self) -> tuple[Array, Array, Array]:
        (x, column), (y, row) = (np.unique(v, return_inverse=True) for v in (self._x, self._y))
        cell = np.full((len(y), len(x)), -1)
        cell[row, column] = self.grid.placed
        if self.frame is None:
            return edges(x), edges(y), cell
        return np.clip(edges(x), -180, 180), np.clip(edges(y), -90, 90), cell

    def _raster(self) -> tuple[Array, Array, Array]:
        """Fine rectangles, each taking the nearest cell if that is near."""
        grid = self.grid
        ratio = np.ptp(self._y) / np.ptp(self._x)
        counts = int(_RASTER / max(ratio, 1)), int(_RASTER * min(ratio, 1))
        x, y = (
            np.linspace(v.min(), v.max(), max(n, 2))
            for v, n in zip((self._x, self._y), counts, strict=True)
        )
        pixels = np.stack(np.meshgrid(x + self._middle, y), axis=-1).reshape(-1, 2)
        tree = KDTree(grid.points[grid.placed])
        gap, nearest = tree.query(grid.embed(pixels))
        reach = 0.6 * tree.query(tree.data, k=[9])[0][:, 0]
        cell = np.where(gap <= reach[nearest], grid.placed[nearest], -1).reshape(len(y), len(x))
        return edges(x), edges(y).clip(*((-90, 90) if self.frame else (None, None))), cell


def _outline(x: Array, y: Array, land: Array) -> list[Array]:
    """The cell edges that part data from no data."""
    row, column = np.nonzero(land[:, 1:] != land[:, :-1])
    upright = np.stack([x[column + 1], y[row], x[column + 1], y[row + 1]], axis=1)
    row, column = np.nonzero(land[1:] != land[:-1])
    level = np.stack([x[column], y[row + 1], x[column + 1], y[row + 1]], axis=1)
    segments = np.concatenate([upright, level]).reshape(-1, 2, 2)
    if not len(segments):
        return []
    # A few long lines are far quicker to project than thousands of short ones.
    merged = shapely.line_merge(shapely.multilinestrings(segments))
    return [shapely.get_coordinates(line) for line in shapely.get_parts(merged)]
