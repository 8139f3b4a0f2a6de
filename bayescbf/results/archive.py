"""The file that holds a saved result: netCDF groups, and a JSON description in an attribute."""

import json
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any, Self, cast

import xarray as xr

from bayescbf.io.writing import REPORT_SUFFIXES
from bayescbf.support.errors import InputError
from bayescbf.support.files import PathLike, times_in_microseconds, write_netcdf

FORMAT_VERSION = 4
_COMPRESSED = {"zlib": True, "complevel": 1, "fletcher32": True}
_MOST_COMPRESSED = 10**6  # Numbers. More would take longer to compress than a morning's work.
_OTHER_FORMATS = (*REPORT_SUFFIXES, ".html", ".md", ".mat", ".npy", ".npz", ".png", ".pdf", ".svg")


def is_archive(path: PathLike) -> bool:
    """Tell a saved result from a data file."""
    import h5py

    try:
        with h5py.File(path, "r") as file:
            return "bayescbf_format" in file.attrs
    except (OSError, KeyError, RuntimeError):
        return False


def describe(path: PathLike) -> dict[str, Any]:
    """Read a saved result's description alone."""
    import h5py

    with h5py.File(path, "r") as file:
        return dict(json.loads(file.attrs["bayescbf_result"]))


@dataclass(frozen=True)
class Archive:
    """The contents of a saved file."""

    groups: dict[str, xr.Dataset]
    description: dict[str, Any]

    def adding(self, groups: dict[str, xr.Dataset], **description: Any) -> Self:
        """Add to the contents."""
        return type(self)(self.groups | groups, self.description | description)

    def nesting(self, name: str, inner: "Archive") -> Self:
        """Add another result's contents under a name."""
        groups = {f"{name}.{key}": group for key, group in inner.groups.items()}
        return self.adding(groups, **{name: inner.description})

    def nested(self, name: str) -> Self:
        """Undo `nesting`."""
        prefix = f"{name}."
        groups = {k.removeprefix(prefix): v for k, v in self.groups.items() if k.startswith(prefix)}
        return type(self)(groups, self.description[name])

    def write(self, path: PathLike) -> None:
        """Write atomically, with a checksum on every array of numbers."""
        suffix = Path(path).suffix.lower()
        if suffix in _OTHER_FORMATS:
            raise InputError(
                f"A result is saved as netCDF, which is no {suffix} file. Name it .nc."
            )
        tree = xr.DataTree.from_dict({k: v.drop_encoding() for k, v in self.groups.items()})
        tree.attrs = {
            "bayescbf_format": FORMAT_VERSION,
            "bayescbf_version": version("bayescbf"),
            "bayescbf_result": json.dumps({"only": False} | self.description),
        }
        encoding = {
            f"/{group}": {
                name: _COMPRESSED if values.size < _MOST_COMPRESSED else {"fletcher32": True}
                for name, values in data.items()
                if values.ndim and values.dtype.kind == "f" and values.size
            }
            for group, data in self.groups.items()
        }
        write_netcdf(path, tree, encoding)

    @classmethod
    def read(cls, path: PathLike) -> Self:
        """Read a file wholly into memory."""
        if not Path(path).is_file():
            raise InputError(f"There is no file {path}. Check the name and the folder.")
        try:
            times = times_in_microseconds()
            with xr.open_datatree(
                path, engine="h5netcdf", phony_dims="access", decode_times=times
            ) as tree:
                version = tree.attrs.get("bayescbf_format")
                if version is None:
                    raise InputError(
                        f"{path} was not written by result.save. For data use bayescbf.read, and "
                        "for other traces arviz.from_netcdf."
                    )
                if int(version) > FORMAT_VERSION:
                    raise InputError(
                        f"{path} has format {version}, and this release reads up to format "
                        f"{FORMAT_VERSION}. Upgrade bayescbf to open it."
                    )
                groups = {name: node.to_dataset().load() for name, node in tree.children.items()}
                return cls(groups, json.loads(tree.attrs["bayescbf_result"]))
        except InputError:
            raise
        except Exception as error:  # HDF5 reports damage in many ways.
            raise InputError(
                f"{path} is truncated, damaged or not a saved result ({error}). "
                "Copy or save it again."
            ) from None


def archive_of(result: object) -> Archive:
    """Gather the contents of a result inside another, which may be a user's own."""
    if not hasattr(result, "archive"):
        raise InputError(
            f"{type(result).__name__} is a forecaster of your own: it cannot be saved."
        )
    return cast(Archive, result.archive())
