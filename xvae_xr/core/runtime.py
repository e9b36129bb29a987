"""Where and how torch runs: the device, random streams and threads."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from xvae_xr._types import Array

DTYPE = torch.float32


def choose_device(name: str | torch.device) -> torch.device:
    """The device called `name`; "auto" is a CUDA or Apple GPU if there is one."""
    if name == "auto":
        if torch.cuda.is_available():
            return torch.device("cuda")
        return torch.device("mps" if torch.backends.mps.is_available() else "cpu")
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        raise ValueError(
            f"device {name!r} is not available here ({str(error).splitlines()[0]}). "
            "Use device='auto' or device='cpu'."
        ) from error
    return device


def tensor(values: ArrayLike, device: torch.device, dtype: torch.dtype = DTYPE) -> Tensor:
    """A copy of `values` on the device."""
    host = np.array(values, dtype=str(dtype).removeprefix("torch."), order="C")
    return torch.from_numpy(host).to(device)


def array(values: Tensor) -> Array:
    """`values` on the host, as NumPy."""
    return values.detach().cpu().numpy()


def stream(device: torch.device, *key: int) -> torch.Generator:
    """A random stream that depends on `key` alone, and leaves global seeds untouched."""
    seed = np.random.SeedSequence([len(key), *key]).generate_state(1, np.uint64)[0]
    return torch.Generator(device).manual_seed(int(seed))


def normal(like: Tensor, shape: tuple[int, ...], generator: torch.Generator | None) -> Tensor:
    """Standard normal draws with the device and type of `like`."""
    return torch.randn(shape, generator=generator, device=like.device, dtype=like.dtype)


class _ThreadLimit:
    """Counts the threads inside `one_thread`, as torch's setting is partly process-wide."""

    lock = threading.Lock()
    users = 0
    usual = 1


@contextmanager
def one_thread() -> Iterator[None]:
    """Run torch on the calling thread alone, for callers that are parallel already."""
    with _ThreadLimit.lock:
        current = torch.get_num_threads()
        if _ThreadLimit.users == 0:
            _ThreadLimit.usual = current
        _ThreadLimit.users += 1
        torch.set_num_threads(1)
    try:
        yield
    finally:
        with _ThreadLimit.lock:
            _ThreadLimit.users -= 1
            torch.set_num_threads(_ThreadLimit.usual)
