"""Where and how torch runs: the device and the random streams."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from xvae_xr._util import Array, warn

DTYPE = torch.float32


def choose_device(name: str | torch.device) -> torch.device:
    """The device called `name`; "auto" is a CUDA card that this torch can run, or else the CPU.

    It is never Apple's MPS, which lacks operations that are used here and is unsafe in threads.
    """
    if name == "auto" and not torch.cuda.is_available():
        return torch.device("cpu")
    try:
        return _tried("cuda" if name == "auto" else name)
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
            return torch.device("cpu")
        raise ValueError(
            f"device {name!r} is not available here ({cause}). Use device='auto' or device='cpu'."
        ) from error


def _tried(name: str | torch.device) -> torch.device:
    """A card that torch was not built for is listed, and fails only at its first kernel."""
    device = torch.device(name)
    ones = torch.ones(2, 2, device=device)
    (ones @ ones).lgamma().sum().item()
    # CUDA's linear algebra is loaded by its first call, which fails if two threads make it at once.
    torch.linalg.cholesky(ones + torch.eye(2, device=device))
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
