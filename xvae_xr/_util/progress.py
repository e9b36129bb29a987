"""Progress bars for dask computations."""

from contextlib import nullcontext
from typing import Any

import dask
from tqdm.auto import tqdm
from tqdm.dask import TqdmCallback

from xvae_xr._util.workers import open_client


def compute(task: Any, description: str, show: bool) -> Any:
    """Compute a dask task, or a tuple of them, on the scheduler in force, with a bar if `show`."""
    if show and (client := open_client()) is not None:
        from distributed import progress

        future = client.compute(task)
        print(description)
        progress(future, notebook=False)
        return client.gather(future)
    with TqdmCallback(desc=description, tqdm_class=tqdm) if show else nullcontext():
        return dask.compute(task)[0]
