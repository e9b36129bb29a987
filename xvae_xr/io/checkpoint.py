"""A file from which a killed fit goes on without reading its archive again."""

import hashlib
import time
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np

from xvae_xr._util import warn
from xvae_xr.dependence.state import Snapshot
from xvae_xr.domain import Field
from xvae_xr.domain.arguments import FilePath
from xvae_xr.domain.time.covariates import as_mapping
from xvae_xr.io import storage
from xvae_xr.io.atomic import check_target
from xvae_xr.io.schema import SavedTraining
from xvae_xr.model.record import Record

_WORK_PER_WRITE = 10  # so that writing takes at most a tenth of the time


class Checkpoint:
    """The checkpoint at `path` of the fit of this `field` under these dataclasses of `options`."""

    def __init__(self, path: FilePath, field: Field, *options: Any) -> None:
        self._path = Path(path).expanduser()
        self._next_write = 0.0
        # Options at their defaults are left out, so that a new one spoils no older checkpoint.
        given = [(getattr(part, x.name), x.default) for part in options for x in fields(part)]
        self._digest = _digest(
            field,
            [x for x, usual in given if x is not usual and not (isinstance(x, str) and x == usual)],
        )
        check_target(self._path, overwrite=True)

    def load(self) -> tuple[Record | None, Snapshot | None]:
        """What an earlier run left, if anything. Another fit's file is refused, not replaced."""
        if not self._path.exists():
            return None, None
        contents = storage.read(self._path, storage.CHECKPOINT)
        if contents.digest != self._digest:
            raise ValueError(
                f"the checkpoint {str(self._path)!r} belongs to a fit with other data or options. "
                "Use the same ones, or delete it, or name another file."
            )
        return contents.record, contents.snapshot

    def save(self, record: Record, snapshot: Snapshot | None) -> None:
        """Replace the file atomically."""
        start = time.monotonic()
        contents = SavedTraining(self._digest, record, snapshot)
        storage.write(self._path, contents, storage.CHECKPOINT, overwrite=True)
        self._next_write = time.monotonic() + _WORK_PER_WRITE * (time.monotonic() - start)

    def keeper(self, record: Record) -> Callable[[Callable[[], Snapshot], bool], None]:
        """The callback for the end of each training round."""

        def keep(snapshot: Callable[[], Snapshot], last: bool) -> None:
            if not last and time.monotonic() < self._next_write:
                return
            try:
                self.save(record, snapshot())
            except OSError as error:  # which is no reason to lose the training too
                warn(f"the checkpoint is out of date, and the fit goes on without it: {error}")

        return keep


def _digest(field: Field, options: list[Any]) -> str:
    """Tells one fit from another without reading the field's values."""
    parts: list[Any] = [field.data.name, field.units, field.grid.xy, field.timeline.keys]
    for value in options:
        if isinstance(value, Field):
            parts.append(_digest(value, []))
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
