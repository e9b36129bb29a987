"""A file from which a killed fit goes on without reading its archive again."""

import hashlib
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from dask.base import tokenize

from xvae_xr._util import warn
from xvae_xr.dependence.state import Snapshot
from xvae_xr.domain import Field
from xvae_xr.domain.arguments import FilePath
from xvae_xr.domain.time.covariates import as_mapping
from xvae_xr.io import storage
from xvae_xr.io.atomic import check_target
from xvae_xr.io.schema import SavedTraining
from xvae_xr.margins.stage import Margins

_WORK_PER_WRITE = 10  # so that writing takes at most a tenth of the time
_UNKNOWN = "-"  # the origin of values that no file holds. Lazy ones are then taken on trust


class Checkpoint:
    """The checkpoint of the fit of a `field` under some dataclasses of `options`.

    It holds any `margins` and `snapshot` of training that an earlier run left at `path`.
    Another fit's file is refused, not replaced. With no path, nothing is read or written.
    """

    def __init__(self, path: FilePath | None, field: Field, *options: Any) -> None:
        self.margins: Margins | None = None
        self.snapshot: Snapshot | None = None
        self._path = Path(path).expanduser() if path else None
        self._next_write = 0.0
        if self._path is None:
            return
        self._digest = _digest(field, [x for part in options for x in vars(part).values()])
        check_target(self._path, overwrite=True)
        if self._path.exists():
            digest, self.margins, self.snapshot = storage.read(self._path, storage.CHECKPOINT)
            stored, *source = digest.split()
            if stored != self._digest or not _same_values(field, *source):
                raise ValueError(
                    f"the checkpoint {str(self._path)!r} belongs to a fit with other data or "
                    "options. Use the same ones, or delete it, or name another file."
                )
            self._digest = digest
        else:
            self._digest += f" {_origin(field)} {_checksum(field)}"

    def start(self, margins: Margins) -> None:
        """Store the margins, unless they came from this checkpoint."""
        if self.margins is None:
            self.margins = margins
            self._save(lambda: None)

    def keep(self, snapshot: Callable[[], Snapshot], last: bool) -> None:
        """Store a snapshot after a round of training, if one is due or it is the `last` round."""
        if not last and time.monotonic() < self._next_write:
            return
        try:
            self._save(snapshot)
        except OSError as error:  # which is no reason to lose the training too
            warn(f"the checkpoint is out of date, and the fit goes on without it: {error}")

    def _save(self, snapshot: Callable[[], Snapshot | None]) -> None:
        """Replace the file atomically."""
        if self._path is None or self.margins is None:
            return
        start = time.monotonic()
        contents = SavedTraining(self._digest, self.margins, snapshot())
        storage.write(self._path, contents, storage.CHECKPOINT, overwrite=True)
        self._next_write = time.monotonic() + _WORK_PER_WRITE * (time.monotonic() - start)


def _same_values(field: Field, origin: str = "", checksum: str = "") -> bool:
    """Tell whether the values are those of the `checksum`, without reading unchanged files."""
    return (field.lazy and _origin(field) in (origin, _UNKNOWN)) or _checksum(field) == checksum


def _origin(field: Field) -> str:
    """Hash dask's name for values from files, which holds their paths and times of change."""
    layers = field.data.data.dask.layers if field.lazy else ()
    from_files = any(name.startswith("original-") for name in layers)
    return tokenize(field.data.data.name) if from_files else _UNKNOWN


def _checksum(field: Field) -> str:
    """Hash the sums of each step's bits, which are the same in any chunks."""
    bits = (
        field.data.astype("f4").fillna(np.inf).transpose(field.timeline.name, ...).data.view("u4")
    )
    sums = np.asarray(bits.sum(tuple(range(1, bits.ndim)), "u8"))
    return hashlib.sha256(sums.tobytes()).hexdigest()


def _digest(field: Field, options: list[Any]) -> str:
    """Return a hash that tells one fit from another, without reading the field's values."""
    parts: list[Any] = [field.data.name, field.units, field.grid.xy, field.timeline.keys]
    for value in options:
        if isinstance(value, Field):
            parts += [_digest(value, []), _origin(value) if value.lazy else _checksum(value)]
        elif isinstance(value, list | tuple):
            parts.append(_digest(field, list(value)))
        elif hasattr(value, "keys") or hasattr(value, "dims"):
            series = as_mapping(value, "covariates")
            parts += [np.asarray(x) for item in series.items() for x in item]
        else:
            parts.append(value)
    digest = hashlib.sha256()
    for part in parts:
        is_array = isinstance(part, np.ndarray)
        digest.update(np.ascontiguousarray(part).tobytes() if is_array else repr(part).encode())
    return digest.hexdigest()
