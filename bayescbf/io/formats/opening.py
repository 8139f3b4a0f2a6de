"""Opening a file by what its bytes are, whatever its name says."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import pyarrow as pa

from bayescbf.io.formats import arrays, excel, matlab, r
from bayescbf.io.formats.arrays import load_json
from bayescbf.io.formats.objects import Objects
from bayescbf.io.limits import MOST_OBJECTS, Budget, require_depth
from bayescbf.io.sheet import Text, to_utf8
from bayescbf.support.errors import InputError

_COMPRESSIONS: dict[bytes, tuple[str, Callable[[io.BytesIO], io.BufferedIOBase]]] = {
    b"\x1f\x8b": ("gzip", gzip.open),
    b"BZh": ("bz2", bz2.open),
    b"\xfd7zXZ": ("lzma", lzma.open),
    b"\x28\xb5\x2f\xfd": ("zstd", partial(pa.input_stream, compression="zstd")),
}
_LOADERS: list[tuple[str, tuple[bytes, ...], Callable[[bytes, Budget], Objects]]] = [
    ("NumPy", (b"\x93NUMPY",), arrays.load_npy),
    ("Parquet", (b"PAR1",), arrays.load_parquet),
    ("Feather", (b"ARROW1", b"FEA1"), arrays.load_feather),
    (
        "Stata",
        (b"<stata_dta>", *(bytes([v, b, 1, 0]) for v in range(110, 116) for b in (1, 2))),
        arrays.load_stata,
    ),
    ("HDF5", (b"\x89HDF", b"MATLAB 7.3"), arrays.load_hdf5),
    ("netCDF", (b"CDF\x01", b"CDF\x02"), arrays.load_netcdf3),
    ("MATLAB", (b"MATLAB 5",), matlab.load_mat),
    ("R", (b"RDX", b"RDA2", b"RDA3", b"X\n\0\0\0", b"A\n2\n", b"A\n3\n"), r.load_r),
    ("Excel", (b"\xd0\xcf\x11\xe0",), excel.load_xls),
]
_BINARY_SUFFIXES = {
    ".npy",
    ".npz",
    ".parquet",
    ".feather",
    ".dta",
    ".nc",
    ".rds",
    ".rda",
    ".rdata",
    ".xlsx",
    ".zip",
}


@dataclass
class Loader:
    """Loads one file, and remembers its format and whether a code page was assumed."""

    encoding: str | None = None
    delimiter: str | None = None
    formats: list[str] = field(default_factory=list)
    assumed_encoding: bool = False

    def open(self, path: Path) -> Objects:
        """Give the file's objects by name."""
        if not path.is_file():
            problem = "It is a folder" if path.is_dir() else "There is no such file"
            raise InputError(f"{problem}. Check the name and the working folder.")
        budget = Budget(path.stat().st_size)
        try:
            return self._load(path.read_bytes(), path.name, budget, 0)
        except InputError:
            raise
        except PermissionError:
            raise InputError("It may not be read. Check its permissions.") from None
        except Exception as error:  # Each library reports damage in ways of its own.
            kind = self.formats[-1] if self.formats else "data"
            detail = str(error)[:120] or type(error).__name__
            raise InputError(
                f"It is a truncated or damaged {kind} file ({detail}). Copy or save it again."
            ) from None

    def _load(self, raw: bytes, name: str, budget: Budget, depth: int) -> Objects:
        require_depth(depth)
        for magic, (kind, unpack) in _COMPRESSIONS.items():
            if raw.startswith(magic):
                self.formats.append(kind)
                with unpack(io.BytesIO(raw)) as stream:
                    return self._load(budget.read(stream), Path(name).stem, budget, depth + 1)
        if raw.startswith(b"PK\x03\x04"):
            return self._unzip(raw, budget, depth)
        suffix = Path(name).suffix.lower()
        for kind, magics, load in _LOADERS:
            if raw.startswith(magics) or (
                kind == "MATLAB" and suffix == ".mat" and b"\0" in raw[:4]
            ):
                self.formats.append(kind)
                return load(raw, budget)
        if raw[:1] == b"\x80" and raw[1:2] in b"\x02\x03\x04\x05":
            raise InputError(
                "It is a Python pickle, which is never loaded. Save it as CSV or .npy."
            )
        if raw.startswith(b"version https://git-lfs") or raw.startswith(b"/annex/objects/"):
            raise InputError(
                "It is the stub that Git LFS or git-annex leaves in place of a large file. Fetch "
                "the file itself, as with `git lfs pull`."
            )
        if suffix in (".json", ".jsonl", ".ndjson") and raw.lstrip(b"\xef\xbb\xbf \r\n\t")[:1] in (
            b"[",
            b"{",
        ):
            self.formats.append("JSON")
            return load_json(raw)
        if suffix in _BINARY_SUFFIXES and b"\n" not in raw[: 10**6]:
            raise InputError(
                f"It is truncated, damaged or no {suffix} file. Copy or save it again."
            )
        self.formats.append("text")
        text, assumed = to_utf8(raw, self.encoding)
        self.assumed_encoding |= assumed
        return {"text": Text(text, self.delimiter)}

    def _unzip(self, raw: bytes, budget: Budget, depth: int) -> Objects:
        self.formats.append("zip")
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            # zipfile never gives more than a member's stated size.
            budget.spend(sum(member.file_size for member in archive.infolist()))
            if "xl/workbook.xml" in archive.namelist():
                self.formats[-1] = "Excel"
                return excel.load_xlsx(raw, budget)
            names = [x for x in archive.namelist() if not x.endswith("/") and "__MACOSX" not in x]
            names = [x for x in names if not Path(x).name.startswith(".")]
            if len(names) > MOST_OBJECTS:
                raise InputError(
                    f"It has over {MOST_OBJECTS} members. Unpack the one with the data."
                )
            objects, refusals = {}, []
            for name in names:
                try:
                    contents = self._load(archive.read(name), name, budget, depth + 1)
                except InputError as error:  # A note or picture may lie beside the data.
                    refusals.append(error)
                    continue
                kept = {
                    k: x for k, x in contents.items() if not isinstance(x, Text) or x.raw.strip()
                }
                for key, value in kept.items():
                    title = name.removesuffix(".npy") if len(kept) == 1 else f"{name}/{key}"
                    objects[title] = value
        if refusals and not objects:
            raise refusals[0]
        return objects
