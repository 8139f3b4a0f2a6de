"""What a model must be for `load` to give it back."""

from typing import Any

from bayescbf.families.contract.family import Family
from bayescbf.support.errors import InputError


class Registered(Family):
    """A family that a saved result names, and that the registry builds again."""

    def saved_keys(self) -> dict[str, Any]:
        """Give the keys of a model file, or refuse if they would describe another model."""
        from bayescbf.models.registry import build_model

        try:
            if build_model(keys := self.to_keys()) == self:
                return keys
        except (InputError, TypeError):
            pass
        parts = [self, *vars(self).values()]
        own = [
            type(x) for x in parts if any(map(_is_ours, type(x).__mro__)) and not _is_ours(type(x))
        ]
        raise InputError(
            f"{self.name} cannot be saved: it uses {own[0].__name__ if own else 'a class'} of your "
            "own, which load could not restore. Keep its params and use model.fix, or register "
            "the class as the manual's page for contributors shows."
        )


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("bayescbf.")
