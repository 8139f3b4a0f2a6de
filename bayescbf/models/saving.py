"""Models as the keys of a model file or of a saved result, and back."""

from collections.abc import Mapping
from typing import Any, override

from bayescbf.core.model import Family, unwrapped
from bayescbf.support.errors import InputError, require_choice

FAMILIES: dict[str, type[Family]] = {}
_WRAPPERS: dict[str, type[Any]] = {}  # By the key that asks for one.
_OF_FACTOR = ("rank", "form")
_USUAL_MEMBERS = {"CBF-HAR": {"dynamics": "har"}, "log-correlation": {"family": "log-correlation"}}


class OtherModelError(InputError):
    """A saved result is whole, but the model of a user's own that it holds was not given."""


def registered[F: type[Family]](kind: F) -> F:
    """Let model files and saved results name a family."""
    FAMILIES[kind.family] = kind
    return kind


def registered_for_rank[F: type[Family]](kind: F) -> F:
    """Let the key ``rank`` wrap any model in this one."""
    _WRAPPERS["rank"] = kind
    return kind


def model_keys() -> list[str]:
    """List the keys that can describe a model."""
    settings = (key for kind in FAMILIES.values() for key in kind.known_keys())
    return list(dict.fromkeys(["family", *settings, *_OF_FACTOR]))


def normalised(keys: Mapping[str, Any]) -> dict[str, Any]:
    """Pick out the keys that describe a model, with their words in lower case."""
    return {
        key: value.strip().lower() if isinstance(value, str) else value
        for key, value in keys.items()
        if key in model_keys()
    }


def custom_parts(model: object) -> list[Family]:
    """List the models of a user's own within a model, or within a list of them, in order."""
    model = unwrapped(model)
    family = getattr(model, "family", None) if isinstance(model, Family) else None
    if family == "average":
        model = list(model.models.values())
    if isinstance(model, list | tuple):
        return [part for member in model for part in custom_parts(member)]
    return [model] if family == "custom" else []


def _custom(name: str | None, given: list[Family]) -> Family:
    """Take the next of a user's models with this name. A file never names code to run."""
    same = [model for model in given if type(model).__name__ == name]
    if not same:
        raise OtherModelError(
            f"It holds a model of your own. In Python, use load(path, model={name or 'Mine'}())."
        )
    return given.pop(given.index(same[0])) if len(same) > 1 else same[0]


def _members(given: object, customs: list[Family]) -> dict[str, Family] | list[Family]:
    """Build the models inside another, from a table or a list of their keys."""
    each = list(
        given.values() if isinstance(given, Mapping) else given if isinstance(given, list) else ()
    )
    if not each or not all(isinstance(keys, Mapping) for keys in each):
        raise InputError('members needs a table for each, as in a = { dynamics = "har" }.')
    for key in (key for keys in each for key in keys):
        require_choice("key of a member:", key, [*model_keys(), "class"])
    models = [build_model(keys, customs) for keys in each]
    return dict(zip(given, models, strict=True)) if isinstance(given, Mapping) else models


def build_model(keys: Mapping[str, Any], customs: list[Family] | None = None) -> Any:
    """Make a model; by default a diagonal VT-CBF(1,1). A ``rank`` makes it a factor model."""
    rest = normalised(keys)
    factor = {key: rest.pop(key) for key in _OF_FACTOR if key in rest}
    family = rest.pop("family", "cbf")
    if family == "custom":
        model = _custom(keys.get("class"), customs or [])
    else:
        require_choice("family", family, FAMILIES)
        if "members" in FAMILIES[family].known_keys():
            rest["members"] = _members(rest.get("members", _USUAL_MEMBERS), customs or [])
        model = FAMILIES[family].from_keys(rest)
    if not factor:
        return model
    rank = factor.pop("rank", "auto")
    return _WRAPPERS["rank"](model, None if rank == "auto" else rank, **factor)


class Registered(Family):
    """A family that a saved result names, and that the registry builds again."""

    _is_public = True  # What subclasses add is for users, and so is listed by dir().

    @override
    def saved_keys(self) -> dict[str, object]:

        try:
            keys = self.to_keys()
            if build_model(keys, custom_parts(self)) == self:
                return keys
        except (InputError, TypeError):
            pass
        parts = [self, *vars(self).values()]
        user_classes = [
            type(x) for x in parts if any(map(_is_ours, type(x).__mro__)) and not _is_ours(type(x))
        ]
        culprit = user_classes[0].__name__ if user_classes else "a class"
        raise InputError(
            f"{self.name} cannot be saved: it uses {culprit} of your "
            "own, which load could not restore. Keep its params and use model.fix, or register "
            "the class as the manual's page for contributors shows."
        )


def _is_ours(kind: type) -> bool:
    return kind.__module__.startswith("bayescbf.")
