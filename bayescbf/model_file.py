"""Models written as TOML files, or as the same keys in a mapping."""

import tomllib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

from bayescbf.data.decoding import FALLBACK, to_utf8
from bayescbf.dynamics.bekk import BEKK
from bayescbf.dynamics.har import HAR
from bayescbf.errors import DataWarning, InputError, require_choice, warn
from bayescbf.files import PathLike
from bayescbf.model import CAW, CBF, Model
from bayescbf.priors import PriorChoice, from_plain

FAMILIES = {"cbf": CBF, "caw": CAW}
DYNAMICS: dict[str, Any] = {"bekk": BEKK, "har": HAR}
MODEL_KEYS = (
    *("family", "dynamics", "targeting", "rank", "form", "decay"),
    *dict.fromkeys(field.name for kind in DYNAMICS.values() for field in fields(kind)),
)
_TABLES = ("params", "presample", "priors", "sample", "study", "cases", "backtest", "models")
_LARGEST = 2**20


def _shipped() -> dict[str, Path]:
    package = Path(__file__).parent
    folders = (package / "model_files", package.parent / "models")  # Installed, or in a checkout.
    folder = next((folder for folder in folders if folder.is_dir()), folders[0])
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def tidy(table: Any, allowed: Iterable[str], where: str) -> dict[str, Any]:
    """Match a table's keys to the allowed ones, whatever their case; refuse any other."""
    if not isinstance(table, Mapping):
        raise InputError(f"{where} must be a table of keys and values, not {table!r}.")
    spelling, result = {name.lower(): name for name in allowed}, dict[str, Any]()
    for key, value in table.items():
        name = spelling.get(key.strip().lower().replace("-", "_"), str(key))
        require_choice(f"key in {where}:", name, spelling.values())
        if name in result:
            raise InputError(f"The key {name} occurs twice in {where}. Keep one.")
        result[name] = value
    return result


def normalised(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Pick out the keys that describe a model, with their words in lower case."""
    return {
        key: value.strip().lower() if isinstance(value, str) else value
        for key, value in keys.items()
        if key in MODEL_KEYS
    }


def build_model(keys: Mapping[str, Any]) -> Model:
    """Make a CBF or CAW model; what is not given is that of a diagonal VT-CBF(1,1)."""
    rest = normalised(keys)
    family, targeting = rest.pop("family", "cbf"), rest.pop("targeting", True)
    dynamics = rest.pop("dynamics", "har" if "windows" in rest else "bekk")
    require_choice("family", family, FAMILIES)
    require_choice("dynamics", dynamics, DYNAMICS)
    for key in rest:
        require_choice(f"setting of {dynamics}:", key, [f.name for f in fields(DYNAMICS[dynamics])])
    return FAMILIES[family](DYNAMICS[dynamics](**rest), targeting)


@dataclass(frozen=True)
class ModelFile:
    """The contents of a model file."""

    name: str
    keys: dict[str, Any]

    @classmethod
    def read(cls, source: PathLike) -> Self:
        """Read a file, or one of those that come with the package by its name."""
        path, shipped = Path(source), _shipped()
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
        return cls(str(source), tidy(keys, (*MODEL_KEYS, *_TABLES), str(source)))

    def table(self, name: str, allowed: Iterable[str], required: bool = False) -> dict[str, Any]:
        """Give one of the file's tables, with its keys checked."""
        if required and name not in self.keys:
            raise InputError(f"{self.name} has no [{name}] table, which this command needs.")
        return tidy(self.keys.get(name, {}), allowed, f"[{name}] of {self.name}")

    @property
    def params(self) -> dict[str, Any]:
        """The parameters to simulate from."""
        return self.table("params", ("nu1", "nu2", "A", "B", "Omega", "S"), required=True)

    @property
    def priors(self) -> PriorChoice:
        """The name of a set of priors, or those that replace the defaults."""
        given = self.keys.get("priors")
        if isinstance(given, Mapping):
            return {name: from_plain(prior) for name, prior in given.items()}
        return given
