"""The score-driven recursion of Opschoor, Janus, Lucas and van Dijk (2018)."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import override

import numpy as np

from bayescbf.backend.kernels import packing, score_driven
from bayescbf.backend.kernels.packing import Series
from bayescbf.data.observations import Observations
from bayescbf.data.types import TableLike
from bayescbf.distributions.innovations import Innovation, PaperInnovation, WishartInnovation
from bayescbf.models.cbf.bekk import BEKK
from bayescbf.models.cbf.linear import STRUCTURES, Dynamics, State, Term, congruence
from bayescbf.models.cbf.parameter_arrays import Parameters
from bayescbf.support.errors import InputError, require_choice
from bayescbf.support.lazy import Tensor, pt, pytensor


def _bounded(xp: ModuleType, Y: Tensor, Sigma: Tensor, nu: Tensor) -> Tensor:
    """Find the matrix-F's K, with NumPy or PyTensor as `xp`."""
    excess = nu[1] - Y.shape[-1] - 1
    half = Sigma @ xp.linalg.solve(Sigma + nu[0] / excess * Y, Y)
    return (nu[0] + nu[1]) / (2 * excess) * (half + half.mT)


@dataclass(frozen=True)
class ScoreDriven(Dynamics):
    r"""A recursion driven by the distribution's scaled score, K - Σ.

    .. math:: \Sigma_t = \Omega + A K_{t-1} A' + B \Sigma_{t-1} B'

    Under the matrix-F, K has the mean Σ and is bounded, so an outlying day moves Σ by little. Under
    the Wishart, K is Y. In the usual notation, a = A² and b = A² + B², the persistence.

    Parameters
    ----------
    structure : {"scalar", "diagonal"}
        The form of A and B.

    Examples
    --------
    >>> cbf.CBF(ScoreDriven()).fit(Y).converged
    True
    """

    structure: str = "scalar"
    linear = False

    def __post_init__(self) -> None:
        require_choice("structure of ScoreDriven", self.structure, STRUCTURES[:2])

    @property
    @override
    def name(self) -> str:
        return "score-driven"

    @property
    @override
    def terms_A(self) -> list[Term]:
        return [Term(1, 1, 1)]

    @property
    @override
    def terms_B(self) -> list[Term]:
        return [Term(1, 1, 1)]

    @override
    def under(self, innovation: Innovation) -> Dynamics:
        if not isinstance(innovation, PaperInnovation):
            raise InputError(
                f"ScoreDriven does not go with the {innovation.title} distribution, whose scaled "
                "score need not keep Σ definite. Use the matrix-F or CAW, or else BEKK or HAR."
            )
        return BEKK(structure=self.structure) if isinstance(innovation, WishartInnovation) else self

    @override
    def kernel(self, innovation: Innovation) -> ModuleType:
        return score_driven

    @override
    def driver(self, parameters: Parameters, Y: np.ndarray, Sigma: np.ndarray) -> np.ndarray:
        return _bounded(np, Y, Sigma, parameters.nu)

    @override
    def bound(self, parameters: Parameters) -> np.ndarray:
        return np.array([parameters.nu[0], parameters.nu.sum()]) / (
            parameters.nu[1] - parameters.n - 1
        )

    def _driven(self, parameters: Parameters, series: Series) -> Series:
        """Put K in the place of Y."""
        Omega, A, B, nu = parameters.arrays
        data = series.drivers, series.offsets, series.initial, len(series.logdet)
        K = score_driven.scores(Omega, A, B, nu, *data)[0]
        return series._replace(drivers=K, offsets=np.arange(2, dtype=np.int32))

    @override
    def _forward(self, parameters: Parameters, series: Series) -> np.ndarray:
        return super()._forward(parameters, self._driven(parameters, series))

    @override
    def final_state(self, parameters: Parameters, series: Series) -> State:
        driven = self._driven(parameters, series)
        days = len(series.logdet)
        Sigma = super()._forward(parameters, driven)[0]
        last = driven.offsets[0] + days
        parts = driven.drivers[:, last : last + 1], Sigma[:, days : days + 1]
        return State(*(packing.unpack(part, parameters.n) for part in parts))

    @override
    def conditional_mean(
        self, Y: TableLike | Observations, *args: object, **kwargs: object
    ) -> Tensor:
        raise InputError(
            "A score-driven recursion depends on the distribution. Extend model.build(Y)."
        )

    @override
    def scan(
        self,
        Y: Tensor,
        Omega: Tensor,
        A: Tensor,
        B: Tensor,
        presample: Sequence[Tensor],
        nu: Tensor = None,
    ) -> Tensor:
        def step(today: Tensor, K: Tensor, Sigma: Tensor, *fixed: Tensor) -> tuple[Tensor, Tensor]:
            Omega, a, b, nu = fixed
            Sigma = Omega + congruence(a, K) + congruence(b, Sigma)
            return _bounded(pt, today, Sigma, nu), Sigma

        return pytensor.scan(
            step,
            sequences=[Y],
            outputs_info=[past[0] for past in presample],
            non_sequences=[Omega, A[0], B[0], nu],
            strict=True,
            return_updates=False,
        )[1]
