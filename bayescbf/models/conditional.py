"""The paper's models: CBF and CAW."""

from dataclasses import dataclass

from bayescbf.distributions.innovations import MatrixFInnovation, WishartInnovation
from bayescbf.families.conditional.family import Conditional
from bayescbf.families.conditional.moments import Moments
from bayescbf.families.conditional.user_params import assets_of, read_params
from bayescbf.families.contract.likelihood import Params
from bayescbf.models.estimable import Model


class ConditionalModel(Conditional, Model):
    """What `CBF` and `CAW` have beyond any other model."""

    def moments(self, params: Params) -> Moments:
        """Give the stationarity radius and unconditional moments at parameters as for `fix`."""
        parameters, _ = read_params(self, params, assets := assets_of(params), None)
        return Moments(self.dynamics, self.innovation, parameters, assets)


@dataclass(frozen=True)
class CBF(ConditionalModel):
    """The Conditional BEKK matrix-F model: given the past, Y is matrix-F with mean Σ.

    A model is an immutable specification and holds no data.

    Parameters
    ----------
    dynamics : BEKK or HAR
        The recursion for Σ.
    targeting : bool
        Hold the unconditional mean S at the sample mean, in place of estimating Ω.
    """

    family = "cbf"
    innovation = MatrixFInnovation()


@dataclass(frozen=True)
class CAW(ConditionalModel):
    """The Conditional Autoregressive Wishart model: the limit of `CBF` as nu2 grows.

    Parameters
    ----------
    dynamics : BEKK or HAR
        The recursion for Σ.
    targeting : bool
        Hold the unconditional mean S at the sample mean, in place of estimating Ω.
    """

    family = "caw"
    innovation = WishartInnovation()
