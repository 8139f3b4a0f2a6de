"""A folder of finished blocks, from which a killed run resumes."""

import json
from pathlib import Path
from typing import Any

import numpy as np

from bayescbf import __version__
from bayescbf.support.errors import DataWarning, InputError, warn
from bayescbf.support.files import PathLike, atomic, write_text
from bayescbf.support.fingerprint import fingerprint

type Block = dict[str, np.ndarray]

_FORMAT_VERSION = 2


class Checkpoint:
    """Opens or starts a folder, and refuses one that holds a run with other settings."""

    def __init__(self, folder: PathLike, settings: dict[str, Any]) -> None:
        self.folder = Path(folder)
        manifest = self.folder / "run.json"
        wanted = {"format": _FORMAT_VERSION, "release": __version__} | {
            k: fingerprint(v) for k, v in settings.items()
        }
        if manifest.exists():
            try:
                found = dict(json.loads(manifest.read_text(encoding="utf-8")))
            except (TypeError, ValueError):
                found = {}
            if changed := sorted(k for k in wanted | found if wanted.get(k) != found.get(k)):
                raise InputError(
                    f"The checkpoint {folder} is from another run; it differs in: "
                    f"{', '.join(changed)}. Choose another folder, or delete it to start anew."
                )
        elif self.folder.is_file() or any(self.folder.glob("[!.]*")):
            raise InputError(f"{folder} exists and is not a checkpoint. Choose a new folder.")
        else:
            self.folder.mkdir(parents=True, exist_ok=True)
            write_text(manifest, json.dumps(wanted, indent=1))

    def load(self, key: str) -> Block | None:
        """Read a block, if it was finished."""
        if not (path := self.folder / f"{key}.npz").exists():
            return None
        try:
            with path.open("rb") as file:
                return dict(np.load(file, allow_pickle=False))
        except Exception:  # Damage shows in many ways, and the remedy is the same.
            warn(f"{path} is damaged; that block is computed again.", DataWarning)
            return None

    def save(self, key: str, block: Block) -> None:
        """Write a block atomically."""
        with atomic(self.folder / f"{key}.npz") as file:
            np.savez(file, allow_pickle=False, **block)
