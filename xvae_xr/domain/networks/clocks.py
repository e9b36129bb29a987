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
    """Tell from its steps whether a field could be of sites with other stamps or intervals."""
    if field.data.ndim != 2 or field.time is None or field.member or field.generated:
        return False
    steps = field.timeline
    if min(field.data.shape) < 2 or not steps.submonthly or steps.pooled or steps.runs.any():
        return False
    gaps = in_days(np.diff(steps.labels.values))
    if np.mean(np.abs(gaps / steps.step - 1) < 0.05) < 0.6:
        return True
    whole = not field.lazy or len(field.data.chunksizes[steps.name]) == 1
    return bool(gaps.min() < 0.9) and (whole or field.data.size <= _MOST_REGROUPED)


def site_by_site(field: Field, function: OfSite, size: int) -> da.Array:
    """Give the (size, site) results of a function of each site's readings, lazily."""
    check_dask()
    steps, data = field.timeline, field.data.transpose(field.timeline.name, ...)
    days = in_days(steps.labels.values - steps.labels.values[0])
    each = dask.delayed(partial(_each, function, days, steps.step, size, data.dtype), pure=False)
    if (readings := Readings.behind(data.data)) is not None:
        parts = list(readings.parts(max(1, CHUNK_BYTES // (8 * size))))
        tasks, counts = [each(part) for part in parts], [part.sites for part in parts]
    else:
        array = whole_along(
            data if field.lazy else data.chunk({data.dims[1]: "auto"}), [steps.name]
        )
        blocks, counts = array.data.to_delayed().ravel(), array.data.chunks[1]
        tasks = [each(dask.delayed(Readings.of)(block)) for block in blocks]
    found = [da.from_delayed(x, (size, n), data.dtype) for x, n in zip(tasks, counts, strict=True)]
    return da.concatenate(found, axis=1)


def _each(
    function: OfSite, days: Array, step: float, size: int, dtype: DTypeLike, sites: Readings
) -> Array:
    found = [
        function(rows, values, own_lengths(days[rows], step))
        if len(rows)
        else np.full(size, np.nan)
        for rows, values in sites
    ]
    return np.stack(found, axis=1, dtype=dtype)
