"""Statistics of a network of sites that each keep their own clock."""

from collections.abc import Callable
from functools import partial

import dask
import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from xvae_xr._util import Array
from xvae_xr.domain.chunks import check_dask, whole_along
from xvae_xr.domain.field import Field
from xvae_xr.domain.networks.readings import Readings
from xvae_xr.domain.time.timeline import SAME_STEP, in_days, reading_lengths

_MOST_REGROUPED = 200_000_000  # lazy values; more on one regular clock are read as they lie
# A function of one site's rows, its values and the days that each covers.
OfSite = Callable[[Array, Array, Array], Array]


def keeps_own_clocks(field: Field) -> bool:
    """Tell from the time axis whether a field's sites may differ in their stamps or intervals.

    A site that was selected from such a network still has the stamps of all the others.
    """
    if field.data.ndim > 2 or field.time is None or field.member or field.generated:
        return False
    steps = field.timeline
    if not steps.submonthly or steps.pooled or steps.runs.any():
        return False
    gaps = in_days(np.diff(steps.labels.values))
    if np.mean(np.abs(gaps / steps.step - 1) < SAME_STEP) < 0.6:
        return True
    whole = not field.lazy or len(field.data.chunksizes[steps.name]) == 1
    return bool(gaps.min() < 0.9) and (whole or field.data.size <= _MOST_REGROUPED)


def site_by_site(field: Field, function: OfSite, size: int) -> da.Array:
    """Apply a function to each site's readings, lazily, and return the (size, site) results.

    The function returns `size` values. A field of one site gives the shape (size,).
    """
    check_dask()
    steps = field.timeline
    data = field.data.transpose(steps.name, ...)
    days = in_days(steps.labels.values - steps.labels.values[0])
    apply = dask.delayed(
        partial(_apply_to_sites, function, days, steps.lengths, size, data.dtype), pure=False
    )
    if readings := Readings.behind(data.data):
        parts = [(part, part.sites) for part in readings.parts(size)]
    else:
        array = whole_along(data, [steps.name]).data.reshape(len(steps), -1)
        array = array if field.lazy else da.from_array(array, (-1, "auto"), name=False)
        chunks = map(dask.delayed(Readings.of), array.to_delayed().ravel())
        parts = list(zip(chunks, array.chunks[1], strict=True))
    blocks = [da.from_delayed(apply(part), (size, count), data.dtype) for part, count in parts]
    return da.concatenate(blocks, axis=1).reshape(size, *data.shape[1:])


def _apply_to_sites(
    function: OfSite, days: Array, shared: Array, size: int, dtype: DTypeLike, sites: Readings
) -> Array:
    """Return the (size, site) results of a function of each site's readings.

    The readings of a site that has every step cover the `shared` lengths, in days. Those of any
    other site cover lengths that are estimated from its gaps.
    """
    statistics = np.full((size, sites.sites), np.nan, dtype)
    for site, (rows, values) in enumerate(sites):
        if len(rows):
            alone = 1 < len(rows) < len(days)
            statistics[:, site] = function(
                rows, values, reading_lengths(days[rows]) if alone else shared[rows]
            )
    return statistics
