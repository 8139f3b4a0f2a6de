"""The laws that `CBF` takes, by name. Each is imported when it is first used."""

from importlib import import_module

from bayescbf.distributions.innovations import Innovation
from bayescbf.support.lazy import Tensor, pt

LAWS = {
    "matrix-f": "innovations.MatrixFInnovation",
    "t-wishart": "t_wishart.TWishartInnovation",
    "t-riesz": "t_riesz.TRieszInnovation",
    "f-riesz": "f_riesz.FRieszInnovation",
}


def law_named(name: str, order: tuple[int, ...] = ()) -> Innovation:
    """Make a law."""
    module, kind = LAWS[name].split(".")
    return getattr(import_module(f"{__package__}.{module}"), kind)(order)


def law_of(variable: Tensor) -> tuple[Innovation, Tensor, Tensor] | None:
    """Take apart a ``.dist()`` of one of these laws into the law, its mean and its vector ν."""
    op = getattr(getattr(variable, "owner", None), "op", None)
    name = str(getattr(op, "name", "")).replace("_", "-")
    if name not in LAWS:
        return None
    nu1, nu2, matrix = op.dist_params(variable.owner)  # type: ignore[union-attr]
    if name == "matrix-f":  # It holds its scale.
        matrix = nu1 / (nu2 - matrix.shape[-1] - 1) * matrix
    return law_named(name), matrix, pt.concatenate([nu1.ravel(), nu2.ravel()])
