"""Helpers for code that is written once, for NumPy's arrays and for torch's tensors.

The margins and the smoother are fitted on arrays, and drawn from on tensors of any device. Nothing
here loads torch, which is loaded already wherever there is a tensor.
"""

import math
import sys
from typing import Any

import numpy as np
import scipy.special
from scipy.sparse import csr_array

from xvae_xr._util.types import AnyArray

HOST = np.empty(0, np.float32)  # for `beside`, where NumPy's arrays are wanted


def library(values: AnyArray) -> Any:
    """Return the module whose functions take these values: torch or NumPy."""
    torch = sys.modules.get("torch")
    return torch if isinstance(values, getattr(torch, "Tensor", ())) else np


def special(values: AnyArray) -> Any:
    """Return the module whose special functions take these values: torch's or SciPy's."""
    return scipy.special if library(values) is np else library(values).special


def beside(values: AnyArray, other: AnyArray) -> AnyArray:
    """Return the values as the same kind of array as `other`. They may share their memory.

    An array becomes a tensor on the other's device, in single precision if it holds real numbers.
    """
    if (target := library(other)) is library(values):
        return values
    if target is np:
        return values.cpu().numpy()
    values = np.asarray(values)
    values = np.require(
        values, np.float32 if values.dtype.kind == "f" else values.dtype, ["C", "W"]
    )
    values = values.reshape(-1).reshape(values.shape)  # an axis of length one may run backwards
    return target.from_numpy(values).to(other.device, non_blocking=True)


def add_product(total: AnyArray, first: AnyArray, second: AnyArray) -> None:
    """Add first × second to the total in place, which torch does in one pass through memory."""
    if library(total) is np:
        total += first * second
    else:
        total.addcmul_(first, second)


def floored(values: AnyArray, limit: float, floor: float) -> AnyArray:
    """Overwrite the values at or below a `limit` with the `floor`, in one pass under torch."""
    if library(values) is np:
        np.putmask(values, values <= limit, floor)
        return values
    return library(values).threshold_(values, limit, floor)


def combined(matrix: AnyArray, arrays: AnyArray) -> AnyArray:
    """Multiply a small or sparse matrix into the first axis of `arrays`, in their precision."""
    flat = arrays.reshape(len(arrays), math.prod(arrays.shape[1:]))
    if library(flat) is np:
        product = matrix.astype(flat.dtype, copy=False) @ flat
    elif isinstance(matrix, csr_array):  # torch's own sparse product has no fixed order on a card
        columns, starts, weights = (
            beside(x, flat) for x in (matrix.indices, matrix.indptr[:-1], matrix.data)
        )
        bag = library(flat).nn.functional.embedding_bag
        product = bag(columns, flat, starts, mode="sum", per_sample_weights=weights)
    else:
        product = beside(matrix, flat) @ flat
    return product.reshape(matrix.shape[0], *arrays.shape[1:])
