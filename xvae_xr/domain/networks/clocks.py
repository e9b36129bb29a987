"""Statistics of a network of sites that each keep their own clock."""

from collections.abc import Callable
from functools import partial

import dask
import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from xvae_xr._util import CHUNK_BYTES, Array
from xvae_xr.domain.chunks import check_dask, whole_along
from xvae_xr.domain.field import Field
from xvae_xr.domain.networks.readings import Readings
from xvae_xr.domain.time.lengths import in_days, own_lengths

_MOST_REGROUPED = 2e8  # lazy values; an archive of more on one regular clock is read as it lies
# A function of one site's rows, its values and the days that each covers.
OfSite = Callable[[Array, Array, Array], Array]


def keeps_own_clocks(field: Field) -> bool:
    """Tell from its steps whether a field could be of sites with other stamps or intervals.

    One that was selected from such a network still has the stamps of all the others.
    """
    if field.data.ndim > 2 or field.time is None or field.member or field.generated:
        return False
    steps = field.timeline
    if not steps.submonthly or steps.pooled or steps.runs.any():
        return False
    gaps = in_days(np.diff(steps.labels.values))
    if np.mean(np.abs(gaps / steps.step - 1) < 0.05) < 0.6:
        return True
    whole = not field.lazy or len(field.data.chunksizes[steps.name]) == 1
    return bool(gaps.min() < 0.9) and (whole or field.data.size <= _MOST_REGROUPED)


def site_by_site(field: Field, function: OfSite, size: int) -> da.Array:
    """Give the (size, site) or (size,) results of a function of each site's readings, lazily."""
    check_dask()
    steps = field.timeline
    data = field.data.transpose(field.timeline.name, ...)
    days = in_days(steps.labels.values - steps.labels.values[0])
    each = dask.delayed(partial(_each, function, days, steps.lengths, size, data.dtype), pure=False)
    if (readings := Readings.behind(data.data)) is not None:
        parts = list(readings.parts(max(1, CHUNK_BYTES // (8 * size))))
        tasks = [each(part) for part in parts]
        counts = [part.sites for part in parts]
    else:
        array = whole_along(data, [steps.name]).data.reshape(len(steps), -1)
        array = array if field.lazy else da.from_array(array, (-1, "auto"), name=False)
        blocks = array.to_delayed().ravel()
        counts = array.chunks[1]
        tasks = [each(dask.delayed(Readings.of)(block)) for block in blocks]
    found = [da.from_delayed(x, (size, n), data.dtype) for x, n in zip(tasks, counts, strict=True)]
    return da.concatenate(found, axis=1).reshape(size, *data.shape[1:])


def _each(
    function: OfSite, days: Array, shared: Array, size: int, dtype: DTypeLike, sites: Readings
) -> Array:
    """A site that has all of the steps is on their clock, and they cover the `shared` days."""
    found = np.full((size, sites.sites), np.nan, dtype)
    for site, (rows, values) in enumerate(sites):
        if len(rows):
            alone = 1 < len(rows) < len(days)
            found[:, site] = function(
                rows, values, own_lengths(days[rows]) if alone else shared[rows]
            )
    return found
