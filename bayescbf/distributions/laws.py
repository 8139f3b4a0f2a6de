"""The distributions that `CBF` takes, by name. Each is imported when it is first used."""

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
    """Make a distribution."""
    module, kind = LAWS[name].split(".")
    return getattr(import_module(f"{__package__}.{module}"), kind)(order)


def register_means() -> None:
    """Tell PyMC the means of these distributions, from which it finds that of a mixture."""
    from pymc.distributions.moments.means import _mean

    from bayescbf.distributions.matrix_f import MatrixFRV
    from bayescbf.distributions.riesz import MeanRV

    def mean(op: object, variable: Tensor, *inputs: Tensor) -> Tensor:
        return (
            pt.broadcast_to(_mean_of(variable), variable.shape)
            if variable.ndim > 2
            else _mean_of(variable)
        )

    for kind in (MatrixFRV, MeanRV):
        _mean.register(kind, mean)


def _mean_of(variable: Tensor) -> Tensor:
    nu1, nu2, matrix = variable.owner.op.dist_params(variable.owner)
    if variable.owner.op.name != "matrix_f":
        return matrix
    return (nu1 / (nu2 - matrix.shape[-1] - 1))[..., None, None] * matrix  # It holds its scale.


def law_of(variable: Tensor) -> tuple[Innovation, Tensor, Tensor] | None:
    """Take apart a ``.dist()`` of one of these into its `Innovation`, its mean and its vector ν."""
    op = getattr(getattr(variable, "owner", None), "op", None)
    name = str(getattr(op, "name", "")).replace("_", "-")
    if name not in LAWS:
        return None
    nu1, nu2, _ = variable.owner.op.dist_params(variable.owner)
    return law_named(name), _mean_of(variable), pt.concatenate([nu1.ravel(), nu2.ravel()])
