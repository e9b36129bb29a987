"""Type aliases shared by every layer."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
AnyArray = Any  # NumPy's array or torch's tensor; see `arrays.py`
