"""Writing files so that a failure leaves the older file whole."""

import gc
import glob
import io
import os
import secrets
import stat
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

from bayescbf.support.errors import InputError
from bayescbf.support.progress import progress

if TYPE_CHECKING:
    import xarray as xr

type PathLike = str | os.PathLike[str]


_DESCRIPTORS = Path("/proc/self/fd")
_ABANDONED_SECONDS = 600


def is_stream(path: PathLike) -> bool:
    """Tell a pipe or a device from a file."""
    given = Path(path)
    return given.exists() and not (given.is_file() or given.is_dir())


def require_writable(path: PathLike) -> None:
    """Refuse a destination that cannot be written, before any work is spent on it."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of a file.")
    if is_stream(path):
        return
    target = target.resolve() if target.is_symlink() else target
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: create the folder {target.parent} first.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write {target}: the folder is read-only. Choose another.")


def _open_unnamed(folder: Path, mode: int) -> BinaryIO | None:
    """Open a file that vanishes with the process unless it is given a name. Only Linux has them."""
    if not (hasattr(os, "O_TMPFILE") and _DESCRIPTORS.is_dir()):
        return None
    try:
        return os.fdopen(os.open(folder, os.O_TMPFILE | os.O_RDWR, mode), "rb+")
    except OSError:  # This file system lacks them.
        return None


def _name(file: BinaryIO, path: Path) -> None:
    descriptors = os.open(_DESCRIPTORS, os.O_RDONLY)
    try:
        os.link(str(file.fileno()), path, src_dir_fd=descriptors, follow_symlinks=True)
    finally:
        os.close(descriptors)


def _sweep(target: Path) -> None:
    """Remove what killed runs left of their writes to this file."""
    for left in target.parent.glob(f".{'[0-9a-f]' * 8}.{glob.escape(target.name[-200:])}"):
        with suppress(OSError):
            if time.time() - left.stat().st_mtime > _ABANDONED_SECONDS:
                left.unlink()


@contextmanager
def _replacing(target: Path) -> Iterator[BinaryIO]:
    temporary = target.with_name(f".{secrets.token_hex(4)}.{target.name[-200:]}")
    old = target.stat() if target.exists() else None
    mode = 0o600 if old else 0o666
    unnamed = _open_unnamed(target.parent, mode)
    try:
        if not unnamed:
            temporary.touch(mode, exist_ok=False)
        with unnamed or temporary.open("rb+") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
            if unnamed:
                _name(file, temporary)
        if old:
            with suppress(AttributeError, OSError):  # Not everyone may give a file away.
                os.chown(temporary, -1, old.st_gid)
                os.chown(temporary, old.st_uid, -1)
            temporary.chmod(stat.S_IMODE(old.st_mode))
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
    _sweep(target)


@contextmanager
def atomic(path: PathLike) -> Iterator[BinaryIO]:
    """Yield a temporary file, which replaces `path` once it is written.

    The old file's permissions are kept, and a symbolic link is followed. A pipe or a device cannot
    be replaced, so the finished contents are poured into it.
    """
    require_writable(path)
    try:
        if is_stream(path):
            buffer = io.BytesIO()
            yield buffer
            Path(path).write_bytes(buffer.getvalue())
        else:
            with _replacing(Path(path).resolve()) as file:
                yield file
    except OSError as error:
        if error.errno is None:
            raise
        reason = f"{error.strerror}, so nothing was written and any older file is whole"
        raise OSError(error.errno, reason, str(path)) from None


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as file:
        file.write(text.encode())


def write_netcdf(
    path: PathLike, data: "xr.DataArray | xr.Dataset | xr.DataTree", encoding: Any = None
) -> None:
    """Write an xarray object atomically, through memory: HDF5 crashes on a full disk."""
    with data.to_netcdf(engine="h5netcdf", encoding=encoding) as contents, atomic(path) as file:
        file.write(contents)


def times_in_microseconds() -> "xr.coders.CFDatetimeCoder":
    """Give xarray's ``decode_times``. Its default, nanoseconds, holds only 1677 to 2262."""
    from xarray.coders import CFDatetimeCoder

    return CFDatetimeCoder(time_unit="us")


def _is_locked_here(lock_file: Path) -> bool:
    """Tell whether this thread holds the lock already, as a script around `save` may."""
    from filelock import BaseFileLock

    locks = (item for item in gc.get_objects() if issubclass(type(item), BaseFileLock))
    return any(lock.is_locked and Path(lock.lock_file).resolve() == lock_file for lock in locks)


@contextmanager
def locked(path: PathLike | None) -> Iterator[None]:
    """Make others that read this file in order to replace it, or that save to it, wait."""
    if path is None or is_stream(path):
        yield
        return
    from filelock import FileLock

    require_writable(path)
    lock_file = Path(f"{Path(path).resolve()}.lock")
    existed = lock_file.exists()
    if existed and _is_locked_here(lock_file):
        yield
        return
    lock = FileLock(lock_file)
    with progress(f"Waiting for another command to finish with {path}"):
        lock.acquire()
    try:
        yield
    finally:
        if not existed:
            with suppress(OSError):  # filelock tries again if it has locked a removed file.
                lock_file.unlink()
        lock.release()


def is_file(text: str) -> bool:
    """Tell a file's name from other text, which may be too long to be one."""
    try:
        return Path(text).expanduser().is_file()
    except (OSError, RuntimeError):
        return False
