"""PyMC and PyTensor, imported on first use: a saved result is updated and forecast without them."""

from importlib import import_module
from typing import Any


class _Module:
    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, attribute: str) -> Any:
        if attribute.startswith("_"):  # Tools that probe every global must not set off the import.
            raise AttributeError(attribute)
        return getattr(import_module(self._name), attribute)


pm: Any = _Module("pymc")
pytensor: Any = _Module("pytensor")
pt: Any = _Module("pytensor.tensor")

type Tensor = Any  # Anything that PyTensor turns into a tensor.
