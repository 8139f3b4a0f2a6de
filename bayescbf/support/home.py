"""Somewhere for compiled code to go when the home folder cannot be written."""

import os
import sys
from pathlib import Path


def _can_write(folder: Path) -> bool:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return False
    return os.access(folder, os.W_OK)


def _private_folder() -> Path:
    """Give a temporary folder that lasts between runs, unless another user could have filled it."""
    import tempfile

    folder = Path(tempfile.gettempdir()) / f"bayescbf-{os.getuid()}"
    folder.mkdir(mode=0o700, exist_ok=True)
    facts = folder.lstat()
    return (
        folder
        if facts.st_uid == os.getuid() and not facts.st_mode & 0o077
        else Path(tempfile.mkdtemp())
    )


def provide_caches() -> None:
    """Point PyTensor and the other libraries' caches elsewhere, unless the user has done so."""
    flags, home = os.environ.get("PYTENSOR_FLAGS", ""), Path(os.path.expanduser("~"))  # noqa: PTH111  It never raises.
    if sys.platform == "win32" or "compiledir" in flags or os.path.isfile(home / ".pytensorrc"):  # noqa: PTH113
        return
    if home.is_absolute() and _can_write(home / ".pytensor"):
        return
    folder = _private_folder()
    os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={folder / 'pytensor'}".lstrip(",")
    os.environ.setdefault("XDG_CACHE_HOME", str(folder))
    os.environ.setdefault("MPLCONFIGDIR", str(folder / "matplotlib"))
