"""Models written as TOML files, or as the same keys in a mapping."""

import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

from bayescbf.distributions.priors import PriorChoice, from_plain
from bayescbf.io.sheet import FALLBACK, to_utf8
from bayescbf.models.registry import build_model, model_keys
from bayescbf.support.errors import DataWarning, InputError, require_choice, warn
from bayescbf.support.files import PathLike

_TABLES = ("params", "presample", "priors", "sample", "study", "cases", "backtest", "models")
_LARGEST = 2**20


def _shipped() -> dict[str, Path]:
    package = Path(__file__).parent.parent
    folders = (package / "model_files", package.parent / "models")  # Installed, or in a checkout.
    folder = next((folder for folder in folders if folder.is_dir()), folders[0])
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def tidy(table: object, allowed: Iterable[str], where: str) -> dict[str, Any]:
    """Match a table's keys to the allowed ones, whatever their case; refuse any other."""
    if not isinstance(table, Mapping):
        raise InputError(f"{where} must be a table of keys and values, not {table!r}.")
    spelling = {name.lower(): name for name in allowed}
    result = dict[str, Any]()
    for key, value in table.items():
        name = spelling.get(key.strip().lower().replace("-", "_"), str(key))
        require_choice(f"key in {where}:", name, spelling.values())
        if name in result:
            raise InputError(f"The key {name} occurs twice in {where}. Keep one.")
        result[name] = value
    return result


@dataclass(frozen=True)
class ModelFile:
    """The contents of a model file."""

    name: str
    keys: dict[str, Any]

    @classmethod
    def read(cls, source: PathLike) -> Self:
        """Read a file, or one of those that come with the package by its name."""
        path = Path(source)
        shipped = _shipped()
        if not path.is_file():
            require_choice("model file", str(source).removesuffix(".toml"), shipped)
            path = shipped[str(source).removesuffix(".toml")]
        if path.stat().st_size > _LARGEST:
            raise InputError(f"{source} is over 1 MB, too large for a model file. Is it the data?")
        try:
            text, assumed = to_utf8(path.read_bytes())
            keys = tomllib.loads(text.decode())
        except (InputError, tomllib.TOMLDecodeError, RecursionError) as error:
            raise InputError(
                f'{source} is not valid TOML: {error}. Write lines such as dynamics = "har", '
                "with straight quotes and decimal points."
            ) from None
        if not keys:
            raise InputError(f"{source} is empty. Write a model in it, or leave it out.")
        if assumed and not repr(keys).isascii():
            warn(f"{source} is not UTF-8, and was read as {FALLBACK}.", DataWarning)
        if isinstance(
            keys.get("model"), Mapping
        ):  # The model's keys may have a table of their own.
            keys = keys.pop("model") | keys
        return cls(str(source), tidy(keys, (*model_keys(), *_TABLES), str(source)))

    def table(self, name: str, allowed: Iterable[str], required: bool = False) -> dict[str, Any]:
        """Give one of the file's tables, with its keys checked."""
        if required and name not in self.keys:
            raise InputError(f"{self.name} has no [{name}] table, which this command needs.")
        return tidy(self.keys.get(name, {}), allowed, f"[{name}] of {self.name}")

    @property
    def params(self) -> dict[str, object]:
        """The parameters to simulate from."""
        names = getattr(build_model(self.keys), "parameter_names", ())
        return self.table("params", names, required=True)

    @property
    def priors(self) -> PriorChoice:
        """The name of a set of priors, or those that replace the defaults."""
        given = self.keys.get("priors")
        if isinstance(given, Mapping):
            return {name: from_plain(prior) for name, prior in given.items()}
        return given
