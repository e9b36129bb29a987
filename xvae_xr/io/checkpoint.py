"""A file from which a killed fit goes on without reading its archive again."""

import hashlib
import time
from collections.abc import Callable
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
from dask.base import tokenize

from xvae_xr._util import warn
from xvae_xr.dependence.state import Snapshot
from xvae_xr.domain import Field
from xvae_xr.domain.arguments import FilePath
from xvae_xr.domain.time.covariates import as_mapping
from xvae_xr.io import schema, storage
from xvae_xr.io.atomic import check_target
from xvae_xr.margins.stage import Margins

_WORK_PER_WRITE = 10  # so that writing takes at most a tenth of the time
_UNKNOWN = "-"  # the origin of values that no file holds. Lazy ones are then taken on trust


class Checkpoint:
    """The checkpoint of the fit of a `field` under some dataclasses of `options`.

    It holds any `margins` and `snapshot` of training that an earlier run left at `path`.
    Another fit's file is refused, not replaced. With no path, nothing is read or written.
    """

    margins: Margins | None = None
    snapshot: Snapshot | None = None
    _next_write = 0.0

    def __init__(self, path: FilePath | None, field: Field, *options: Any) -> None:
        self._path = Path(path).expanduser() if path else None
        if self._path is None:
            return
        check_target(self._path, overwrite=True)
        digest = _hash([_labels(field), *(x for part in options for x in vars(part).values())])
        origin = _origin(field)
        if not self._path.exists():
            self._fit = {"digest": digest, "origin": origin, "checksum": _checksum(field)}
            return
        saved = storage.read(self._path, storage.CHECKPOINT, schema.CHECKPOINT.unpack)
        trusted = field.lazy and origin in (saved.origin, _UNKNOWN)  # and so not read again
        if saved.digest != digest or not (trusted or saved.checksum == _checksum(field)):
            raise ValueError(
                f"the checkpoint {str(self._path)!r} belongs to a fit with other data or "
                "options. Use the same ones, or delete it, or name another file."
            )
        self._fit = vars(saved)
        self.margins = self._fit.pop("margins")
        self.snapshot = self._fit.pop("snapshot")

    def start(self, margins: Margins) -> None:
        """Store the margins, unless they came from this checkpoint."""
        if self.margins is None:
            self.margins = margins
            self._save(lambda: None)

    def keep(self, snapshot: Callable[[], Snapshot], last: bool) -> None:
        """Store a snapshot after a round of training, if one is due or it is the `last` round."""
        try:
            if last or time.monotonic() >= self._next_write:
                self._save(snapshot)
        except OSError as error:  # which is no reason to lose the training too
            warn(f"the checkpoint is out of date, and the fit goes on without it: {error}")

    def _save(self, snapshot: Callable[[], Snapshot | None]) -> None:
        """Replace the file atomically."""
        if self._path:
            start = time.monotonic()
            saved = SimpleNamespace(**self._fit, margins=self.margins, snapshot=snapshot())
            stored = schema.CHECKPOINT.pack(saved)
            storage.write(self._path, storage.CHECKPOINT, stored, overwrite=True)
            self._next_write = time.monotonic() + _WORK_PER_WRITE * (time.monotonic() - start)


def _labels(field: Field) -> list[Any]:
    """List what tells one field from another, apart from its values."""
    return [field.data.name, field.units, field.grid.xy, field.timeline.keys]


def _origin(field: Field) -> str:
    """Hash dask's name for values from files, which holds their paths and times of change."""
    layers = field.data.data.dask.layers if field.lazy else ()
    from_files = any(name.startswith("original-") for name in layers)
    return tokenize(field.data.data.name) if from_files else _UNKNOWN


def _checksum(field: Field) -> str:
    """Hash the sums of each step's bits, which are the same in any chunks."""
    values = field.data.astype("f4").fillna(np.inf).transpose(field.timeline.name, ...)
    return _hash(np.asarray(values.data.view("u4").sum(tuple(range(1, values.ndim)), "u8")))


def _hash(value: Any) -> str:
    """Hash an option of a fit, or a list of them, without reading the values of a lazy field."""
    if isinstance(value, Field):
        value = [_labels(value), _origin(value) if value.lazy else _checksum(value)]
    elif hasattr(value, "keys") or hasattr(value, "dims"):
        value = [np.asarray(x) for item in as_mapping(value, "covariates").items() for x in item]
    if isinstance(value, list | tuple):
        value = list(map(_hash, value))
    content = value.tobytes() if isinstance(value, np.ndarray) else repr(value).encode()
    return hashlib.sha256(content).hexdigest()
