"""Where and how torch runs: the device and the random streams."""

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from xvae_xr._util import Array, warn

CPU = torch.device("cpu")
_CARD = threading.RLock()


def choose_device(name: str | torch.device) -> torch.device:
    """Return the device `name`, once tested. "auto" is a CUDA card that works, or else the CPU.

    A card gets its index, since each thread has its own current one, and dask's would take the
    first. "auto" is never Apple's MPS, which lacks operations used here and is unsafe in threads.
    """
    if name == "auto" and not torch.cuda.is_available():
        return CPU
    try:
        device = torch.device("cuda" if name == "auto" else name)
        # A card that torch was not built for is listed, and fails only at its first kernel.
        identity = torch.ones(2, device=device).diag()
        (identity @ identity).lgamma().sum().item()
        # CUDA loads its linear algebra at the first call, which fails in two threads at once.
        torch.linalg.cholesky(identity)
    except (
        RuntimeError,
        AssertionError,
        ImportError,
        TypeError,
        torch.cuda.DeferredCudaCallError,
    ) as error:
        cause = str(error).strip().partition("\n")[0]
        if name == "auto":
            warn(f"torch cannot run on this CUDA card ({cause}), so the CPU is used")
            return CPU
        raise ValueError(
            f"device {name!r} is not available here ({cause}). Use device='auto' or device='cpu'."
        ) from error
    return identity.device


def turn(device: torch.device) -> AbstractContextManager[object]:
    """Return a context in which one thread at a time draws on a card, and any number on a CPU.

    A card runs their kernels in turn anyway, and would otherwise hold a batch for every thread.
    """
    return nullcontext() if device.type == "cpu" else _CARD


@contextmanager
def filling(chunk: Array, device: torch.device) -> Iterator[Tensor]:
    """Take a `turn` to fill a tensor on the device, which then goes into the chunk by one copy."""
    host = torch.from_numpy(chunk)
    with turn(device):
        values = host if device.type == "cpu" else torch.empty_like(host, device=device)
        yield values
    host.copy_(values)  # which costs nothing where they are the same


def tensor(values: ArrayLike, device: torch.device, dtype: type = np.float32) -> Tensor:
    """Copy `values` into a new tensor on the device, of this NumPy or Python type."""
    return torch.from_numpy(np.array(values, dtype, order="C")).to(device, non_blocking=True)


def array(values: Tensor) -> Array:
    """Return a tensor as a NumPy array, which shares its memory if it is on the CPU."""
    return values.detach().cpu().numpy()


def select(values: Tensor, dim: int, index: Tensor) -> Tensor:
    """Return `values.index_select(dim, index)`, with a gradient that is the same at every run.

    On a card, the gradient of `index_select` is added up in no fixed order, and that of indexing
    after a sort. On a CPU it is quickest along the first axis.
    """
    if not values.requires_grad:
        return values.index_select(dim, index)
    rows = values.movedim(dim, 0)
    return (rows.index_select(0, index) if values.is_cpu else rows[index]).movedim(0, dim)


def stream(device: torch.device, *key: int) -> torch.Generator:
    """Return a random generator that is seeded by `key` alone. Global seeds are untouched."""
    seed = np.random.SeedSequence([len(key), *key]).generate_state(1, np.uint64)[0]
    return torch.Generator(device).manual_seed(int(seed))


def normal(like: Tensor, shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
    """Draw standard normals of this shape, with the device and type of `like`."""
    return like.new_empty(shape).normal_(generator=generator)
