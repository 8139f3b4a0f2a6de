"""Writing files so that a failure leaves the older file whole."""

import os
import secrets
import shutil
import stat
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bayescbf.support.errors import InputError

type PathLike = str | os.PathLike[str]


def _is_stream(path: PathLike) -> bool:
    return (given := Path(path)).exists() and not (given.is_file() or given.is_dir())


def require_writable(path: PathLike) -> None:
    """Refuse a destination that cannot be written, before any work is spent on it."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of a file.")
    if _is_stream(path):
        return
    target = target.resolve() if target.is_symlink() else target
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: create the folder {target.parent} first.")
    if not os.access(target.parent, os.W_OK):
        raise InputError(f"Cannot write {target}: the folder is read-only. Choose another.")


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, which replaces `path` once it is written.

    The old file's permissions are kept, and a symbolic link is followed. A pipe or a device cannot
    be replaced, so the finished contents are poured into it.
    """
    require_writable(path)
    given, target, pour = Path(path), Path(path).resolve(), _is_stream(path)
    folder = Path(tempfile.gettempdir()) if pour else target.parent
    temporary = folder / f".{secrets.token_hex(4)}.{given.name[-200:]}"
    old = None if pour or not target.exists() else target.stat()
    try:
        temporary.touch(0o600 if old or pour else 0o666, exist_ok=False)
        yield temporary
        with temporary.open("rb+") as file:
            if pour:
                with given.open("wb") as stream:
                    shutil.copyfileobj(file, stream)
                return
            os.fsync(file.fileno())
        if old:
            with suppress(AttributeError, OSError):  # Not everyone may give a file away.
                os.chown(temporary, -1, old.st_gid)
                os.chown(temporary, old.st_uid, -1)
            temporary.chmod(stat.S_IMODE(old.st_mode))
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic(path) as temporary:
        temporary.write_text(text, encoding="utf-8", newline="")
