"""Writing files so that a failure or a kill leaves the old ones whole."""

import errno
import os
import shutil
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from xvae_xr._util.interrupts import uninterrupted

_PATIENCE = 10  # seconds to wait for another run's moves, which take milliseconds


def check_target(path: Path, *, overwrite: bool) -> None:
    """Raise if a file cannot be written at this path, or if it exists and `overwrite` is false."""
    if path.is_dir():
        raise IsADirectoryError(f"{str(path)!r} is a directory; name a file")
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"the directory {str(path.parent)!r} does not exist; create it first"
        )
    if path.exists() and not overwrite:
        raise FileExistsError(f"{str(path)!r} exists; pass overwrite=True to replace it")
    if not os.access(path.resolve().parent, os.W_OK):
        raise PermissionError(f"the directory {str(path.parent)!r} cannot be written to")


def atomically(path: Path, make: Callable[[Path], object], *, overwrite: bool) -> None:
    """Let `make` write a draft beside `path`, and put it in place only once it is whole."""
    check_target(path, overwrite=overwrite)
    draft = _hidden(path.resolve().parent)
    try:
        with naming(path):
            make(draft)
            _flush(draft)
        check_target(path, overwrite=overwrite)
        draft.replace(path.resolve())
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def all_at_once(folder: Path, outdated: Iterable[str]) -> Iterator[Path]:
    """Yield a folder for drafts, and move them all to `folder` if the block ends without an error.

    The files of `folder` with the `outdated` names are removed at the same time. Any others stay.
    `outdated` is read only then, while no other run can move files, so a generator sees the folder
    as it is by then, and may raise to refuse it.
    """
    folder = folder.resolve()
    work = _hidden(next(path for path in (folder, *folder.parents) if path.exists()))
    drafts = work / "new"
    try:
        with naming(folder):
            drafts.mkdir(parents=True)
        yield drafts
        with naming(folder):
            for path in drafts.iterdir():
                _flush(path)
            with uninterrupted():
                _publish(drafts, folder, outdated)
    finally:
        shutil.rmtree(drafts, ignore_errors=True)
        if work.is_dir() and not any(work.glob("*/*")):  # or else it has the only old copies
            shutil.rmtree(work, ignore_errors=True)


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Reword an OSError within the block so that it names `path`, and not the hidden draft."""
    try:
        yield
    except RuntimeError as error:
        if not str(error).startswith("NetCDF: HDF"):  # which hides the system's own error
            raise
        raise OSError(errno.EIO, f"cannot write {path}: {error}. Is the disk full?") from error
    except OSError as error:
        if error.errno is None:
            raise
        raise OSError(error.errno, f"cannot write {path}: {error.strerror}") from error


def _publish(drafts: Path, folder: Path, outdated: Iterable[str]) -> None:
    """Rename the drafts to `folder` if it is absent, and else exchange the files under a lock.

    The lock is a folder, since every file system makes one in a single step.
    """
    if not folder.exists():
        folder.parent.mkdir(parents=True, exist_ok=True)
        with suppress(OSError):  # another run has just made it
            drafts.rename(folder)
            return
    lock = folder / ".xvae-lock.part"
    deadline = time.monotonic() + _PATIENCE
    while True:
        with suppress(FileExistsError):
            lock.mkdir()
            break
        if time.monotonic() > deadline:
            raise FileExistsError(f"another run holds {lock}. If it was killed, delete that.")
        time.sleep(0.02)
    try:
        _exchange(drafts, folder, outdated)
    finally:
        lock.rmdir()


def _exchange(drafts: Path, folder: Path, outdated: Iterable[str]) -> None:
    """Move the old files out of `folder` and the drafts in, and undo all moves if one fails.

    All old files leave before a new one comes, so even a kill never mixes the two.
    """
    old = drafts.with_name("old")
    new = [path.name for path in drafts.iterdir()]
    old.mkdir()
    moves = [(folder / x, old / x) for x in {*new, *outdated} if (folder / x).is_file()]
    moves += [(drafts / name, folder / name) for name in new]
    with ExitStack() as undo:
        for source, target in moves:
            source.rename(target)
            undo.callback(target.rename, source)
        undo.pop_all()
    shutil.rmtree(old, ignore_errors=True)


def _hidden(folder: Path) -> Path:
    """Return a new hidden name in this folder, for a draft."""
    return folder / f".xvae-{uuid.uuid4().hex[:12]}.part"


def _flush(path: Path) -> None:
    """Make the system write a file's contents to the disk."""
    with path.open("rb+") as file:
        os.fsync(file.fileno())
