"""What a model must be for `load` to give it back."""

from typing import Any, override

from bayescbf.families.contract.family import Family
from bayescbf.support.errors import InputError


class Registered(Family):
    """A family that a saved result names, and that the registry builds again."""

    @override
    def saved_keys(self) -> dict[str, Any]:
        from bayescbf.models.registry import build_model, custom_parts

        try:
            if build_model(keys := self.to_keys(), custom_parts(self)) == self:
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
