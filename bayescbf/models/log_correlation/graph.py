"""The log-correlation model as a PyTensor graph, on either back end."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import override

import numpy as np
import scipy

from bayescbf.core.parameters import Arrays, Declare, Graph, Tensors
from bayescbf.data.observations import Observations
from bayescbf.models.log_correlation.components import Constants, State, log_nig, log_student, track
from bayescbf.models.log_correlation.filter import LogCorrelationFilter, daily_jacobian
from bayescbf.models.log_correlation.parameters import BOUNDS, Parameters, radius
from bayescbf.support.errors import InputError
from bayescbf.support.lazy import Tensor, pm, pt

WIDEST = 20.0  # No coefficient comes near it; it lets a bounded prior narrow the range.


def contrasts(k: int) -> np.ndarray:
    """Give k - 1 orthonormal ways to move weight between the windows."""
    return np.asarray(scipy.linalg.helmert(k))


@dataclass(frozen=True, eq=False)
class LogCorrelationGraph(Graph):
    """Its parameters are the fields of `Parameters`.

    On the fast back end, e + b is linear in the coefficients and skews, so its quadratic form comes
    from one small Gram matrix a day, whatever the number of assets.
    """

    constants: Constants
    start: State
    days: Observations
    backend: str

    @property
    @override
    def key(self) -> Hashable:
        layout = self.constants.layout
        return self.backend, len(layout.windows) > 1, bool(layout.effects), bool(layout.p)

    def fixed(self) -> Arrays:
        """Give the arrays that do not depend on the days."""
        layout, shocks = self.constants.layout, self.constants.shocks
        size = 1 + len(layout.windows) * min(4, len(layout.components)) + len(layout.effects)
        rows, columns = np.tril_indices(size + len(shocks.blocks))
        return {
            "sizes": np.array([layout.m, layout.p, shocks.log_det]),
            "whitener": shocks.whitener,
            "blocks": shocks.blocks,
            "rows": rows,
            "columns": columns,
        }

    @override
    def reads(self) -> Sequence[str]:
        return list(self.fixed())

    @override
    def prepare(self, Y: np.ndarray, data: Arrays) -> Arrays:
        if Y.shape[1:] != self.days.Y.shape[1:]:
            raise InputError(f"The new days, {Y.shape}, do not fit this model. Build another.")
        days = self.days if np.array_equal(Y, self.days.Y) else self.days.revised(Y)
        return self.lay_out(days, data, daily_jacobian(days))

    def lay_out(self, days: Observations, data: Arrays, jacobian: np.ndarray) -> Arrays:
        """Prepare the days. The Jacobian holds no parameter, so an estimator may leave it out."""
        components = track(self.constants, self.start, days)
        blocks = data["blocks"]
        arrays = {"log_jacobian": jacobian, "observed": 1.0 * days.observed}
        arrays["gram_of_u"] = components.gram_of_u.reshape(len(days), -1)
        if self.backend == "graph":
            return arrays | {"design": components.design}
        blocks = np.broadcast_to(blocks, (len(days), *blocks.shape))
        white = np.hstack([components.design, blocks]) @ data["whitener"].T
        gram = white @ white.mT
        rows, columns = np.tril_indices(white.shape[1])
        packed = gram[:, rows, columns] * np.where(rows == columns, 1.0, 2.0)
        with_skews = gram[:, components.design.shape[1] :].reshape(len(days), -1)
        return arrays | {"gram": packed, "gram_with_skews": with_skews}

    @override
    def build(self, declare: Declare, data: Tensors, frozen: bool) -> list[Tensor]:
        from bayescbf.distributions.restricted import Between

        layout = self.constants.layout

        def within(name: str) -> Tensor:
            return declare(name, Between(), *map(np.float64, BOUNDS.get(name, (-WIDEST, WIDEST))))

        phi = within("persistence")[:, None]
        if len(layout.windows) > 1:
            phi = phi / data["contrasts"].shape[1] + within("contrast") @ data["contrasts"]
        phi = pm.Deterministic("phi", phi, dims=("stream", "window"))
        beta = within("beta") if layout.effects else pt.zeros(0)
        names = "scale", "shape", "skew", *("sigma", "nu") * bool(layout.p)
        innovation = pt.concatenate([within(name).ravel() for name in names])
        return [phi, beta, innovation]

    @override
    def logp(self, Y: Tensor, parameters: Sequence[Tensor], data: Tensors) -> Tensor:
        phi, beta, innovation = parameters
        sizes = data["sizes"]
        whitener = data["whitener"]
        weights = pt.concatenate([[1.0], -phi[:4].ravel(), -beta])
        skew = innovation[2:4]
        tilt = whitener @ (skew @ data["blocks"])
        if self.backend == "graph":
            shifted = (data["design"] * weights[:, None]).sum(axis=1) @ whitener.T + tilt
            forms = ((shifted**2).sum(axis=1), shifted @ tilt)
            log_k = _plain_log_k
        else:
            both = pt.concatenate([weights, skew])
            products = both[data["rows"]] * both[data["columns"]], (skew[:, None] * both).ravel()
            forms = data["gram"] @ products[0], data["gram_with_skews"] @ products[1]
            log_k = _fast_log_k
        density = log_nig(pt, log_k, (*forms, (tilt**2).sum()), innovation, sizes[0], sizes[2])
        if self.constants.layout.p:
            weights = pt.concatenate([[1.0], -phi[4]])
            squares = data["gram_of_u"] @ (weights[:, None] * weights).ravel()
            density += log_student(pt, pt.gammaln, squares, innovation, sizes[1])
        return (density - data["log_jacobian"]) * data["observed"]

    @override
    def draw(
        self, days: int, rng: np.random.Generator, parameters: Sequence[np.ndarray], data: Arrays
    ) -> np.ndarray:
        """Simulate. Explosive coefficients are first scaled down until they are stable."""
        draw = Parameters(*parameters)
        while radius(draw.phi, self.constants.layout.windows).max() >= 1:
            draw = replace(draw, phi=0.9 * draw.phi)
        model_filter = LogCorrelationFilter(self.constants, draw.flattened(), self.start)
        return model_filter.simulate(self.start, days, 1, rng).matrices()[0]


def _plain_log_k(order: Tensor, z: Tensor) -> Tensor:
    return pt.log(pt.kve(order, z)) - z


def _fast_log_k(order: Tensor, z: Tensor) -> Tensor:
    from bayescbf.distributions.bessel_op import LogBesselK

    return LogBesselK()(order, z)[0]
